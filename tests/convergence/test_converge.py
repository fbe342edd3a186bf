"""converge gives honest error bars, or says why it cannot."""

import json
import math

import numpy as np
import pytest
from support import command, on_numpy, simulate, slow_but, write_case
from support.seeded_problems import KINDS, SeededProblem

import dist2shoc as ds
from dist2shoc.convergence import variants
from dist2shoc.convergence.error_bars import observed_order

PACKET = "gaussian(x) * exp(1j * x)"
END = 1.5
EXACT = {"mean_x": END, "rms_x": math.sqrt(END**2 + (1 + END**2) / 2), "kinetic": 0.75 * math.sqrt(math.pi)}


def assert_bars_hold(result, exact):
    for name, value in exact.items():
        found, bar = result.observables[name]
        assert 0.5 <= bar / abs(found - value) <= 5, name


@pytest.mark.parametrize(
    ("dominant", "grid", "settings", "columns"),
    [
        ("grid", ds.Grid([61], [(-12, 12)]), {"tolerance": 1e-6}, EXACT),
        ("box", ds.Grid([161], [(-5, 5)]), {}, ["mean_x", "rms_x"]),
        ("step", ds.Grid([81], [(-12, 12)]), {"dt": 0.075, "order": 8}, ["kinetic"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_finds_what_spoils_a_free_packet(dominant, grid, settings, columns):
    options = {"order": settings["order"]} if "order" in settings else {}
    run_settings = {key: value for key, value in settings.items() if key != "order"}
    result = ds.converge(simulate(grid, ds.Equation(0.5), PACKET, **options), end=END, **run_settings)
    assert (result.status, result.dominant) == ("converged", dominant)
    assert_bars_hold(result, {name: EXACT[name] for name in columns})
    assert f"{dominant} makes the largest error" in str(result)


def test_a_squeezed_ground_state():
    """A Fourier solution in a wide box gives these values."""
    problem = ds.Grid([129], [(-10, 10)]), ds.Equation(0.5, -1500, "x^2 / 2"), "gaussian(x, width=3)"
    result = ds.converge(simulate(*problem, ground_state=ds.GroundState(norm=1)), end=0)
    assert result.dominant == "box"
    assert_bars_hold(result, {"chemical_potential": 85.8575, "rms_x": 5.8611})


@pytest.mark.parametrize(
    ("grid", "psi", "checks"),
    [
        (ds.Grid([49], [(0, 1)]), "sin(pi * x)", None),
        (ds.Grid([48], [(0, 1)], "periodic"), "2 + cos(2 * pi * x)", None),
        (ds.Grid([49], [(0, 1)]), "gaussian(x - 0.5, width=0.1)", ds.Checks(ignore="box")),
    ],
    ids=["well", "ring", "ignored"],
)
def test_a_boundary_that_is_part_of_the_physics_is_left_alone(here, grid, psi, checks):
    result = ds.converge(simulate(grid, ds.Equation(0.5), psi, checks=checks), end=0.02, out="out")
    assert result.psi["box"] == 0 and "left alone" in str(result)
    assert not list((here / "out").glob("wider*"))


def test_only_the_open_face_of_half_a_trap_moves(here):
    problem = ds.Grid([41], [(0, 2.5)], "neumann"), ds.Equation(0.5, 0, "x^2 / 2"), "gaussian(x)"
    result = ds.converge(simulate(*problem, ground_state=ds.GroundState(norm=1)), end=0, out="out")
    assert ds.load("out/wider-box").grid.bounds[0][0] == 0
    assert_bars_hold(result, {"energy": 0.5})


def test_fields_that_are_data_are_interpolated(here):
    grid = ds.Grid([41], [(-8, 8)])
    x = grid.coordinates(0)
    np.save("psi.npy", np.exp(-((x - 1) ** 2) / 2))
    formulas = ds.converge(simulate(grid, ds.Equation(0.5, 0, "x^2 / 2"), "gaussian(x - 1)"), end=2)
    data = ds.converge(simulate(grid, ds.Equation(0.5, 0, x**2 / 2), here / "psi.npy"), end=2)
    assert data.psi["grid"] == pytest.approx(formulas.psi["grid"], rel=0.01)
    assert data.psi["box"] is None and "V is known only within it" in str(data)


def test_a_hopeless_grid_gets_no_error_bar():
    problem = ds.Grid([64], [(-16, 16)], "periodic"), ds.Equation(0.5), "gaussian(x + 8, width=2) * exp(4j * x)"
    result = ds.converge(simulate(*problem), end=4)
    assert result.status == "not converged" and result.psi["grid"] is None
    assert all(error is None for _, error in result.observables.values())


@pytest.mark.slow
def test_chaos_is_named_and_only_what_is_conserved_keeps_its_bar():
    equation = ds.Equation(0.5, 1, "0.3 * cos(x / 4 + 1)")
    result = ds.converge(simulate(ds.Grid([128], [(0, 8 * math.pi)], "periodic"), equation, 1), end=60)
    assert result.status == "chaotic"
    assert result.observables["max_density"].error is None
    assert result.observables["norm"].value == pytest.approx(8 * math.pi, abs=result.observables["norm"].error)


@pytest.mark.parametrize("seed", slow_but(range(3000, 3000 + len(KINDS)), 3000, 3001, 3002))
def test_the_bar_fits_the_true_error_of_a_random_problem(seed):
    problem = SeededProblem(seed)
    simulation = problem.simulation().run(problem.physics.end)
    error, result = problem.error(simulation.psi, problem.answer()), ds.converge(simulation)
    assert 0.5 <= sum(result.psi.values()) / error <= 5 if result.status == "converged" else error > 0.1


@pytest.mark.parametrize("order", [1, 2, 4, 6])
def test_the_observed_order_is_that_of_a_power_law(order):
    assert observed_order(1.001 * (0.75**-order - 1), 1 - 1.5**-order, 0.75, 1.5) == order


@pytest.mark.parametrize("boundary", ["periodic", "dirichlet"])
@pytest.mark.parametrize("points", [3, 8, 9, 100])
def test_other_grids_keep_a_point_at_the_centre_or_none(boundary, points):
    grid = ds.Grid([points], [(-1, 1)], boundary)
    assert variants.scaled_grid(grid, variants.FINER).shape[0] % 2 == points % 2
    assert min(points, 4) <= variants.scaled_grid(grid, variants.COARSER).shape[0] <= points


@pytest.mark.slow
def test_the_command_gives_the_same_on_ranks_and_after_a_stop(here):
    arguments = ["converge", write_case(here), "--set=time.end=0.3", "--json"]
    assert "times as much as the case alone" in command(*arguments, "--dry-run").stdout
    assert not (here / "results").exists()
    alone = json.loads(command(*arguments).stdout)
    folder = here / "results" / "case-converge"
    assert (folder / "convergence.png").stat().st_size and json.loads(
        (folder / "convergence.json").read_text()
    ) == alone
    assert alone["observables"]["energy"]["value"] == ds.load(folder / "case").observables["energy"][-1]
    command(*arguments, "--out=shared", "--walltime=00:00:00", status=75, ranks=2)
    shared = json.loads(command(*arguments, "--out=shared", "--resume", ranks=2).stdout)
    assert shared["observables"] == alone["observables"]
    assert shared["psi"] == pytest.approx(alone["psi"], rel=1e-6)


def test_a_simulation_needs_an_end():
    with pytest.raises(ds.InputError, match=r"time\.end"):
        ds.converge(on_numpy(ds.Grid([8], [(0, 1)]), ds.Equation(), 1))


def test_an_assigned_state_is_the_start():
    simulation = simulate(ds.Grid([65], [(-8, 8)]), ds.Equation(0.5, -20, "x^2 / 2"), "gaussian(x)")
    simulation.relax(norm=1)
    simulation.psi = simulation.psi * np.exp(1j * simulation.coordinates[0])
    assert_bars_hold(ds.converge(simulation, end=1), {"mean_x": math.sin(1)})
    with pytest.raises(ds.InputError, match="cannot be repeated"):
        ds.converge(simulation.run(1))


def test_runs_that_end_at_different_times_are_not_compared(here):
    simulation = simulate(ds.Grid([61], [(-12, 12)]), ds.Equation(0.5), PACKET)
    ds.converge(simulation, end=1, out="out")
    with pytest.raises(ds.InputError, match="out already holds results"):
        ds.converge(simulation, end=1, out="out")
    with pytest.raises(ds.InputError, match=r"time\.end: the runs end at"):
        ds.converge(simulation, end=1.234, out="out", resume=True)


def test_a_box_that_is_too_small_and_cannot_be_widened_takes_the_error_bars():
    grid = ds.Grid([33], [(-2.5, 2.5)])
    equation = ds.Equation(0.5, 0, grid.coordinates(0) ** 2 / 2)
    result = ds.converge(simulate(grid, equation, "gaussian(x)", ground_state=ds.GroundState(norm=1)), end=0)
    assert (result.status, result.dominant) == ("not converged", "box")
