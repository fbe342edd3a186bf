"""Compares arrays, run folders, back ends and splits of the grid."""

import math

import h5py
import numpy as np
import pytest

from dist2shoc.backends.cpu import tiles
from dist2shoc.backends.reductions import OBSERVABLES, RESOLUTION
from dist2shoc.parallel.world import mpi

from .files import rows_of, saved_psi
from .problems import few_steps, on_numpy, rough, simulate


def relative_error(ours, theirs):
    """Return the 2-norm of the difference, divided by that of the second array."""
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def assert_close(ours, theirs, tolerance=1e-12):
    """Assert that two arrays have one shape, and nowhere differ by more than `tolerance`."""
    assert ours.shape == theirs.shape
    assert abs(ours - theirs).max() <= tolerance, f"they differ by {abs(ours - theirs).max():.2g}"


def assert_same_bits(ours, theirs):
    """Assert that two arrays are finite and identical, bit for bit."""
    assert np.isfinite(ours).all()
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert ours.tobytes() == theirs.tobytes()


def assert_same_results(folder, unbroken):
    """Assert that two runs' folders hold identical checkpoints, observables, snapshots and reduced fields."""
    assert_same_bits(saved_psi(folder), saved_psi(unbroken))
    assert rows_of(folder) == rows_of(unbroken)
    names = sorted(path.name for path in unbroken.glob("snapshots/*"))
    assert sorted(path.name for path in folder.glob("snapshots/*")) == names
    for name in names:
        assert_same_bits(saved_psi(folder / "snapshots" / name), saved_psi(unbroken / "snapshots" / name))
    for path in unbroken.glob("fields/*.h5"):
        with h5py.File(folder / "fields" / path.name) as ours, h5py.File(path) as expected:
            assert all(np.array_equal(ours[name], expected[name]) for name in ("time", "step", "values"))


def error_against_exact(grid, equation, exact, end, dt=None, **options):
    """Run from an exact solution at t = 0, and return the relative error at `end`."""
    ours = simulate(grid, equation, exact, **options).run(end, dt=dt)
    return relative_error(
        ours.psi, on_numpy(grid, equation.model_copy(update={"dispersion": None}), exact, start=end).psi
    )


def assert_matches_numpy(backend, *problem, build=rough, tolerance=1e-12, **options):
    """Assert that a few steps of `build(*problem, **options)` give the same psi and observables as with NumPy.

    Return both simulations, NumPy's last.
    """
    ours, oracle = (few_steps(build(*problem, backend=name, **options)) for name in (backend, "numpy"))
    assert_close(ours.psi, oracle.psi, tolerance)
    assert ours.observables() == pytest.approx(oracle.observables(), rel=100 * tolerance, abs=100 * tolerance)
    return ours, oracle


def assert_same_reductions(ours, oracle, end=0):
    """Assert that two simulations agree in every sum and maximum, and in the stability bound up to time `end`."""
    totals, expected_totals = (each._model.measure([OBSERVABLES, RESOLUTION]) for each in (ours, oracle))
    assert totals == pytest.approx(expected_totals, rel=1e-10, abs=1e-10)
    for component, expected in zip(totals.components, expected_totals.components, strict=True):
        assert component == pytest.approx(expected, rel=1e-10, abs=1e-10)
    assert ours.stability_bound(end) == pytest.approx(oracle.stability_bound(end), rel=1e-10)


def slabs(*rank_counts):
    """Return the splits that cut the first axis alone, one for each number of ranks."""
    return [(count, 1) for count in rank_counts]


def assert_independent_of_split(on, splits, *problem, build=rough, work=few_steps, **options):
    """Assert that `work(build(*problem, **options))` ends on the same bits on each split as on one rank.

    All ranks must call it. `on` is the fixture of tests/ranks. Return the simulations that this rank took part in.
    """
    expected = None
    for comm in on(1):
        alone = work(build(*problem, comm=comm, **options))
        expected = alone.psi, alone.observables(), alone.history["energy"], alone.stability_bound()
    psi, observables, energies, bound = mpi().COMM_WORLD.bcast(expected)

    simulations = []
    for split in splits:
        for comm in on(math.prod(split)):
            shared = work(build(*problem, comm=comm, split=split, **options))
            assert_same_bits(shared.psi, psi[..., *shared.region])
            tolerance = _rounding_of_sums(shared)
            assert shared.observables() == pytest.approx(observables, rel=10 * tolerance, abs=10 * tolerance)
            assert shared.history["energy"] == pytest.approx(energies, rel=tolerance)
            assert shared.stability_bound() == bound
            simulations.append(shared)
    return simulations


def _rounding_of_sums(simulation):
    """On the host, the sums of whole rows are added exactly. A GPU's sums, and those along a cut row, are not."""
    if simulation.backend != "cuda" and len(simulation.region) > 1:
        return 0
    return 1e-6 if simulation.psi.dtype == np.complex64 else 1e-13


def assert_wavefront_changes_no_bit(monkeypatch, shape, boundary, threads, build=rough, **options):
    """Assert that the cpu back end's temporal blocking is in use, and gives the same bits as plain sweeps."""
    reordered = build(shape, boundary, threads=threads, **options)
    assert tiles.cores(reordered._model.domain, threads)
    with monkeypatch.context() as patch:
        patch.setattr(tiles, "MIN_POINTS", 10**9)
        plain = few_steps(build(shape, boundary, **options))
    assert_same_bits(few_steps(reordered).psi, plain.psi)
    assert reordered.observables() == plain.observables()
