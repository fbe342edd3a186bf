"""Run as `mpiexec -n 4 python -m pytest --with-mpi`, which scripts/test-ranks does."""

import sys
import time

import pytest

from dist2shoc.parallel import cuda_aware
from dist2shoc.parallel.world import abort, mpi

RANKS = 4


def pytest_runtest_logreport(report):
    """pytest would carry on, and leave the other ranks waiting for ever."""
    if report.failed and mpi().COMM_WORLD.size > 1:
        print(f"\n{report.nodeid} failed on rank {mpi().COMM_WORLD.rank}:\n{report.longreprtext}", file=sys.stderr)
        abort(1)


@pytest.fixture(scope="session")
def communicators():
    everyone = mpi().COMM_WORLD
    assert everyone.size == RANKS, f"these tests need exactly {RANKS} ranks"
    return {n: everyone.Split(0 if everyone.rank < n else mpi().UNDEFINED) for n in range(1, RANKS + 1)}


@pytest.fixture
def on(communicators):
    """`for comm in on(2, 3)` runs its body on the first 2, then 3 ranks. The others sleep, to leave the cores free."""

    def communicators_of(*sizes):
        for size in sizes:
            if communicators[size] != mpi().COMM_NULL:
                yield communicators[size]
            request = mpi().COMM_WORLD.Ibarrier()
            while not request.Test():
                time.sleep(0.002)

    return communicators_of


@pytest.fixture
def myself():
    """The communicator of this rank alone."""
    return mpi().COMM_SELF


@pytest.fixture(
    params=[
        "numpy",
        "cpu",
        *(pytest.param(f"emulated {route}", marks=pytest.mark.emulated) for route in ("device", "staged")),
        *(pytest.param(f"cuda {route}", marks=pytest.mark.gpu) for route in ("device", "staged")),
    ]
)
def machine(request):
    name, _, route = request.param.partition(" ")
    if name == "emulated":
        request.getfixturevalue("stand_in").mpi_is_cuda_aware = route == "device"
    return {"backend": "cuda", "halo": route} if route else {"backend": name}


@pytest.fixture(params=["device", "staged"])
def halo(request, cuda):
    """On real GPUs, `device` needs a CUDA-aware MPI; deselect it with -k staged if there is none."""
    import cupy

    if hasattr(cupy, "_state"):
        cupy._state.mpi_is_cuda_aware = request.param == "device"
    else:
        assert request.param == "staged" or cuda_aware.detect()[0], "this MPI is not CUDA-aware"
    return request.param
