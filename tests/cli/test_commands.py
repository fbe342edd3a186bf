"""The command line, as a user starts it."""

import json
import math
import os
import pty
import re
import signal
import time

import pytest
from support import (
    CASE,
    TESTS,
    assert_same_bits,
    command,
    finish,
    from_case,
    plane_bytes,
    rank_processes,
    refusal,
    rows_of,
    saved_psi,
    saved_step,
    start,
    wait_for,
    write_case,
)

ENDLESS = ("--set", "time.end=1e5", "--set", "output.snapshot_every=1e6", "--threads", "1")


@pytest.fixture
def case(here):
    return write_case(here)


def test_run_on_two_ranks_logs_once_and_matches_one(case, here):
    result = command("run", case, "--backend", "cpu", "--set", "time.dt=0.0103", ranks=2)
    assert result.stdout.count("reached t = 1 ") == 1 and "\x1b" not in result.stdout
    assert "dt shortened from 0.0103" in result.stdout
    assert_same_bits(saved_psi(here / "results" / "case"), from_case(case, "time.dt=0.0103").run().psi)
    assert "already holds results" in refusal("run", case, ranks=2)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, 2])
def test_terminal_gets_a_bar(case, ranks):
    ours, theirs = pty.openpty()
    process = start("-m", "dist2shoc", "run", case, ranks=ranks, stdout=theirs, env={"TERM": "xterm"})
    finish(process)
    shown = os.read(ours, 1 << 16).decode()
    assert "100%" in shown and "point-steps/s" in shown and "left" in shown and "\x1b[" in shown


@pytest.mark.slow
def test_check_agrees_with_the_run(case, here):
    case.write_text(
        CASE.replace("dt = 0.01\n", "")
        .replace("dirichlet", "msd")
        .replace('psi = "', 'psi = "1 + ')
        .replace('"(x^2 + y^2) / 2"', '"cos(x) / 9"')
    )
    report = json.loads(command("check", case, "--json", "--ranks", "5").stdout)
    simulation = from_case(case)
    assert report["dt_bound"] == simulation.stability_bound()
    assert (report["dt"], report["steps"]) == (simulation.run().dt, simulation.step)
    assert (report["planes_per_rank"], report["snapshots"]) == ([4, 5], 5)
    assert report["halo_bytes_per_step"] == 16 * plane_bytes((24, 20))
    assert [path.name for path in here.iterdir()] == ["case.toml"]


@pytest.mark.slow
def test_check_plans_a_grid_for_a_cluster(case):
    huge = (
        "--set",
        "grid.shape=[4096, 4096, 4096]",
        "--set",
        "grid.bounds=[[-9, 9], [-9, 9], [-9, 9]]",
        "--set",
        "time.dt=1e-6",
    )
    assert "slabs      512 of 8 planes" in command("check", case, *huge, "--ranks=512", "--split=slabs").stdout
    assert "TiB" in refusal("check", case, *huge)
    assert "TiB" in refusal("run", case, *huge)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["run", "missing.toml"], 2, "missing.toml: No such file"),
        (["run", "case.toml", "--bakend", "cpu"], 2, "--backend"),
        (["run", "case.toml", "--set", "time.dt=1"], 2, "above the stability bound 0.0566"),
        (["run", "case.toml", "--set", "time.dt=0.5", "--set", "time.allow_unstable=true"], 3, "blew up"),
        (["check", "case.toml", "--ranks", "13"], 2, "limit is 12"),
    ],
    ids=["file", "flag", "dt", "blow-up", "ranks"],
)
def test_expected_error_is_one_message_from_three_ranks(case, arguments, status, cause):
    assert cause in refusal(*arguments, status=status, ranks=3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["rnu"], "Did you mean 'run'"),
        (["example", "ring"], "no example"),
        (["run", "case.toml", "--walltime", "soon"], "HH:MM:SS"),
        (["run", "case.toml", "--out", "case.toml"], "not a folder"),
        (["plot", "case.toml"], "not a state file"),
    ],
    ids=lambda value: value[0],
)
def test_other_refusals(case, arguments, cause):
    assert cause in refusal(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_launcher_of_another_mpi_is_caught(case, here, variable):
    script = f"from mpi4py import MPI; import os; os.environ['{variable}'] = '4'; import dist2shoc.__main__"
    assert "each is rank 0 of 1" in finish(start("-c", script, "run", case), status=2).stderr
    assert not (here / "results").exists()


@pytest.mark.slow
def test_runs_with_no_mpi_library(case, here):
    no_mpi = {"MPI4PY_LIBMPI": str(here / "libmpi.so")}
    assert "none found" in command("doctor", env=no_mpi).stdout
    command("run", case, "--out", "out", env=no_mpi | {"SLURM_NTASKS": "4"})
    assert saved_step(here / "out") == 100


@pytest.mark.slow
def test_doctor_on_two_ranks():
    report = command("doctor", ranks=2).stdout
    assert report.count("passed") == 2 and "finds a wave's mode" in report
    assert all(topic in report for topic in ("MPI", "ranks       2 on", "CUDA-aware", "HDF5", "compiler", "GPU"))


def assert_stopped_cleanly(process, case, here, cause):
    result = finish(process, status=75)
    assert result.stderr.count(f"stopped by {cause}") == 1
    step = saved_step(here / "out")
    assert 0 <= step - int(rows_of(here / "out")[-1]["step"]) < 10
    assert_same_bits(saved_psi(here / "out"), from_case(case, f"time.end={step * 0.01}").run().psi)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "target"),
    [(signal.SIGUSR1, "launcher"), (signal.SIGTERM, "rank"), (signal.SIGINT, "rank"), (signal.SIGINT, "alone")],
)
def test_signal_checkpoints_and_exits_75(case, here, number, target):
    process = start("-m", "dist2shoc", "run", case, "--out", "out", *ENDLESS, ranks=None if target == "alone" else 2)
    wait_for((here / "out" / "snapshots").exists)
    (rank_processes(process)[-1] if target == "rank" else process).send_signal(number)
    assert_stopped_cleanly(process, case, here, number.name)


@pytest.mark.slow
def test_walltime_and_slurms_end_time(case, here):
    arguments = ("-m", "dist2shoc", "run", case, "--out", "out", "--resume", *ENDLESS)
    assert_stopped_cleanly(start(*arguments, "--walltime", "00:00:02", ranks=2), case, here, "the wall time")
    soon = {"SLURM_JOB_END_TIME": str(int(time.time()) + 10)}
    assert_stopped_cleanly(start(*arguments, env=soon), case, here, "the end of the Slurm job")


FAULT_ON_ONE_RANK = """
import sys
import dist2shoc as ds
from dist2shoc.timestepping.rk4 import RK4

advance = RK4.advance
def faulty(self, model, *arguments):
    if model.world.rank == 1 and model.step > 5:
        raise {}("a fault on one rank")
    advance(self, model, *arguments)
RK4.advance = faulty
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "entry", "status"),
    [
        ("ZeroDivisionError", "import dist2shoc.__main__", 1),
        ("ds.InputError", "import dist2shoc.cli.main as cli; cli.PATIENCE = 0.2; cli.main()", 2),
        ("ZeroDivisionError", "ds.Simulation.from_case('case.toml').run()", 1),
    ],
    ids=["crash", "expected", "script"],
)
def test_error_on_one_rank_ends_all_with_its_message(case, kind, entry, status):
    process = start("-c", FAULT_ON_ONE_RANK.format(kind) + entry, "run", case, ranks=2)
    assert "a fault on one rank" in finish(process, status).stderr


def test_failing_multi_rank_test_fails_the_run_instead_of_hanging(here):
    (here / "conftest.py").write_text((TESTS / "ranks" / "conftest.py").read_text())
    (here / "test_one.py").write_text(
        "def test_one():\n from mpi4py import MPI\n assert MPI.COMM_WORLD.rank == 0\n MPI.COMM_WORLD.Barrier()"
    )
    assert (
        "failed on rank 1"
        in finish(start("-m", "pytest", "--with-mpi", "-p", "no:cacheprovider", ranks=2), status=1).stderr
    )


PEAK = """
import atexit, psutil
from dist2shoc.parallel.resources import peak_memory
atexit.register(lambda: print("peak", peak_memory()))
import dist2shoc.__main__
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "split", "more"),
    [
        ("cpu", [224, 128, 128], "1,1", []),
        ("cpu", [8, 768, 768], "2,1", []),
        ("cpu", [768, 8, 768], "1,2", []),
        ("numpy", [4, 512, 512], "2,1", []),
        ("cpu", [160, 128, 128], "2,1", ["grid.boundary=periodic", "solver.scheme=split-step"]),
        ("cpu", [160, 128, 128], "2,1", ["ground_state.tolerance=1e-3", "ground_state.norm=1"]),
    ],
)
def test_peak_memory_with_all_output_is_what_check_says(case, name, shape, split, more):
    """Guards against the fault of GPUE #29. The fixed overhead is that of the same run on a small grid."""
    write_case(case.parent, CASE.replace("dt = 0.01\n", ""))
    ranks = math.prod(map(int, split.split(",")))

    def peak_and_plan(shape):
        settings = [f"grid.shape={shape}", "grid.bounds=[[-6, 6], [-6, 6], [-6, 6]]", "time.end=2e-5", *more]
        settings += ["output.exact=gaussian(x, y, z)", "output.vortices=true", "initial.psi=gaussian(x, y, z)"]
        flags = [*(f"--set={setting}" for setting in settings), "--backend", name, "--split", split]
        output = finish(start("-c", PEAK, "run", case, "--overwrite", "--threads=1", *flags, ranks=ranks)).stdout
        plan = json.loads(command("check", case, "--json", f"--ranks={ranks}", *flags).stdout)
        return max(map(int, re.findall(r"peak (\d+)", output))), plan["bytes_per_rank"]

    (small, small_plan), (large, large_plan) = peak_and_plan([8, 16, 16]), peak_and_plan(shape)
    assert 0.7 * (large_plan - small_plan) <= large - small <= large_plan - small_plan


def test_vortices_command(run_3d):
    header, *lines = command("vortices", run_3d / "snapshots" / "psi_000000000.h5").stdout.splitlines()
    assert header == "step,time,x,y,z,charge,total_length"
    assert [line.split(",")[5] for line in lines] == ["1"] * 8
