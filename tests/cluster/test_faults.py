"""Killed ranks, full disks and folders that cannot be written."""

import contextlib
import random
import subprocess
import time

import psutil
import pytest
from support import (
    assert_same_bits,
    assert_same_results,
    command,
    environment,
    finish,
    from_case,
    python_line,
    rank_processes,
    saved_psi,
    saved_step,
    start,
    wait_for,
    write_case,
)

from dist2shoc.io.state_writer import has_parallel_hdf5

pytestmark = pytest.mark.faults

# Checkpoints so often that much of the run is spent inside one.
SETTINGS = ["grid.shape=[160, 160]", "time.dt=0.0005", "time.end=0.1", "output.checkpoint_every=0.005"]
SETTINGS += ["output.observe_every=0.002", "output.snapshot_every=0.02"]
SETTINGS += ['output.fields.line={formula = "psi", y = "integrate", every = 0.001}']
RUN = ["run", "case.toml", "--out", "out", "--resume", "--backend", "cpu", *(f"--set={s}" for s in SETTINGS)]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_kill_9_at_any_moment(here):
    """Fifteen moments, and with parallel HDF5 fifteen others."""
    from_case(write_case(here), *SETTINGS).run(out="unbroken")
    inside_a_checkpoint = 0
    for seed in range(15 * has_parallel_hdf5(), 15 * has_parallel_hdf5() + 15):
        chance, out = random.Random(seed), here / "out"
        process = start("-m", "dist2shoc", *RUN, ranks=2, env={"OMPI_MCA_odls_base_sigkill_timeout": "0"})
        ranks = wait_for(lambda process=process: len(found := rank_processes(process)) == 2 and found)
        wait_for(out.exists, pause=0.001)
        victim, rows = chance.choice(ranks), chance.randrange(40)
        wait_for(
            lambda out=out, rows=rows: sum(p.read_text().count("\n") for p in out.glob("*.csv")) >= rows, pause=0.0005
        )
        if seed % 3:
            wait_for(lambda out=out, p=process: any(out.glob(".checkpoint.h5.*")) or p.poll() is not None, pause=0.0001)
        time.sleep(chance.uniform(0, 0.001))
        with contextlib.suppress(psutil.NoSuchProcess):
            victim.kill()
        finish(process, status=None)
        inside_a_checkpoint += any(out.glob(".checkpoint*.partial"))

        if seed % 2:
            command(*RUN, ranks=chance.choice([2, 3]))
        else:
            from_case(here / "case.toml", *SETTINGS).run(out=out, resume=True)
        assert_same_results(out, here / "unbroken")
        assert not list(out.rglob(".*.partial"))
        out.rename(here / f"seed-{seed}")
    print(f"{inside_a_checkpoint} of the kills fell inside a checkpoint")
    assert inside_a_checkpoint >= 5


def in_private_mounts(script, *words):
    line = ["unshare", "--mount", "sh", "-c", script, "sh", *words]
    return subprocess.run(line, env=environment(), text=True, capture_output=True, timeout=120)


@pytest.mark.needs_root
@pytest.mark.parametrize("ranks", [None, 2])
def test_full_disk_is_named_and_the_last_checkpoint_stands(here, ranks):
    from_case(write_case(here), *SETTINGS).run(out="unbroken")
    script = 'mkdir out; mount -t tmpfs -o size=2200k none out; "$@"; status=$?; cp -r out kept; exit $status'
    result = in_private_mounts(script, *python_line("-m", "dist2shoc", *RUN, ranks=ranks))
    assert result.returncode == 2 and result.stderr.count("No space left on device") == 1, result.stderr
    assert "Traceback" not in result.stderr and 0 < saved_step(here / "kept") < 200
    from_case(here / "case.toml", *SETTINGS).run(out="kept", resume=True)
    assert_same_results(here / "kept", here / "unbroken")


@pytest.mark.needs_root
def test_read_only_folder_is_named_before_any_step(here):
    from_case(write_case(here), *SETTINGS, "time.end=0.01").run(out="out")
    before = saved_psi(here / "out")
    result = in_private_mounts('mount --bind -o ro out out; "$@"', *python_line("-m", "dist2shoc", *RUN, ranks=2))
    assert result.returncode == 2 and result.stderr.count("cannot write out: Read-only file system") == 1, result.stderr
    assert_same_bits(saved_psi(here / "out"), before)


@pytest.mark.slow
def test_second_job_is_turned_away(here):
    write_case(here)
    first = start("-m", "dist2shoc", *RUN, "--set=time.end=1e4", "--set=output.snapshot_every=1e5", ranks=2)
    wait_for((here / "out" / "checkpoint.h5").exists)
    second = command(*RUN, status=None)
    rank_processes(first)[0].terminate()
    finish(first, status=75)
    assert second.returncode == 2 and "in use by another job" in second.stderr
