"""Guards against the faults of clusters, on one host. tests/cluster/test_hosts.py has several."""

import errno
import fcntl
import os
import subprocess

import h5py
import pytest
from support import ROOT, command, environment, finish, from_case, refusal, saved_step, start, write_case

import dist2shoc as ds
from dist2shoc.io import disk, run_folder, state_file


@pytest.fixture
def case(here):
    from_case(write_case(here), "time.end=0.5", "output.checkpoint_every=0.2").run(out="out")
    return here / "case.toml"


def script(folder, name, text):
    (folder / name).write_text(f"#!/bin/bash\n{text}\n")
    (folder / name).chmod(0o755)


@pytest.mark.parametrize("failures", [2, 99])
def test_a_failed_read_is_tried_again_and_is_never_damage(case, here, monkeypatch, failures):
    left, read = [failures], state_file.read_box

    def failing(*arguments):
        if left[0] > 0:
            left[0] -= 1
            raise OSError(errno.EIO, "Can't synchronously read data")
        return read(*arguments)

    monkeypatch.setattr(state_file, "read_box", failing)
    monkeypatch.setattr(disk, "RETRY_SECONDS", (0, 0, 0))
    if failures > 3:
        with pytest.raises(ds.InputError, match=r"checkpoint\.h5, which may well be sound"):
            from_case(case).run(out="out", resume=True)
    else:
        assert from_case(case).run(out="out", resume=True).history["time"][0] > 0.5
    assert not list((here / "out").glob("*.damaged"))


@pytest.mark.slow
@pytest.mark.parametrize("reader", ["export", "vortices", "plot"])
def test_every_reader_checks_the_sum(case, here, reader):
    with h5py.File(here / "out" / "checkpoint.h5", "r+") as file:
        file["psi"][12:] = 0
    assert "does not match its checksum" in refusal(reader, "out/checkpoint.h5")


def test_a_lock_by_fcntl_alone_bars_a_job(case, here, monkeypatch):
    monkeypatch.setattr(run_folder, "LOCK_TIMEOUT_SECONDS", 0)
    with (here / "out" / ".lock").open("a") as lock:
        fcntl.lockf(lock, fcntl.LOCK_EX)
        with pytest.raises(ds.InputError, match="in use by another job"):
            from_case(case).run(out="out", resume=True)


def test_where_locks_do_not_hold_the_older_job_stops(case, here, monkeypatch):
    monkeypatch.setattr(run_folder, "_lock", lambda file: None)
    newer = [(0.7, lambda _: from_case(case, "time.end=2").run(out="out", resume=True))]
    with pytest.raises(ds.InputError, match="another job has taken over"):
        from_case(case).run(out="out", resume=True, callbacks=newer)
    assert saved_step(here / "out") == 200


STUCK = """
import ctypes, sys, dist2shoc as ds

def hang(simulation):
    if simulation.step:
        ctypes.PyDLL(None).sleep(60)  # holding Python's lock, as h5py does

ds.Simulation.from_case(sys.argv[1], backend="cpu").run(callbacks=hang, stall_minutes=0.02)
"""


@pytest.mark.slow
def test_a_stall_ends_the_process_even_if_python_cannot_run(case):
    assert "stalled: rank 0 on" in finish(start("-c", STUCK, case), status=76, timeout=40).stderr


@pytest.mark.slow
def test_a_command_in_an_interactive_step_runs_alone(case):
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    assert "rank 0 of 1" in refusal("run", case, env=step)
    assert "1 rank" in command("run", case, env=step | {"SLURM_PTY_PORT": "1", "PMI_SIZE": "2"}).stdout


def test_large_files_are_striped_on_lustre(case, here, monkeypatch):
    script(here, "lfs", 'echo "$@" >lfs.log; touch "$4"')
    monkeypatch.setenv("PATH", f"{here}:{os.environ['PATH']}")
    monkeypatch.setattr(disk, "STRIPED_BYTES", 10_000)
    from_case(case).run(out="out", resume=True)
    assert (here / "lfs.log").read_text().startswith(f"setstripe --stripe-count 4 {here}/out/.checkpoint.h5")


@pytest.mark.parametrize(
    ("statuses", "requeues"),
    [([75] * 9 + [0], 9), ([76] * 9, 5), ([137] * 4 + [75] + [76] * 9, 10), ([76, 2], 1)],
    ids=str,
)
def test_faults_requeue_a_bounded_number_of_times(here, statuses, requeues):
    script(here, "srun", '[ "$SLURM_EXPORT_ENV" = ALL ] && exit "$STATUS"')
    script(
        here,
        "scontrol",
        f'if [ "$1" = requeue ]; then touch requeued; else echo " Command={ROOT}/slurm/cpu.sbatch"; fi',
    )
    for restarts, status in enumerate(statuses):
        job = {"SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts), "STATUS": str(status), "MPI_PLUGIN": ""}
        variables = environment(**job, PATH=f"{here}:{os.environ['PATH']}")
        assert subprocess.run(["bash", ROOT / "slurm" / "cpu.sbatch", "case.toml"], env=variables).returncode == status
        if not (here / "requeued").exists():
            break
        (here / "requeued").unlink()
    assert restarts == requeues and not list(here.glob(".slurm*"))


@pytest.mark.slow
def test_check_fills_the_cache_for_a_host_with_no_compiler(here):
    cache = {"DIST2SHOC_CACHE": str(here / "cache"), "DIST2SHOC_CFLAGS": "-O0"}
    case = (
        write_case(here),
        "--set=ground_state.tolerance=1e-3",
        "--set=equation.potential=x^2 + t",
        "--set=output.exact=t",
    )
    assert "compiled" in command("check", *case, "--compile", env=cache).stdout
    assert "back end cpu" in command("run", *case, env=cache | {"PATH": ""}).stdout
    other = "--set=equation.quintic=-1", "--set=time.end=0", "--overwrite"
    assert "back end numpy" in command("run", *case, *other, env=cache | {"PATH": ""}).stdout
