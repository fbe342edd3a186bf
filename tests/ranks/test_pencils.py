"""Every split against one rank. Splits of 5 and 6 ranks are in parallel/test_splits.py."""

import numpy as np
import pytest
from support import (
    BOUNDARIES,
    MIXED,
    assert_close,
    assert_independent_of_split,
    assert_same_bits,
    assert_same_results,
    few_steps,
    rough,
    save_matlab_73,
    simulate,
    slow_but,
    walled,
)

import dist2shoc as ds
from dist2shoc.backends.choice import Machine
from dist2shoc.discretization import boxes
from dist2shoc.io import state_writer
from dist2shoc.parallel import halo
from dist2shoc.parallel.world import world_of
from dist2shoc.studies import self_test

pytestmark = pytest.mark.mpi
SPLITS = {2: (1, 2), 3: (1, 3), 4: (2, 2)}  # by the number of ranks
SHAPE = (5, 7, 13)


@pytest.mark.parametrize("boundary", slow_but(BOUNDARIES, "periodic"))
def test_each_boundary(on, machine, boundary):
    """The GPU's kernels are compiled for each cross-section, so it gets an even one."""
    shape, splits = ((5, 6, 13), [(2, 2)]) if "halo" in machine else (SHAPE, SPLITS.values())
    assert_independent_of_split(on, splits, shape, boundary, **machine)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["2shoc", "2shoc-multi", "wide", "cd"])
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_each_scheme_with_all_terms(on, name, scheme):
    for shape, boundary in ((SHAPE, ["dirichlet", "msd", "periodic"]), ((11, 13, 9), MIXED)):
        assert_independent_of_split(on, [(1, 3), (2, 2)], shape, boundary, True, backend=name, scheme=scheme)


@pytest.mark.slow
def test_hard_walls(on, machine):
    assert_independent_of_split(on, [(2, 2)], (9, 8, 13), build=walled, **machine)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_wavefront(on, eager_wavefront, boundary):
    assert_independent_of_split(on, [(1, 2), (2, 2)], (41, 43, 70), boundary)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_ground_state_and_default_step(on, name):
    def work(simulation):
        simulation.relax(tolerance=0.3, imprint="exp(0.5j * y)")
        return simulation.run(0.05, tolerance=1e-6)

    assert_independent_of_split(on, [(2, 2)], SHAPE, "periodic", work=work, backend=name)


@pytest.mark.slow
def test_vortices_across_faces_and_corners(on, myself, machine):
    grid = ds.Grid((12, 12, 7), [(-3, 3)] * 3, "periodic")
    psi = "sin(pi * (x + 0.2) / 3) + 1j * sin(pi * (y + 0.3 + 0.4 * sin(pi * z / 3)) / 3)"
    alone = simulate(grid, ds.Equation(), psi, comm=myself, **machine).vortices()
    for comm in on(4):
        shared = simulate(grid, ds.Equation(), psi, comm=comm, split=(2, 2), **machine).vortices()
        assert_close(shared.positions, alone.positions)
        assert shared.length == pytest.approx(alone.length, rel=1e-12) and alone.length > 24


def test_halos_go_to_all_face_neighbours_at_once_and_to_no_other(on, monkeypatch):
    exchanges, make = [], halo.Messages.__init__
    monkeypatch.setattr(halo.Messages, "__init__", lambda self, *rest: exchanges.append(rest[1]) or make(self, *rest))
    for comm in on(4):
        few_steps(rough((8, 8, 5), "periodic", comm=comm, split="2,2"))
        in_steps = [sorted(face.rank for face in faces) for faces in exchanges if len(faces) > 2]
        assert in_steps == [sorted([comm.rank ^ 1, comm.rank ^ 2] * 2)] * 5  # of four fields, and of the first step
        assert self_test.halo_is_right(Machine("cpu", 1, split=(2, 2)), world_of(comm), side=8)


def test_files_are_the_same_and_resume_on_another_split(on, mpi_tmp_path, monkeypatch):
    monkeypatch.setattr(state_writer, "CHUNK_POINTS", 30)
    output = ds.Output(snapshot_every=0.004, observe_every=0.004)

    def run(steps, out, **how):
        return rough(SHAPE, "periodic", **how).run(
            0.004 * steps, dt=0.004, output=output, out=mpi_tmp_path / out, resume=True
        )

    for comm in on(1):
        run(3, "unbroken", comm=comm)
    for comm in on(4, 2, 3):
        run({4: 1, 2: 2, 3: 3}[comm.size], "out", comm=comm, split=(2, 1) if comm.size == 2 else SPLITS[comm.size])
    for _ in on(1):
        assert_same_results(mpi_tmp_path / "out", mpi_tmp_path / "unbroken")
        assert len({(mpi_tmp_path / name / "checkpoint.h5").stat().st_size for name in ("out", "unbroken")}) == 1


@pytest.mark.slow
def test_inputs(on, myself, mpi_tmp_path, monkeypatch):
    monkeypatch.setattr(boxes.pieces, "__defaults__", (30, False))
    values, grid = np.random.default_rng(0).normal(size=SHAPE) + 1j, ds.Grid(SHAPE, [(0, 1)] * 3, "periodic")
    for comm in on(1):
        np.save(mpi_tmp_path / "c.npy", values)
        np.save(mpi_tmp_path / "f.npy", np.asfortranarray(values))
        np.savez(mpi_tmp_path / "c.npz", values)
        np.savez_compressed(mpi_tmp_path / "f.npz", np.asfortranarray(values))
        save_matlab_73(mpi_tmp_path / "psi.mat", {"u": values})
        simulate(grid, ds.Equation(), values, comm=comm).save(mpi_tmp_path / "state.h5")
    other, resampled = ds.Grid((6, 9, 4), [(0.1, 1.7)] * 3), {"file": mpi_tmp_path / "state.h5", "resample": True}
    for comm in on(4):
        for psi in (values, *sorted(mpi_tmp_path.iterdir())):
            simulation = simulate(grid, ds.Equation(), psi, comm=comm, split=(2, 2))
            assert_same_bits(simulation.psi, values[simulation.region])
        simulation.psi = 2 * simulation.psi
        assert_same_bits(simulation.psi, 2 * values[simulation.region])
        shared = simulate(other, ds.Equation(), resampled, comm=comm, split=(2, 2))
        assert_same_bits(shared.psi, simulate(other, ds.Equation(), resampled, comm=myself).psi[shared.region])
        laplacian = ds.Laplacian(grid, comm=comm, split="pencils")
        assert_same_bits(laplacian(values[laplacian.region]), ds.Laplacian(grid, comm=myself)(values)[laplacian.region])


def test_a_script_gets_slabs_wherever_they_fit(on):
    for comm in on(4):
        assert rough((8, 64, 5), "periodic", comm=comm).split == (4, 1)
        assert rough((5, 4, 5), "periodic", comm=comm).split == (2, 2)
        with pytest.raises(ds.InputError, match="2shoc-single stays on slabs"):
            rough((8, 8, 5), "periodic", comm=comm, split=(2, 2), scheme="2shoc-single")
