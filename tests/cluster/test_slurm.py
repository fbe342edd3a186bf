"""The shipped Slurm scripts on a real Slurm. Run through .ci/with-slurm."""

import json
import re
import subprocess

import pytest
from support import ROOT, assert_same_results, environment, from_case, wait_for, write_case

pytestmark = [pytest.mark.needs_root, pytest.mark.slurm]
SLURM = ROOT / "slurm"


def shell(*words, **variables):
    result = subprocess.run(list(map(str, words)), env=environment(**variables), text=True, capture_output=True)
    assert result.returncode == 0, result.stderr
    return result.stdout + result.stderr


def wait_for_empty_queue():
    wait_for(lambda: not shell("squeue", "--noheader"), seconds=180, pause=0.3)


def test_signalled_job_requeues_and_ends_on_the_same_bits(here):
    settings = [
        "grid.shape=[96, 96]",
        "time.dt=0.002",
        "time.end=40",
        "output.observe_every=1",
        "output.snapshot_every=20",
    ]
    case = write_case(here)
    flags = [f"--set={setting}" for setting in settings]
    job = shell("sbatch", "--parsable", "--ntasks=2", SLURM / "cpu.sbatch", case, "--out", "my run", *flags).strip()
    wait_for((here / "my run" / "snapshots").exists)
    shell("scancel", "--signal=USR1", job)
    from_case(case, *settings).run(out="unbroken")
    wait_for_empty_queue()

    log, record = (here / f"slurm-{job}.out").read_text(), shell("scontrol", "show", "job", job)
    assert re.search(r"2 ranks.*stopped by SIGUSR1.*Requeueing.*resuming from.*reached t = 40 ", log, re.DOTALL), log
    assert "JobState=COMPLETED" in record and "Restarts=1" in record
    assert_same_results(here / "my run", here / "unbroken")


def test_bad_case_fails_and_is_not_requeued(here):
    job = shell(SLURM / "submit", "cpu", 2, write_case(here), "--set", "time.dt=1").split()[-1]
    wait_for_empty_queue()
    record = shell("scontrol", "show", "job", job)
    assert "ExitCode=2:0" in record and "Restarts=0" in record


def test_srun_without_the_mpi_plugin_is_caught(here):
    job = shell(SLURM / "submit", "cpu", 2, write_case(here), MPI_PLUGIN="none").split()[-1]
    wait_for_empty_queue()
    assert (here / f"slurm-{job}.out").read_text().count("each is rank 0 of 1") == 1
    assert not (here / "results").exists()


def test_gpu_script_is_accepted(here):
    assert "using 4 processors" in shell("sbatch", "--test-only", SLURM / "gpu.sbatch", "case.toml")
    job = shell(SLURM / "submit", "gpu", 2, write_case(here)).split()[-1]
    wait_for_empty_queue()
    assert "no usable GPU" in (here / f"slurm-{job}.out").read_text()


def test_scaling_sweep(here):
    shell(SLURM / "scaling-sweep", "weak", "cpu", "1,2", "study", "--shape", "8,9,10", "--steps", "3")
    wait_for_empty_queue()
    assert json.loads((here / "study" / "weak-00002.json").read_text())["shape"] == [16, 9, 10]
    assert re.search(r"\| 1 .*\n\| 2 ", (here / "study" / "scaling.md").read_text())
    assert (here / "study" / "scaling.png").exists()
