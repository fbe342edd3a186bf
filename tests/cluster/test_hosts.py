"""Runs across hosts end on the bits of one process, or with a message that names the host and the cause. Needs root."""

import re
import shutil

import pytest
from support import ROOT, assert_same_results, finish, from_case, saved_psi, saved_step, wait_for, write_case
from support.hosts import Hosts

pytestmark = [pytest.mark.needs_root, pytest.mark.hosts]

SETTINGS = ["grid.shape=[12, 12, 10]", "grid.bounds=[[-3, 3], [-3, 3], [-3, 3]]", "time.end=1.5"]
SETTINGS += ["output.checkpoint_every=0.2", "output.snapshot_every=0.5"]
FLAGS = ["case.toml", "--out", "out", *(f"--set={setting}" for setting in SETTINGS)]
OVERLAY = "mkdir /dev/shm/u /dev/shm/w"
OVERLAY += "; mount -t overlay none -o lowerdir=out,upperdir=/dev/shm/u,workdir=/dev/shm/w out"
RUN = ["run", *FLAGS, "--resume", "--backend=cpu"]


@pytest.fixture
def hosts(here, tmp_path_factory):
    from_case(write_case(here), *SETTINGS).run(out="unbroken")
    hosts = Hosts(tmp_path_factory.mktemp("hosts"))
    try:
        hosts.boot()
        yield hosts
    finally:
        hosts.shut_down()


def under_way(hosts, here, *flags):
    """Its end is so far off that only a fault can stop it."""
    process = hosts.dist2shoc(*RUN, "--set=time.end=1e4", *flags)
    wait_for(lambda: (here / "out" / "checkpoint.h5").exists() or process.poll() is not None)
    return process


def assert_resumes_on(hosts, here, nodes):
    end = f"time.end={saved_step(here / 'out') * 0.01 + 1.5:.2f}"
    from_case(here / "case.toml", *SETTINGS, end).run(out="unbroken", overwrite=True)
    finish(hosts.dist2shoc(*RUN, f"--set={end}", nodes=nodes, ranks=2))
    assert_same_results(here / "out", here / "unbroken")


def test_pencils_across_hosts_of_which_one_has_a_compiler(hosts, here, monkeypatch):
    monkeypatch.setenv("DIST2SHOC_CACHE", "/dev/shm/cache")  # each host's own, and cold
    for name in ("n1", "n3"):
        for compiler in filter(None, map(shutil.which, ("gcc", "clang", "cc"))):
            hosts.on(name, f"mount --bind /dev/null {compiler}")
    assert "4 ranks in 2 x 2 pencils" in finish(hosts.dist2shoc(*RUN, "--split=2,2", ranks=4)).stdout
    assert_same_results(here / "out", here / "unbroken")
    # Now its cache is warm, for this case alone.
    finish(hosts.dist2shoc(*RUN[:-2], "--overwrite", RUN[-1], nodes=["n3"], ranks=1))
    refused = finish(hosts.dist2shoc(*RUN, "--set=equation.quintic=-1", nodes=["n3"], ranks=1), status=2)
    assert "no C compiler was found on n3" in refused.stderr


def test_killed_host(hosts, here):
    process = under_way(hosts, here, "--stall-minutes=0.1")
    hosts.crash("n2")
    assert finish(process, status=None, timeout=60).returncode
    assert_resumes_on(hosts, here, ["n1", "n3"])


def test_cut_link(hosts, here):
    process = under_way(hosts, here, "--stall-minutes=0.1")
    hosts.cut_link("n2")
    result = finish(process, status=76, timeout=60)
    assert re.search(r"stalled: rank \d on n[13] waited 0.1 minutes", result.stderr), result.stderr
    assert_resumes_on(hosts, here, ["n3", "n1"])


@pytest.mark.parametrize(
    ("mount", "cause"),
    [
        ("mount -t tmpfs none out", "n2 cannot see the files of n1"),
        (
            OVERLAY,
            "n2 wrote to it, but n1 does not see that",
        ),
    ],
    ids=["private", "overlay"],
)
def test_unshared_folder_is_refused_before_the_first_step(hosts, here, mount, cause):
    (here / "out").mkdir()
    hosts.on("n2", mount)
    assert f"out is not shared between the hosts: {cause}" in finish(hosts.dist2shoc(*RUN), status=2).stderr
    assert [path.name for path in (here / "out").iterdir()] == [".lock"]


def test_writes_that_stop_arriving_replace_no_checkpoint(hosts, here):
    process = under_way(hosts, here)
    hosts.on(
        "n3",
        OVERLAY,
    )
    assert "what rank 2 wrote on n3 did not reach the disk" in finish(process, status=2).stderr
    assert abs(saved_psi(here / "out")[8:]).max() > 0
    assert_resumes_on(hosts, here, ["n1", "n2"])


def test_slurm_job_loses_a_node_and_finishes(hosts, here):
    end = "time.end=40"
    hosts.start_slurm()
    shutil.copy(ROOT / "slurm" / "cpu.sbatch", here)
    submit = hosts.start(
        "hub",
        "sbatch",
        "--nodes=2",
        "cpu.sbatch",
        *FLAGS,
        f"--set={end}",
        "--set=output.checkpoint_every=4",
        "--set=output.snapshot_every=20",
        "--stall-minutes=0.1",
    )
    finish(submit)
    wait_for((here / "out" / "snapshots").exists)
    hosts.cut_link("n2")
    hosts.crash("n2")
    from_case(here / "case.toml", *SETTINGS, end, "output.snapshot_every=20").run(out="unbroken", overwrite=True)
    wait_for(lambda: not hosts.on("hub", "squeue --noheader"), seconds=200, pause=0.5)
    log, record = (here / "slurm-1.out").read_text(), hosts.on("hub", "scontrol show job 1")
    assert "JobState=COMPLETED" in record and "Restarts=1" in record and "NodeList=n[1,3]" in record, log
    assert_same_results(here / "out", here / "unbroken")
