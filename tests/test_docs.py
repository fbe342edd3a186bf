"""The docs' examples run, and their references match the code."""

import importlib
import json
import re

import pytest
from support import ROOT, finish, start

from dist2shoc.case.case import SECTIONS
from dist2shoc.case.case_file import parse_case
from dist2shoc.cli.main import COMMANDS
from dist2shoc.formulas.functions import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def key_rows():
    for table, section in SECTIONS.items():
        for key, field in section.model_fields.items():
            default = (
                "required" if field.is_required() else "" if field.default is None else f"`{json.dumps(field.default)}`"
            )
            yield f"| `{table}.{key}` | {default} | {field.description} |"


def test_every_key_is_documented_as_declared():
    lines = (ROOT / "docs" / "case-file.md").read_text().splitlines()
    assert [row for row in key_rows() if row not in lines] == []


def test_every_function_command_and_flag_is_documented():
    words = set(re.findall(r"[\w-]+", "".join(page.read_text() for page in PAGES)))
    commands = [importlib.import_module(f"dist2shoc.cli.{name.replace('-', '_')}").command for name in COMMANDS]
    flags = {flag for command in commands for option in command.params for flag in option.opts if flag.startswith("--")}
    assert {*FUNCTIONS, *COMMANDS, *flags} - words == set()


@pytest.mark.slow
def test_python_examples_run_on_two_ranks(here):
    assert "t = 2.00" in finish(start("-c", "\n".join(blocks("python")), ranks=2)).stdout


def test_case_examples_parse():
    cases = [parse_case(text) for text in blocks("toml") if "[grid]" in text]
    assert len(cases) >= 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
