"""The shipped CUDA back end on real MPI ranks: on the stand-in, and unchanged on GPUs."""

import re

import numpy as np
import pytest
from support import (
    BOUNDARIES,
    MIXED,
    ROOT,
    SCHEMES,
    SHAPES,
    assert_close,
    assert_independent_of_split,
    few_steps,
    nlsemagic,
    rough,
    slabs,
    slow_but,
)

import dist2shoc as ds
from dist2shoc.backends.cuda import device
from dist2shoc.parallel import cuda_aware
from dist2shoc.parallel.world import mpi, world_of
from dist2shoc.physics.clock import ConstantStepInterval

pytestmark = pytest.mark.mpi


def assert_slabs_match_numpy(on, halo, *problem, **options):
    """Assert that 2 and 3 slabs give the bits of one rank, and NumPy's result to rounding."""
    oracle = few_steps(rough(*problem, backend="numpy", comm=mpi().COMM_SELF, **options))
    for shared in assert_independent_of_split(on, slabs(2, 3), *problem, backend="cuda", halo=halo, **options):
        assert_close(shared.psi, oracle.psi[shared.planes])
        assert shared.observables() == pytest.approx(oracle.observables(), rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("boundary", slow_but(BOUNDARIES, "msd", "periodic"))
@pytest.mark.parametrize("dim", slow_but(SHAPES, 2))
def test_each_boundary(on, halo, dim, boundary):
    assert_slabs_match_numpy(on, halo, (11, *SHAPES[dim][1:]), boundary)


@pytest.mark.parametrize("scheme", slow_but(SCHEMES, "2shoc"))
@pytest.mark.parametrize("planes", [6, 23])
def test_each_scheme_with_all_terms(on, halo, planes, scheme):
    assert_slabs_match_numpy(on, halo, (planes, 35), ["laplacian-zero", "msd"], True, scheme=scheme)


def test_reproduces_nlsemagic(on, halo):
    for comm in on(3):
        assert_close(*nlsemagic(3, "msd", backend="cuda", halo=halo, comm=comm))


def waits_in_source():
    """Return the place of each wait, but for that before a plan is destroyed, which test_cuda_transforms.py covers."""
    return sorted(
        (str(path), number)
        for path in (ROOT / "dist2shoc" / "backends" / "cuda").glob("*.py")
        if path.name != "fft.py"
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if re.search(r"\.(synchronize|wait_event)\(|(done|out)\.record\(|array\.get\(", line)
    )


@pytest.mark.emulated
@pytest.mark.parametrize(
    "site", [None, *waits_in_source()], ids=lambda site: site and f"{site[0].rsplit('/')[-1]}:{site[1]}"
)
def test_every_synchronisation_is_needed(on, stand_in, monkeypatch, site):
    import cupy

    def stepped(shape, **options):
        problem = rough(shape, MIXED, **options)._problem
        problem.loaded_model()
        problem.model.set_interval(ConstantStepInterval(0.004))
        problem.advance(2)
        return problem

    def outcome(comm, backend, halo, to_device, to_host):
        how = {"backend": backend, "halo": halo, "comm": comm}
        packed = stepped((4, 10, 5), split=(1, 2), **how).model.local_psi()
        problem = stepped((16, 35), **how)
        norm = problem.model.measure()["norm"]
        laplacian = ds.Laplacian(problem.model.grid, **how)
        second_derivatives = to_host(laplacian(to_device(1 + np.add(*laplacian.coordinates) ** 2)))
        number = rough((16, 35), "periodic", **how).spectrum()["number"]
        return np.concatenate(
            [number, packed.ravel(), problem.model.local_psi().ravel(), [norm], second_derivatives.ravel()]
        )

    monkeypatch.setattr("dist2shoc.backends.cuda.halo.PIECE_BYTES", 200)
    stand_in.wait_to_skip = site
    for comm in on(2):
        expected = outcome(comm, "numpy", "auto", np.asarray, np.asarray)
        results = [outcome(comm, "cuda", halo, cupy.asarray, lambda u: u.get()) for halo in ("device", "staged")]
        is_right = all(comm.allgather(all(np.allclose(result, expected, rtol=0, atol=1e-9) for result in results)))
        assert is_right == (site is None)
        assert site or set(waits_in_source()) <= stand_in.waits_seen


@pytest.mark.emulated
def test_ranks_stage_unless_all_know_that_mpi_is_cuda_aware(on, stand_in, monkeypatch):
    for comm in on(2):
        for answers, route in (([True, True], "from device memory"), ([True, False], "staged through pinned host")):
            monkeypatch.setattr(cuda_aware, "detect", lambda answer=answers[comm.rank]: (answer, "so it says"))
            description = rough((9, 35), "msd", backend="auto", comm=comm)._model.backend.description
            assert route in description and "every rank has a GPU" in description


@pytest.mark.emulated
def test_one_gpu_per_rank(on, stand_in, monkeypatch, caplog):
    for comm in on(3):
        assert device.claim(world_of(comm)).index == comm.rank
        rough((9, 35), "msd", backend="cuda", comm=comm)
        assert "share" not in caplog.text

        # Under mpirun inside a job, Slurm's local id is the same for all.
        for name in ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("SLURM_LOCALID", "0")
        assert device.claim(world_of(comm)).index == comm.rank

        # Per-task binding: each rank sees a GPU of its own as number 0.
        stand_in.gpus = 1
        monkeypatch.setenv("SLURM_LOCALID", str(comm.rank))
        with monkeypatch.context() as patch:
            patch.setattr("cupy.Device.pci_bus_id", f"bus {comm.rank}")
            assert rough((9, 35), "msd", backend="cuda", comm=comm)._model.backend.gpu.index == 0
        assert "share" not in caplog.text

        rough((9, 35), "msd", backend="cuda", comm=comm)
        assert ("3 ranks share 1 GPU" in caplog.text) == (comm.rank == 0)


@pytest.mark.emulated
def test_a_rank_without_a_gpu_takes_all_with_it(on, stand_in):
    for comm in on(2):
        stand_in.gpus = 0 if comm.rank else 1
        assert rough((9, 35), "msd", backend="auto", comm=comm).backend == "cpu"
        with pytest.raises(ds.InputError, match="no usable GPU"):
            rough((9, 35), "msd", backend="cuda", comm=comm)
