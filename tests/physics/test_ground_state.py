"""Ground states against published values, and the dynamics that start from them."""

import math

import numpy as np
import pytest
from scipy.optimize import curve_fit
from support import assert_close, assert_same_bits, from_case, on_numpy, saved_psi, simulate, write_case

import dist2shoc as ds
from dist2shoc.examples import example_text

TRAP = "(x^2 + y^2) / 2"


def trapped(points=65, half_width=8, g=10, **options):
    grid = ds.Grid((points, points), [(-half_width, half_width)] * 2)
    return simulate(grid, ds.Equation(a=0.5, s=-g, potential=TRAP), "gaussian(x, y, width=1.5)", **options)


@pytest.mark.slow
def test_dftk_energy_to_its_printed_digits():
    """At h = 1/160 the grid's error is 1e-10, so the last digits come from extrapolating two grids in h^4."""
    energies = []
    for points in (400, 800):
        grid = ds.Grid([points], [(-5, 5)], "periodic")
        energies.append(
            simulate(grid, ds.Equation(a=0.5, s=-2, potential="x^2"), "gaussian(x)").relax(norm=1)["energy"]
        )
    assert (16 * energies[1] - energies[0]) / 15 == pytest.approx(1.144036852755, abs=1e-12)


@pytest.mark.parametrize(("g", "mu", "radius"), [(12.5484, 2.25583, 1.30687), (313.71, 10.06825, 2.60441)])
def test_muruganandam_adhikari_in_2d(g, mu, radius):
    found = trapped(129, g=g).relax(norm=1)
    assert found["chemical_potential"] == pytest.approx(mu, rel=1e-4)
    assert math.hypot(found["rms_x"], found["rms_y"]) == pytest.approx(radius, rel=1e-4)


@pytest.mark.slow
def test_muruganandam_adhikari_in_3d():
    """One octant, mirrored: the norm there is an eighth."""
    grid = ds.Grid((33, 33, 31), [(0, 5.6), (0, 5.6), (0, 2.4)], "neumann")
    equation = ds.Equation(a=0.5, s=-18.81, potential="(x^2 + y^2 + 16 * z^2) / 2")
    found = simulate(grid, equation, "gaussian(x, y, 2 * z)").relax(norm=1 / 8, tolerance=1e-6)
    assert found["chemical_potential"] == pytest.approx(4.3611, rel=1e-4)
    assert math.hypot(found["rms_x"], found["rms_y"]) == pytest.approx(1.3249, rel=1e-4)


@pytest.mark.slow
def test_rotating_lattice(here):
    simulation = from_case(write_case(here, example_text("vortex-lattice")), "time.end=0").run()
    found = simulation.observables()
    assert found["energy"] == pytest.approx(3.19042, rel=1e-3)
    assert found["chemical_potential"] == pytest.approx(4.351, rel=1e-3)
    assert simulation.vortices().charges.tolist() == [1] * 7


def test_charge_one_oscillator_state_has_energy_one_and_a_half():
    equation = ds.Equation(a=0.5, potential=TRAP, rotation=0.5)
    simulation = on_numpy(ds.Grid((161, 161), [(-7, 7)] * 2), equation, "(x + 1j * y) * gaussian(x, y) / sqrt(pi)")
    history = simulation.run(0.1).history
    assert history["energy"] == pytest.approx(1.5, rel=1e-5)
    assert history["angular_momentum_z"] == pytest.approx(1, rel=1e-4)


def frequency(history, column, guess):
    """Return the angular frequency of the cosine that fits a column of the observables best."""
    times, values = history["time"], history[column]
    start = (values[0] - values.mean(), guess * 1.03, values.mean())
    return curve_fit(lambda t, size, omega, mean: size * np.cos(omega * t) + mean, times, values, start)[0][1]


@pytest.mark.parametrize("g", [0, 50])
def test_displaced_cloud_oscillates_at_the_trap_frequency(g):
    shifted = ds.GroundState(norm=1, potential="((x - 0.8)^2 + y^2) / 2")
    history = trapped(81, g=g, ground_state=shifted).run(7, output=ds.Output(observe_every=0.1)).history
    assert history["mean_x"][0] == pytest.approx(0.8, abs=1e-6)
    assert frequency(history, "mean_x", 1) == pytest.approx(1, rel=1e-3)


def test_cloud_breathes_at_twice_the_trap_frequency():
    history = (
        trapped(81, g=50, ground_state=ds.GroundState(norm=1, s=-40))
        .run(4, output=ds.Output(observe_every=0.05))
        .history
    )
    history["size"] = history["rms_x"] ** 2 + history["rms_y"] ** 2
    assert frequency(history, "size", 2) == pytest.approx(2, rel=1e-3)


def test_result_does_not_depend_on_step_fraction_and_is_stationary():
    first, second = trapped(), trapped()
    mu = first.relax(norm=1, tolerance=1e-11)["chemical_potential"]
    second.relax(norm=1, tolerance=1e-11, step_fraction=0.2)
    assert_close(first.psi, second.psi, 1e-10)
    assert_close(first.run(0.2, dt=0.001).psi, second.psi * np.exp(-0.2j * mu), 1e-10)


def test_norm_defaults_to_that_of_the_guess_and_walls_are_zeroed():
    simulation = simulate(ds.Grid([101], [(0, math.pi)]), ds.Equation(), 2)
    found = simulation.relax()
    assert found["norm"] == pytest.approx(4 * math.pi, rel=1e-12)
    assert_close(simulation.psi, math.sqrt(8) * np.sin(simulation.coordinates[0]) + 0j, 1e-7)


@pytest.mark.parametrize("boundary", ["periodic", "neumann", "msd"])
def test_uniform_background(boundary):
    simulation = on_numpy(ds.Grid([41], [(-10, 10)], boundary), ds.Equation(s=-1), "1 + 0.3 * gaussian(x)")
    assert simulation.relax(norm=20)["chemical_potential"] == pytest.approx(1, abs=1e-6)


def test_trapped_cloud_does_not_feel_the_kind_of_wall():
    energies = [
        simulate(ds.Grid([81], [(-8, 8)], boundary), ds.Equation(0.5, -5, "x^2 / 2"), "gaussian(x, width=2)").relax(
            norm=1
        )["energy"]
        for boundary in ("dirichlet", "laplacian-zero", "neumann")
    ]
    assert energies == pytest.approx([energies[0]] * 3, rel=1e-12)


def test_imprint_keeps_the_norm():
    simulation = trapped(
        g=100, ground_state=ds.GroundState(norm=1, imprint="vortex(x - 1.1, y, charge=-1, healing=0.3)")
    ).run(0)
    assert simulation.observables()["norm"] == pytest.approx(1, rel=1e-12)
    assert simulation.vortices().charges.tolist() == [-1]


@pytest.mark.slow
def test_single_precision_stops_at_its_floor():
    assert trapped(precision="single").relax(norm=1)["energy"] == pytest.approx(
        trapped().relax(norm=1)["energy"], rel=1e-5
    )
    with pytest.raises(ds.NotConverged, match="rounding floor of single"):
        trapped(33, precision="single").relax(tolerance=1e-10)


def test_collapse_is_reported():
    """The 2-D threshold is g = -5.85."""
    assert trapped(g=-5).relax(norm=1)["energy"] > 0
    with pytest.raises(ds.BlowUp, match=r"collapsed.*there is no ground state"):
        trapped(g=-7).relax(norm=1)


def test_zero_guess_is_refused():
    with pytest.raises(ds.InputError, match=r"initial\.psi.*norm is 0"):
        simulate(ds.Grid([9], [(0, 1)]), ds.Equation(), 0).relax(norm=1)


def test_unconverged_search_is_reported_and_resumes_to_the_same_bits(here):
    case = write_case(here)
    settings = ("ground_state.norm=1", "time.end=0.1")
    from_case(case, *settings).run(out="unbroken")
    with pytest.raises(ds.NotConverged, match="after 5 iterations the residual is"):
        from_case(case, *settings, "ground_state.max_iterations=5").run(out="out")
    with pytest.raises(ds.Stopped, match="iteration 6 of the ground state"):
        from_case(case, *settings).run(out="out", resume=True, walltime=0)
    from_case(case, *settings).run(out="out", resume=True)
    assert_same_bits(saved_psi(here / "out"), saved_psi(here / "unbroken"))
