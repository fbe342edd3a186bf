"""The dipolar interaction, against exact and published values."""

import math

import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.special import erfcx
from support import (
    assert_matches_numpy,
    assert_same_bits,
    assert_same_reductions,
    from_case,
    nonlocal_gas,
    on_numpy,
    relative_error,
    simulate,
    write_case,
)

import dist2shoc as ds

pytestmark = pytest.mark.cuda_library


def energy(grid, psi, **dipolar):
    """Return the dipolar energy of a state, scaled to unit norm and unit strength."""
    found = on_numpy(grid, ds.Equation(), psi, dipolar=ds.Dipolar(1, **dipolar)).observables()
    return found["dipolar"] / found["norm"] ** 2


@pytest.mark.parametrize(
    ("grid", "psi", "options"),
    [
        (ds.Grid([49] * 3, [(-12, 12)] * 3), "gaussian(x, y, z / 2)", {}),
        (
            ds.Grid([48] * 3, [(-12, 12)] * 3, "periodic"),
            "gaussian(x / 2, y, z)",
            {"cutoff": 12, "direction": [-3, 0, 0]},
        ),
    ],
)
def test_gaussian(grid, psi, options):
    assert energy(grid, psi, **options) == pytest.approx(-0.00760825203, rel=1e-6)


@pytest.mark.parametrize("tilt", [0, 1.0])
def test_gaussian_in_a_plane(tilt):
    """Against the integral over all k, which has no periodic images."""

    def integrand(k, angle):
        s = k * 0.5 / math.sqrt(2)
        tail = 3 * math.sqrt(math.pi) * s * erfcx(s)
        u = (2 - tail) * math.cos(tilt) ** 2 + (tail * math.cos(angle) ** 2 - 1) * math.sin(tilt) ** 2
        return k * u * math.exp(-(k**2) * (1 + math.cos(angle) ** 2) / 2) / (math.sqrt(2 * math.pi) * 0.5)

    exact = dblquad(integrand, 0, 2 * math.pi, 0, 12)[0] / (8 * math.pi**2)
    dipoles, psi = {"thickness": 0.5, "direction": [math.sin(tilt), 0, math.cos(tilt)]}, "gaussian(x / sqrt(2), y)"
    assert energy(ds.Grid([65, 65], [(-12, 12)] * 2), psi, **dipoles) == pytest.approx(exact, rel=1e-8)
    assert energy(ds.Grid([256] * 2, [(-64, 64)] * 2, "periodic"), psi, **dipoles) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(("scheme", "order"), [("2shoc", 8), ("split-step", 4)])
@pytest.mark.parametrize(("wave", "frequency"), [("x", 0.8660254), ("z", 1.5), ("x + z", 1.8708287)])
def test_sound(wave, frequency, scheme, order):
    grid = ds.Grid([16, 2, 16], [(0, 2 * math.pi)] * 3, "periodic")
    psi, end = f"1 + 1e-6 * cos({wave})", 0.2
    simulation = on_numpy(grid, ds.Equation(0.5, -1), psi, dipolar=ds.Dipolar(0.5), scheme=scheme, order=order)
    before, after = (abs(simulation.run(time, dt=0.01).psi[0, 0, 0]) ** 2 - 1 for time in (0, end))
    assert math.acos(after / before) / end == pytest.approx(frequency, rel=1e-4)


@pytest.mark.slow
def test_ground_state_of_dbec_gp(caplog):
    grid = ds.Grid([65] * 3, [(-12.8, 12.8), (-9.6, 9.6), (-8, 8)])
    equation = ds.Equation(0.5, -332.4918, "(x^2 / 4 + y^2 + 2.25 * z^2) / 2")
    dipolar = ds.Dipolar(4 * math.pi / 3 * 105.33272, cutoff=10)
    simulation = simulate(grid, equation, "gaussian(x / 2.5, y, z / 1.5)", dipolar=dipolar)
    found = simulation.relax(norm=1, tolerance=1e-5)
    assert found["energy"] == pytest.approx(4.33909, abs=1e-4)
    sizes = [found[key] for key in ("chemical_potential", "rms_x", "rms_y", "rms_z")]
    assert sizes == pytest.approx([5.81621, 2.06698, 0.87081, 1.20261], abs=1e-3)
    assert np.ptp(simulation.run(0.1).history["rms_z"]) < 1e-6 and not caplog.text


def cloud(**options):
    grid, dipolar = ds.Grid([32, 32], [(-8, 8)] * 2, "periodic"), ds.Dipolar(4, (1, 0.5, 2), 8, 0.5)
    equation = ds.Equation(0.5, -5, "(x^2 + y^2) / 2", **options.pop("terms", {}))
    return on_numpy(grid, equation, "gaussian(x - 1, y)", dipolar=dipolar, **options)


@pytest.mark.parametrize(
    ("scheme", "terms", "order"),
    [("2shoc", {}, 4), ("split-step", {}, 2), ("split-step", {"quintic": 0.5j, "damping": 0.1}, 2)],
    ids=str,
)
def test_order_in_time(scheme, terms, order):
    coarse, middle, fine = (cloud(scheme=scheme, terms=terms).run(0.1, dt=0.01 / n).psi for n in (1, 2, 4))
    assert math.log2(relative_error(coarse, middle) / relative_error(middle, fine)) == pytest.approx(order, abs=0.15)


def test_energy_is_conserved_and_the_default_step_is_accurate():
    simulation = cloud().run(1)
    assert np.ptp(simulation.history["energy"]) < 1e-3 * abs(simulation.history["dipolar"][0])
    assert relative_error(simulation.psi, cloud().run(1, dt=0.004).psi) < 1e-3


def test_bound_covers_the_dipoles():
    grid = ds.Grid([8, 8], [(0, 8)] * 2, "periodic")
    simulation = on_numpy(grid, ds.Equation(0.5), "1 + 0.01 * noise(x, y)", dipolar=ds.Dipolar(10, thickness=0.02))
    dt = 0.99 * simulation.stability_bound()
    assert dt < 0.01 and abs(simulation.run(100 * dt, dt=dt).psi).max() < 1.1


@pytest.mark.parametrize(
    ("psi", "sides", "cutoff", "message"),
    [
        ("gaussian(x, y, z)", (8, 8, 8), 2, "should span the cloud"),
        ("gaussian(abs(x) - 8, y, z)", (8, 8, 8), 8, None),
        ("gaussian(x, y)", (8, 8, 2), 4, "fills the periodic z axis"),
        ("gaussian(x, y, z / 4)", (4, 4, 16), 0, "periodic images"),
        ("gaussian(x, y, z)", (8, 8, 8), 0, None),
        ("1", (8, 8, 2), 0, None),
    ],
)
def test_a_cutoff_that_does_not_suit_gets_a_warning(psi, sides, cutoff, message, caplog):
    grid = ds.Grid([32] * 3, [(-side, side) for side in sides], "periodic")
    on_numpy(grid, ds.Equation(), psi, dipolar=ds.Dipolar(1, cutoff=cutoff), scheme="split-step").run(0)
    assert message in caplog.text if message else not caplog.text


def test_matches_numpy(compiled):
    assert_same_reductions(*assert_matches_numpy(compiled, (9, 35), "2shoc", build=nonlocal_gas))


def test_resumed_equals_unbroken_and_the_dipoles_cannot_change(here):
    settings = write_case(here), "dipolar.strength=1", "dipolar.thickness=0.5", "time.end=0.1"
    from_case(*settings, "time.end=0.05", backend="numpy").run(out="out")
    resumed = from_case(*settings, backend="numpy").run(out="out", resume=True)
    assert_same_bits(resumed.psi, from_case(*settings, backend="numpy").run().psi)
    for changed, message in ((settings[:1], "was removed"), ((*settings, "dipolar.direction=[1, 0, 0]"), "direction")):
        with pytest.raises(ds.InputError, match=message):
            from_case(*changed, backend="numpy").run(out="out", resume=True)


@pytest.mark.parametrize(
    ("shape", "boundary", "keys", "message"),
    [
        ([8], "periodic", {}, "2-D or 3-D"),
        ([8, 8], "periodic", {}, "thickness: is required"),
        ([8, 8, 8], "periodic", {"thickness": 1}, "only for a 2-D"),
        ([8, 8, 8], "neumann", {}, "beyond the neumann walls"),
        ([8, 8, 8], "periodic", {"direction": [0, 0, 0]}, "should not be 0"),
    ],
)
def test_refusals(shape, boundary, keys, message):
    with pytest.raises(ds.InputError, match=message):
        on_numpy(ds.Grid(shape, [(0, 1)] * len(shape), boundary), ds.Equation(), 1, dipolar=ds.Dipolar(1, **keys))
