"""The distributed transform, and all that uses it: every split against one rank."""

import numpy as np
import pytest
from support import assert_close, assert_same_bits, few_steps, nonlocal_gas, simulate, slabs

import dist2shoc as ds
from dist2shoc.discretization import boxes
from dist2shoc.physics.fourier import Transform

pytestmark = [pytest.mark.mpi, pytest.mark.cuda_library]


def splits(on, *wanted):
    return ((comm, split) for split in wanted for comm in on(split[0] * split[1]))


def assert_same_spectra(ours, theirs):
    assert ours.keys() == theirs.keys()
    for column, values in theirs.items():
        assert_close(ours[column], values, 1e-12 * max(other.max() for other in theirs.values()))


@pytest.mark.parametrize("is_real", [False, True])
@pytest.mark.parametrize("shape", [(9, 2), (8, 7, 2), (9, 10, 5)], ids=str)
def test_transform_is_numpys_even_where_a_rank_gets_no_modes(on, shape, is_real):
    values = np.random.default_rng(0).normal(size=(*shape, 2)) @ ([1, 0] if is_real else [1, 1j])
    modes, grid = (np.fft.rfftn if is_real else np.fft.fftn)(values), ds.Grid(shape, [(0, 1)] * len(shape), "periodic")
    pencils = [(1, 3), (2, 2)] if len(shape) == 3 else []
    for comm, split in splits(on, *slabs(1, 2, 3, 4), *pencils):
        backend = simulate(grid, ds.Equation(), 0, backend="numpy", comm=comm, split=split)._model.backend
        transform = Transform(backend, is_real)
        local = values[boxes.slices(transform.box)]
        found = transform.forward(local.copy())
        assert np.allclose(found, modes[boxes.slices(transform.modes)], rtol=0, atol=1e-12)
        assert comm.allreduce(found.size) == modes.size
        assert_close(transform.inverse(found) / values.size, local)


@pytest.mark.parametrize("scheme", ["2shoc", "split-step"])
def test_dipoles_and_split_step(on, myself, machine, scheme):
    """The GPU's kernels are compiled for each cross-section, so it gets few."""
    is_compiled = machine["backend"] != "numpy"
    shape, wanted = ((9, 35), [(2, 1), (3, 1)]) if is_compiled else ((9, 6, 5), [(3, 1), (4, 1), (1, 2), (2, 2)])
    alone = few_steps(nonlocal_gas(shape, scheme, comm=myself, **machine), 1)
    for comm, split in splits(on, *wanted):
        shared = few_steps(nonlocal_gas(shape, scheme, comm=comm, split=split, **machine), 1)
        assert_close(shared.psi, alone.psi[:, *shared.region], 1e-14)
        assert shared.observables() == pytest.approx(alone.observables(), rel=1e-11, abs=1e-11)
        whole = shared.gather()
        assert whole is None if comm.rank else abs(whole - alone.psi).max() < 1e-14
        problem, traffic = shared._problem, shared._model.backend.traffic
        before = np.array([traffic.messages, traffic.bytes])
        problem.advance(1)
        counted = (traffic.messages - before[0], traffic.bytes - before[1])
        assert counted == problem.stepper.traffic(
            type(problem.model.backend), problem.model.domain, problem.model.potential
        )


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
def test_spectra(on, myself, machine, boundary):
    grid = ds.Grid((9, 8, 7), [(0, 2), (0, 3), (0, 4)], boundary)
    problem = grid, ds.Equation(), "noise(x, y, z) * (x % 2 > 0) * (y % 3 > 0) * (z % 4 > 0)"
    alone = simulate(*problem, comm=myself, backend="numpy").spectrum()
    others = [(3, 1), (4, 1), (1, 2)] if machine["backend"] == "numpy" else []
    for comm, split in splits(on, (2, 2), *others):
        assert_same_spectra(simulate(*problem, comm=comm, split=split, **machine).spectrum(), alone)


@pytest.mark.parametrize("fft", ["scipy", "fftw"])
def test_either_transform_gives_the_same_bits_at_the_default_step(on, myself, monkeypatch, fft):
    monkeypatch.setenv("DIST2SHOC_FFT", fft)

    def work(**how):
        grid, equation = ds.Grid((9, 10, 7), [(0, 2 * np.pi)] * 3, "periodic"), ds.Equation(s=-1, potential="cos(x)")
        simulation = simulate(grid, equation, "1 + 0.2 * sin(y + z)", scheme="split-step", backend="cpu", **how)
        return simulation.run(0.4, tolerance=1e-5, output=ds.Output(observe_every=0.15))

    alone = work(comm=myself)
    assert alone.integrator != "split-step of order 2"
    for comm, split in splits(on, (3, 1), (2, 2)):
        shared = work(comm=comm, split=split)
        assert_same_bits(shared.psi, alone.psi[shared.region])
        assert_same_bits(shared.history["energy"], alone.history["energy"])


@pytest.mark.slow
def test_split_steps_ground_state_and_default_step(on, myself):
    def work(**how):
        grid, equation = ds.Grid((8, 6, 4), [(-2, 2)] * 3, "periodic"), ds.Equation(s=-1, potential="x^2 + t * y")
        simulation = simulate(grid, equation, 1, scheme="split-step", backend="numpy", **how)
        simulation.relax(tolerance=0.1)
        return simulation.run(0.05)

    alone = work(comm=myself)
    for comm in on(4):
        shared = work(comm=comm, split=(2, 2))
        assert_same_bits(shared.psi, alone.psi[shared.region])
