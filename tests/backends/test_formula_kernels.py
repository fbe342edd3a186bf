"""Initial states, potentials, the dipoles' U and the search for vortices, in kernels and against NumPy."""

import numpy as np
import pytest
from support import MIXED, on_numpy, simulate, slow_but, uneven_grid

import dist2shoc as ds
from dist2shoc.backends.base import Backend
from dist2shoc.backends.cpu.backend import CpuBackend
from dist2shoc.backends.cuda.backend import CudaBackend
from dist2shoc.io import progress
from dist2shoc.parallel import watchdog

GRID = uneven_grid((7, 6, 37), MIXED)
STATES = [
    "vortex_ring(x, y, z - 2, radius=1.1, charge=2) * vortex_line(x, y, z, tilt=0.3) + 0.1 * noise(x, y, z, seed=-7)",
    "noise(floor(2 * x), y - t, -z / 3, seed=2^53) * vortex(x, y, charge=0)",
    "grey_soliton(z, t, a=1, s=-1, velocity=0.3) * thomas_fermi(x^2, mu=1, g=2)",
    "bright_soliton(z, a=1, s=1, frequency=1)",
    "exp(-z^2 / (2 + 2j * t)) / sqrt(1 + 1j * t) * sqrt(x - 1j * y) * where(y > 0, 1, tanh(z))",
]


@pytest.fixture(autouse=True)
def small_grids_are_compiled(monkeypatch):
    for kind in (CpuBackend, CudaBackend):
        monkeypatch.setattr(kind, "min_compiled_points", 0)


@pytest.fixture
def host_writes(monkeypatch):
    """The shapes of the boxes that the host has filled."""
    shapes = []
    for kind in (Backend, CudaBackend):

        def counted(self, field, box, values, write=kind.write):
            shapes.append(tuple(map(len, box)))
            write(self, field, box, values)

        monkeypatch.setattr(kind, "write", counted)
    return shapes


@pytest.mark.parametrize("psi", slow_but(STATES, STATES[0]), ids=range(len(STATES)))
def test_states_are_those_of_numpy(compiled, host_writes, psi):
    ours = simulate(GRID, ds.Equation(), psi, backend=compiled, start=0.7).psi
    assert host_writes == []
    assert ours == pytest.approx(on_numpy(GRID, ds.Equation(), psi, start=0.7).psi, abs=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
def test_components_and_single_precision(compiled, host_writes, dim):
    problem = uneven_grid((5, 41)[-dim:], "periodic"), ds.Equation(components=["u", "v"]), {"u": 2, "v": "noise(x)"}
    ours = simulate(*problem, backend=compiled, precision="single").psi
    assert host_writes == []
    assert ours == pytest.approx(on_numpy(*problem).psi, abs=3e-7)


@pytest.mark.parametrize("psi", ["noise(sin(x), y^3, z)", "arcsin(x + 1j * z)"])
def test_what_a_kernel_could_not_reproduce_is_left_to_numpy(psi):
    assert np.array_equal(simulate(GRID, ds.Equation(), psi).psi, on_numpy(GRID, ds.Equation(), psi).psi)


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        ("1 / (x + 1)", r"is infinite at index \(0, 0, 0\)"),
        ("1e60 / (x + 2)", "too large"),
        ("1e-60 / (x + 2)", "its density"),
    ],
)
def test_bad_values_get_numpys_messages(psi, message):
    with pytest.raises(ds.InputError, match=message):
        _ = simulate(GRID, ds.Equation(), psi, precision="single").psi


@pytest.mark.slow
def test_a_stored_potential_with_walls(compiled, host_writes):
    equation = ds.Equation(potential="inf * (hypot(x, z - 3) > 4) + real(noise(x, y, z)) - 1j * abs(vortex(x, z))")
    ours = simulate(GRID, equation, "gaussian(x, y, z)", backend=compiled).observables()
    assert host_writes == []
    assert ours == pytest.approx(on_numpy(GRID, equation, "gaussian(x, y, z)").observables(), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "cutoff", "thickness"), [((8, 7, 10), 1.2, None), ((12, 9), 0, 4.0), ((12, 9), 1.5, 0.3)]
)
def test_the_kernel_of_dipoles(compiled, monkeypatch, shape, cutoff, thickness):
    problem = uneven_grid(shape, "periodic"), ds.Equation(), f"noise({', '.join('xyz'[: len(shape)])})"
    dipolar = ds.Dipolar(1, (1, 2, 3), cutoff, thickness)
    expected = on_numpy(*problem, dipolar=dipolar).observables()["dipolar"]
    monkeypatch.setattr(ds.Dipolar, "kernel_values", None)
    assert simulate(*problem, dipolar=dipolar, backend=compiled).observables()["dipolar"] == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("shape", [(9, 8, 21), (14, 1100)])
def test_vortices_in_noise_with_walls_zeros_and_dilute_parts(compiled, shape):
    grid = uneven_grid(shape, ["neumann", "periodic", "neumann"])
    random = np.random.default_rng(0)
    psi = (
        random.normal(size=(*shape, 2)) @ [1, 1j] * random.choice([0, 1e-9, 1e-3, 1], shape, p=[0.03, 0.03, 0.1, 0.84])
    )
    psi[:, 5:7] = 0
    ours, expected = (simulate(grid, ds.Equation(), psi, backend=name) for name in (compiled, "numpy"))
    found, wanted = ours.vortices(1e-5), expected.vortices(1e-5)
    assert len(wanted.charges) > 400 and np.array_equal(np.sort(found.charges), np.sort(wanted.charges))
    # Where a face's corners differ by 1e9, Newton's method has not converged, and magnifies rounding.
    for charge in set(wanted.charges):
        apart = abs(found.positions[found.charges == charge] - wanted.positions[wanted.charges == charge])
        assert np.quantile(apart, 0.99) < 1e-9 and apart.max() < 1e-4
    middles, wanted_middles = (np.sort(each.segments.mean(axis=1), axis=0) for each in (found, wanted))
    assert middles == pytest.approx(wanted_middles, abs=1e-4)
    assert found.length == pytest.approx(wanted.length, rel=1e-7)
    output = ds.Output(vortices=True, vortex_threshold=1e-5)
    columns = (
        {"vortex_length": found.length}
        if len(shape) == 3
        else {"vortex_count": len(wanted.charges), "vortex_charge": wanted.charges.sum()}
    )
    row = ours.run(0, output=output).observables()
    assert {name: row[name] for name in columns} == pytest.approx(columns, rel=1e-10)


def test_slow_set_up_shows_progress_and_keeps_the_watchdog_quiet(monkeypatch, capsys):
    notes = []
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 0)
    monkeypatch.setattr(watchdog, "note_progress", lambda *limit: notes.append("progress"))
    grid = ds.Grid((4, 256, 256), [(0, 1)] * 3)
    _ = on_numpy(grid, ds.Equation(), lambda x, y, z: notes.append("piece") or x, progress="lines").psi
    assert "setting up   0%: initial.psi" in capsys.readouterr().out
    assert " ".join(notes).count("piece progress") == 5
