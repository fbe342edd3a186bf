"""A box that is too small gets a warning, and one that a gas fills on purpose gets none."""

import math

import numpy as np
import pytest
from support import on_numpy, simulate, slow_but

import dist2shoc as ds

RING = ds.Grid([96], [(-2 * math.pi, 2 * math.pi)], "periodic")
WELL = ds.Grid([97], [(-6, 6)])
OPEN_ENDS = ds.Grid([97], [(-6, 6)], "neumann")
GROUND_STATE = ds.GroundState(norm=1, tolerance=1e-5)


def names(simulation):
    return [warning.name for warning in simulation.warnings]


@pytest.mark.parametrize(("half", "expected"), [(0.5, ["box"]), (3, [])])
def test_a_pulse_that_outgrows_its_periodic_window(half, expected):
    """Its exact rms width is 0.41879."""
    grid = ds.Grid([round(1024 * half)], [(-half, half)], "periodic")
    simulation = on_numpy(grid, ds.Equation(11.83e-3 / 2), "gaussian(x, width=0.03)", scheme="split-step").run(1.5)
    assert names(simulation) == expected
    assert (simulation.observables()["rms_x"] == pytest.approx(0.41879, rel=1e-4)) != bool(expected)


@pytest.mark.parametrize(("scheme", "s"), [("2shoc", 0), ("split-step", 0), ("split-step", 0.01)])
def test_a_packet_that_goes_once_round_is_seen_though_it_is_back_in_the_middle(scheme, s):
    grid = ds.Grid([512], [(-20, 20)], "periodic")
    simulation = simulate(grid, ds.Equation(0.5, s), "gaussian(x, width=2) * exp(4j * x)", scheme=scheme).run(10)
    assert abs(simulation.observables()["mean_x"]) < 0.1
    assert "box" in names(simulation)


@pytest.mark.parametrize(("half", "expected"), [(10, ["box"]), (20, [])])
def test_a_trapped_cloud_that_the_walls_squeeze(half, expected):
    """A Fourier solution in a wide box has a chemical potential of 85.8575."""
    simulation = simulate(
        ds.Grid([12 * half + 1], [(-half, half)]), ds.Equation(0.5, -1500, "x^2 / 2"), "gaussian(x / 3)"
    )
    found = simulation.relax(norm=1)["chemical_potential"]
    assert names(simulation)[-1:] == expected
    assert (found == pytest.approx(85.8575, rel=1e-5)) != bool(expected)


@pytest.mark.slow
def test_a_droplet_that_only_the_walls_hold():
    """Petrov's least norm for a droplet is 18.65."""
    equation = ds.Equation(0.5, interaction="-3 / 2 * abs(psi)^4 + abs(psi)^5")
    simulation = on_numpy(ds.Grid([17] * 3, [(-8, 8)] * 3), equation, "gaussian(x, y, z, width=2)")
    simulation.relax(norm=15, tolerance=1e-4)
    (warning,) = simulation.warnings
    assert warning.name == "box" and "all that holds it together" in warning.message


def test_the_trap_of_the_search_counts_and_not_that_of_the_run():
    released = ds.GroundState(norm=1, potential="x^2 / 2", tolerance=1e-4)
    assert names(on_numpy(WELL, ds.Equation(0.5, -300), "gaussian(x)", ground_state=released).run(0)) == ["box"]


TOO_SMALL = {
    "a cut Gaussian": (WELL, ds.Equation(0.5), "gaussian(x, width=4)", None),
    "cut by a seam": (RING, ds.Equation(0.5), "gaussian(x - 4, width=1.5)", None),
    "cut, from an array": (OPEN_ENDS, ds.Equation(0.5), np.exp(-(np.linspace(-6, 6, 97) ** 2) / 18), None),
    "a trap on a ring": (RING, ds.Equation(0.5, -300, "x^2 / 2"), 1, GROUND_STATE),
    "a trap with a lattice": (WELL, ds.Equation(0.5, -300, "x^2 / 2 + 3 * sin(2 * x)^2"), 1, GROUND_STATE),
    "a wall in a lattice's valley": (
        ds.Grid([81], [(-5, 5)]),
        ds.Equation(0.5, -100, "x^2 / 8 + 5 * cos(x)^2"),
        1,
        GROUND_STATE,
    ),
    "a trap as an array": (WELL, ds.Equation(0.5, -300, WELL.coordinates(0) ** 2 / 2), 1, GROUND_STATE),
    "a shallow well": (WELL, ds.Equation(0.5, 0, "-0.25 * sech(x)^2"), "gaussian(x)", GROUND_STATE),
    "a wide soliton": (RING, ds.Equation(0.5, 0.6), "gaussian(x)", GROUND_STATE),
}
FILLED = {
    "a uniform gas": (RING, ds.Equation(0.5, -1), "1 + 0.3 * gaussian(x)", None),
    "a packet on a ring": (RING, ds.Equation(0.5), "exp(8 * cos(x / 2) + 2j * x)", None),
    "a standing wave": (RING, ds.Equation(0.5), np.sin(RING.coordinates(0) + 0.05), None),
    "a dark soliton": (WELL, ds.Equation(0.5, -1), "tanh(x)", None),
    "a well's first mode": (WELL, ds.Equation(0.5), "cos(pi * x / 12)", None),
    "a state shaped for its well": (WELL, ds.Equation(0.5), "cos(pi * x / 12)^2", None),
    "a tilted well": (WELL, ds.Equation(0.5, -50, "0.01 * x"), 1, GROUND_STATE),
    "a repulsive gas in a well": (WELL, ds.Equation(0.5, -20), "gaussian(x)", GROUND_STATE),
    "an attractive gas in a well": (WELL, ds.Equation(0.5, 0.1), 1, GROUND_STATE),
    "hard walls in a trap": (WELL, ds.Equation(0.5, -30, "where(abs(x) > 2, inf, x^2 / 2)"), 1, GROUND_STATE),
    "a lattice": (RING, ds.Equation(0.5, -5, "8 * cos(x)^2"), "gaussian(x, width=3)", GROUND_STATE),
    "a lattice between walls": (WELL, ds.Equation(0.5, -20, "3 * cos(pi * x / 2)^2"), 1, GROUND_STATE),
    "an attractive ring": (RING, ds.Equation(0.5, 0.3), "1 + 0.1 * cos(x / 2)", GROUND_STATE),
    "half a trap": (ds.Grid([65], [(0, 8)], "neumann"), ds.Equation(0.5, -9, "x^2 / 2"), "gaussian(x)", GROUND_STATE),
    "a cloud that condenses": (RING, ds.Equation(0.5, -1, "x^2 / 2 - 3", damping=0.3), 0.1, None),
    "a cloud in noise": (WELL, ds.Equation(0.5, -1, "x^2 / 2"), "gaussian(x) + 0.01 * noise(x)", None),
}


@pytest.mark.parametrize("name", [*TOO_SMALL, *FILLED])
def test_only_a_localised_state_that_is_cut_off_gets_a_warning(name):
    *problem, ground_state = (TOO_SMALL | FILLED)[name]
    assert ("box" in names(simulate(*problem, ground_state=ground_state).run(3))) == (name in TOO_SMALL)


@pytest.mark.parametrize("strength", slow_but([0, 3], 0))
def test_an_absorbing_edge_cures_it(strength):
    equation = ds.Equation(0.5, potential=f"-{strength}j * (1 + tanh(abs(x) - 12))")
    simulation = simulate(ds.Grid([321], [(-16, 16)]), equation, "gaussian(x, width=1.5) * exp(3j * x)").run(8)
    assert ("box" in names(simulation)) != bool(strength)


def test_many_short_runs_add_up_as_one_long_one():
    simulation = simulate(ds.Grid([161], [(-10, 10)]), ds.Equation(0.5), "gaussian(x)")
    for end in np.arange(1, 41) / 8:
        simulation.run(end)
    assert names(simulation) == ["box"]


def test_a_warning_returns_when_it_is_no_longer_ignored(here):
    problem = WELL, ds.Equation(0.5, -1), "gaussian(x)"
    assert not simulate(*problem, checks=ds.Checks(ignore="box")).run(4, out="out").warnings
    assert "box" in names(simulate(*problem).run(4.1, out="out", resume=True))


def test_a_cloud_that_is_assigned_later_is_watched():
    simulation = simulate(RING, ds.Equation(0.5, -1), 1).run(0.1)
    simulation.psi = "gaussian(x)"
    assert "box" in names(simulation.run(3))


@pytest.mark.parametrize("points", [400, 512])
def test_a_far_tail_that_jumps_across_a_periodic_seam_is_no_alarm(points):
    grid = ds.Grid([points], [(-20, 20)], "periodic")
    assert names(on_numpy(grid, ds.Equation(0.5), "exp(-(x + 8)^2 / 4 + 3j * x)").run(1)) == []


def test_a_packet_that_wraps_within_one_long_step_is_not_said_to_begin_cut_off():
    grid = ds.Grid([256], [(-10, 10)], "periodic")
    (warning,) = on_numpy(grid, ds.Equation(0.5), "exp(-x^2 / 2 + 10j * x)", scheme="split-step").run(2).warnings
    assert "wraps it round" in warning.message
