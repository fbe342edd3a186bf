"""Installed outside the checkout, as users do it. Needs a package index."""

import shutil
import subprocess
import sys

import pytest
from support import ROOT, saved_step

pytestmark = pytest.mark.slow


def shell(*words):
    return subprocess.run(list(map(str, words)), check=True, text=True, stdout=subprocess.PIPE).stdout


def test_wheel_and_git_url_each_run_an_example(here):
    shutil.copytree(
        ROOT, "source", ignore=shutil.ignore_patterns(".*", "results", "build", "*.egg-info", "__pycache__")
    )
    git = ["git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "source"]):
        shell(*git, *step)
    shell(sys.executable, "-m", "build", "--outdir", "dist", "source")
    shell(sys.executable, "-m", "venv", "env")
    (wheel,) = (here / "dist").glob("*.whl")
    for number, requirement in enumerate((wheel, f"git+file://{here / 'source'}")):
        shell("env/bin/pip", "install", "--quiet", "--no-compile", requirement)
        (here / "case.toml").write_text(shell("env/bin/dist2shoc", "example", "paper-1d"))
        assert "back end cpu" in shell("env/bin/dist2shoc", "run", "case.toml", "--backend", "cpu", "--out", number)
        assert saved_step(here / str(number)) == 20_000
        shell("env/bin/pip", "uninstall", "--quiet", "--yes", "dist2shoc")
