"""The grid's estimated error allows for focusing, first derivatives, ground states and loss."""

import math
import re

import pytest
from support import on_numpy, simulate, slow_but
from support.seeded_problems import FAR_OFF, KINDS, NEARLY_RIGHT, SeededProblem

import dist2shoc as ds


def estimate(simulation):
    """Return the error that the grid's warning gives, or 0 if there is none."""
    messages = [warning.message for warning in simulation.warnings if warning.name == "grid"]
    return float(re.search(r"error in \w+ is ([\d.e-]+),", messages[0])[1]) if messages else 0


def third_order_soliton(points, **options):
    """Its exact peak density at the end is 2057.8."""
    dispersion, width = 11.83e-3, 0.025 / math.log(1 + math.sqrt(2))
    psi = f"{3 * math.sqrt(dispersion / 0.11) / width} * sech(x / {width})"
    grid = ds.Grid([points], [(-0.78125, 0.78125)], "periodic")
    return simulate(grid, ds.Equation(dispersion / 2, 0.11), psi, **options).run(0.5)


@pytest.mark.parametrize(
    ("points", "scheme", "error"),
    [
        (1024, "2shoc", 0.07),
        pytest.param(2048, "2shoc", 0, marks=pytest.mark.slow),
        pytest.param(640, "split-step", 0.05, marks=pytest.mark.slow),
        pytest.param(900, "split-step", 0, marks=pytest.mark.slow),
    ],
)
def test_focusing_multiplies_the_error(points, scheme, error):
    simulation = third_order_soliton(points, scheme=scheme)
    assert error / 2 <= estimate(simulation) <= 2 * error
    assert error or simulation.observables()["max_density"] == pytest.approx(2057.8, rel=0.015)


def test_loss_erases_the_error_of_a_pumped_cavity():
    """The exact steady state has a peak density of 0.011449."""
    equation = ds.Equation(0.58, potential="-1 - 0.3j", source="0.1 * gaussian(x)")
    simulation = simulate(ds.Grid([60], [(-12, 12)], "periodic"), equation, 0).run(1000)
    assert simulation.observables()["max_density"] == pytest.approx(0.011449, rel=2e-3)
    assert not simulation.warnings


def test_a_loss_that_renews_nothing_erases_nothing():
    grid, psi = ds.Grid([16], [(0, 2 * math.pi)], "periodic"), "exp(2j * x)"
    errors = [estimate(simulate(grid, ds.Equation(0.5, potential=v), psi).run(20)) for v in (0, "-0.3j")]
    assert errors[0] == errors[1] > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("points", "order", "is_wrong"), [(321, 4, True), (801, 8, False)])
def test_a_first_derivative_moves_a_ground_state(points, order, is_wrong):
    """A Fourier solution has an energy of -29.24779."""
    k = 8.43
    equation = ds.Equation(
        *(0.5, -100, "x^2 / 2"),
        components=["u", "d"],
        interaction=f"99.5 * abs(u)^2 * abs(d)^2 + {k * k / 2} * real(conj(u) * d)",
        spin_orbit={"x": [[k, 0], [0, -k]]},
    )
    psi = {name: f"{size} * gaussian(x, width=3) * exp(-{k}j * x)" for name, size in (("u", 1), ("d", -0.1))}
    simulation = simulate(ds.Grid([points], [(-16, 16)]), equation, psi, order=order)
    energy = simulation.relax(norm=1, tolerance=1e-5)["energy"]
    assert (energy != pytest.approx(-29.24779, rel=1e-5)) == is_wrong == bool(estimate(simulation))


@pytest.mark.parametrize(("k", "is_aliased"), [(1, False), (1 + 2 * math.pi / 0.25, True)])
def test_a_wave_that_falls_between_the_points(k, is_aliased):
    simulation = on_numpy(ds.Grid([65], [(-8, 8)]), ds.Equation(0.5), f"gaussian(x) * exp({k}j * x)").run(0)
    assert ["between the points" in warning.message for warning in simulation.warnings] == [True] * is_aliased


def test_the_error_adds_up_through_resumes(here):
    problem = ds.Grid([16], [(0, 2 * math.pi)], "periodic"), ds.Equation(0.5), "exp(1j * x)"
    found = [len(simulate(*problem).run(end, out="out", resume=True).warnings) for end in (50, 100, 150)]
    assert found == [0, 0, 1]


@pytest.mark.parametrize("seed", slow_but(range(2000, 2000 + 2 * len(KINDS)), *range(2000, 2006)))
def test_a_random_problem_warns_if_and_only_if_it_is_far_off(seed):
    problem = SeededProblem(seed)
    try:
        simulation = problem.simulation().run(problem.physics.end)
    except ds.BlowUp as failure:
        assert "the grid is too coarse" in str(failure)
        return
    error = problem.error(simulation.psi, problem.answer())
    assert error > NEARLY_RIGHT if simulation.warnings else error < FAR_OFF, problem.label
