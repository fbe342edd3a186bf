"""The search itself: its iterations, the symmetries that it keeps, saddles, and search = "lowest"."""

import gc
import math
import shutil

import numpy as np
import pytest
from support import (
    BOUNDARIES,
    TESTS,
    assert_close,
    assert_same_bits,
    from_case,
    on_numpy,
    saved_psi,
    simulate,
    slow_but,
    stored_case,
    write_case,
)

import dist2shoc as ds
from dist2shoc.backends.multigrid import GhostedArray
from dist2shoc.examples import example_text

LINE_TRAP, TRAP = "x^2 / 2", "(x^2 + y^2) / 2"
CLOUD = "gaussian(x, y, width=1.5)"


def box(*shape, boundary="dirichlet"):
    return ds.Grid(shape, [(-8, 8)] * len(shape), boundary)


def warning_names(simulation):
    return [warning.name for warning in simulation.warnings]


# ---- Symmetries that the grid has only nearly ----


@pytest.mark.parametrize("scheme", ["2shoc", "split-step"])
@pytest.mark.parametrize("points", [64, 65])
def test_an_odd_guess_stays_odd_although_it_is_not_0_on_a_periodic_seam(backend, scheme, points):
    grid, equation = box(points, boundary="periodic"), ds.Equation(0.5, 0, LINE_TRAP)
    simulation = simulate(grid, equation, "tanh(x)", scheme=scheme, backend=backend)
    assert simulation.relax(norm=1)["energy"] == pytest.approx(1.5, abs=1e-3)


def test_a_vortex_stays_on_a_periodic_grid():
    grid, psi = box(40, 40, boundary="periodic"), "(x + 1j * y) * gaussian(x, y, width=3)"
    found = on_numpy(grid, ds.Equation(0.5, 0, TRAP), psi, scheme="split-step").relax(norm=1)
    assert (found["energy"], found["angular_momentum_z"]) == pytest.approx((2, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("grid", "psi", "expected"),
    [
        (ds.Grid([100], [(-7, 8.3)]), "x * gaussian(x)", ["symmetry"]),
        (box(48, 48), "(x + 1j * y)^4 * gaussian(x, y, width=1.5)", ["symmetry"]),
        (box(48, 48), "gaussian(x - 1, y) * exp(2j * x)", []),
        (box(48, 48), "gaussian(x, y) * noise(x, y)", []),
    ],
)
def test_a_node_or_a_vortex_that_the_grid_cannot_keep_is_warned_of(grid, psi, expected):
    simulation = on_numpy(grid, ds.Equation(0.5, -5, LINE_TRAP if grid.dim == 1 else TRAP), psi)
    simulation.relax(norm=1)
    assert warning_names(simulation) == expected


def test_lowest_finds_the_deeper_of_two_wells():
    simulation = on_numpy(box(256), ds.Equation(0.5, 2, "(x^2 - 9)^2 / 8 + 0.1 * x"), "gaussian(x - 3)")
    found = simulation.relax(norm=1, search="lowest")
    assert found["mean_x"] < -2.5 and found["energy from the guess"] - found["energy"] == pytest.approx(0.6, abs=0.03)


# ---- Iterations ----


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_iterations_do_not_grow_with_the_grid(boundary):
    equation = ds.Equation(0.5, -100, f"min({LINE_TRAP}, 5)")  # so that the cloud reaches the walls
    coarse, fine = (on_numpy(box(n, boundary=boundary), equation, "1").relax(norm=1)["iterations"] for n in (150, 602))
    assert fine <= min(4 / 3 * coarse, 60)


@pytest.mark.parametrize("shape", slow_but([(75, 90), (301, 38), (30, 27, 41)], (75, 90)), ids=str)
def test_a_cloud_takes_few_iterations_and_is_no_saddle(shape):
    axes = "xyz"[: len(shape)]
    equation = ds.Equation(0.5, -200, f"({' + '.join(f'{axis}^2' for axis in axes)}) / 2")
    simulation = simulate(box(*shape), equation, f"gaussian({', '.join(axes)})")
    assert simulation.relax(norm=1)["iterations"] <= 25
    assert "saddle" not in warning_names(simulation)


@pytest.mark.parametrize("height", [1e8, 1e30, 1e300])
def test_a_huge_potential_takes_few_iterations(height):
    def relaxed(v):
        equation = ds.Equation(0.5, -10, f"where(abs(x) < 4, 0, {v})")
        return on_numpy(box(100, boundary="periodic"), equation, "tanh(x)", scheme="cd").relax(norm=1)

    found = relaxed(height)
    assert found["iterations"] < 40 and found["energy"] == pytest.approx(relaxed("inf")["energy"], rel=1e-6)


def test_every_term_and_wall_matches_numpy(compiled):
    grid = ds.Grid((11, 9, 21), [(-3, 3)] * 3, ("periodic", "msd", "laplacian-zero"))
    potential = {"up": "where(x^2 + y^2 + z^2 < 0.8, inf, z^2)", "down": "where(abs(x) < 1 and abs(y) < 1, 1e12, z^2)"}
    equation = ds.Equation(
        0.5, -2, potential, components=["up", "down"], interaction="abs(up * down)^2 + real(conj(up) * down)"
    )
    guess = {"up": "1 + 0.1j * x", "down": "-exp(0.1 * y)"}
    ours, oracle = (simulate(grid, equation, guess, backend=name) for name in (compiled, "numpy"))
    assert ours.relax(norm=5, tolerance=1e-2)["iterations"] == oracle.relax(norm=5, tolerance=1e-2)["iterations"]
    assert_close(ours.psi, oracle.psi, 1e-10)


def test_the_preconditioners_memory_is_free_for_the_evolution():
    """It must not wait for Python to collect cycles."""
    simulation = simulate(box(40, 41, boundary="periodic"), ds.Equation(0.5, -10, TRAP), CLOUD)
    gc.collect()
    gc.disable()
    try:
        simulation.relax(norm=1)
        assert not [each for each in gc.get_objects() if type(each) is GhostedArray]
    finally:
        gc.enable()


# ---- Symmetries. Without interaction each state is an oscillator's, or a plane wave. ----


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    ("grid", "guess"),
    [
        (box(402), "x * gaussian(x, width=2)"),
        (box(513), "exp(0.7j) * x * gaussian(x, width=2)"),
        (box(402, boundary="periodic"), "x * gaussian(x, width=1.2)"),
        (ds.Grid([401], [(-9, 11)]), "x * gaussian(x, width=1.2)"),
    ],
    ids=["even", "odd", "periodic", "off-centre"],
)
def test_an_odd_guess_gives_the_odd_state(grid, guess, precision):
    simulation = on_numpy(grid, ds.Equation(0.5, 0, LINE_TRAP), guess, precision=precision)
    assert simulation.relax(norm=1)["energy"] == pytest.approx(1.5, rel=1e-5)
    assert warning_names(simulation) == ["saddle"]


@pytest.mark.parametrize("points", [80, 81])
@pytest.mark.parametrize(
    ("guess", "energy"),
    [("exp(0.3j) * (x + 1j * y)", 2), ("(x - 1j * y)^2", 3), ("x - y", 2), ("x * y", 3), ("x^2 - y^2", 3)],
)
def test_vortices_and_nodal_lines_stay(points, guess, energy):
    simulation = simulate(box(points, points), ds.Equation(0.5, 0, TRAP), f"({guess}) * {CLOUD}")
    assert simulation.relax(norm=1)["energy"] == pytest.approx(energy, rel=3e-4)


def test_a_vortex_line_stays_on_every_back_end(backend):
    grid = ds.Grid((7, 30, 30), [(0, 2), (-6, 6), (-6, 6)], ("periodic", "dirichlet", "dirichlet"))
    simulation = simulate(
        grid, ds.Equation(0.5, 0, "(y^2 + z^2) / 2"), "(y + 1j * z) * gaussian(y, z, width=1.3)", backend=backend
    )
    assert simulation.relax(norm=1, tolerance=1e-7)["energy"] == pytest.approx(2, rel=2e-3)


@pytest.mark.parametrize(("wave", "k"), [("cos(x)", 1), ("sin(2 * x)", 2), ("cos(4 * x)", 4), ("exp(2j * x)", 2)])
def test_waves_round_a_ring_stay(wave, k):
    ring = ds.Grid([160], [(0, 2 * math.pi)], "periodic")
    simulation = on_numpy(ring, ds.Equation(1, 0), f"{wave} * (1 + 0.2 * cos({2 * k} * x))")
    assert simulation.relax(norm=1)["energy"] == pytest.approx(k**2, rel=1e-5)


def test_a_bright_stripe_stays_uniform_along_itself():
    """The soliton of norm N per length has E = -N^2 / 24 per particle. In two dimensions it is unstable."""
    grid = ds.Grid((161, 23), [(-16, 16), (0, 10)], ("dirichlet", "periodic"))
    simulation = simulate(grid, ds.Equation(0.5, 1), "gaussian(x)")
    assert simulation.relax(norm=20)["energy"] == pytest.approx(-20 / 6, rel=1e-4)
    assert warning_names(simulation) == ["saddle"]


@pytest.mark.parametrize("flaw", ["1e-3 * x^3", "1e-6 * x", "where(abs(x - 3) < 0.03, 1, 0)"])
def test_a_symmetry_that_the_equation_lacks_is_not_kept(flaw):
    """The last flaw is one point wide, and so escapes the samples."""
    simulation = on_numpy(box(401), ds.Equation(0.5, 0, f"{LINE_TRAP} + {flaw}"), "x * gaussian(x, width=1.5)")
    assert simulation.relax(norm=1)["energy"] == pytest.approx(0.5, rel=1e-4)
    assert warning_names(simulation) == []


# ---- Saddles ----


def test_the_mixed_state_of_an_immiscible_pair_is_a_saddle():
    warned, silent = stored_case("saddle_mixture"), stored_case("saddle_mixture", 'checks.ignore=["saddle"]')
    assert warned.relax()["energy"] == pytest.approx(6.36451, rel=1e-5)
    assert warning_names(warned) == ["saddle"] and 'search = "lowest"' in warned.warnings[0].message
    silent.relax()
    assert_same_bits(warned.psi, silent.psi)


@pytest.mark.parametrize(("rotation", "warnings"), [(0.1, ["saddle"]), (0.45, [])])
def test_a_central_vortex_is_a_minimum_only_under_rotation(rotation, warnings):
    simulation = simulate(box(72, 72), ds.Equation(0.5, -100, TRAP, rotation), f"(x + 1j * y) * {CLOUD}")
    simulation.relax(norm=1)
    assert warning_names(simulation) == warnings


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_soliton_that_is_free_to_move_is_no_saddle(precision):
    simulation = on_numpy(ds.Grid([300], [(-30, 30)]), ds.Equation(0.5, 1), "gaussian(x - 3.03)", precision=precision)
    found = simulation.relax(norm=2)
    assert found["energy"] == pytest.approx(-1 / 3, rel=1e-4) and found["mean_x"] == pytest.approx(3.03, abs=0.01)
    assert warning_names(simulation) == []


@pytest.mark.parametrize("boundary", ["laplacian-zero", "msd"])
@pytest.mark.parametrize("guess", ["1", "(1 + 0.2 * sin(3 * x + 1)) * exp(0.1j * x)"])
def test_a_background_on_evolving_walls_becomes_stationary_with_no_warning(boundary, guess):
    simulation = on_numpy(box(81, boundary=boundary), ds.Equation(0.5, -10, "5 * gaussian(x - 1)"), guess)
    found = simulation.relax(norm=1)
    assert found["iterations"] < 250 and "saddle" not in warning_names(simulation)
    before = simulation.psi.copy()
    assert_close(simulation.run(0.1, dt=0.002).psi, before * np.exp(-0.1j * found["chemical_potential"]), 1e-9)


@pytest.mark.parametrize(("c1", "warnings"), [(-2, ["saddle"]), (-0.2, ["saddle"]), (2, [])])
def test_the_polar_state_is_a_saddle_only_if_the_gas_is_ferromagnetic(c1, warnings):
    equation = ds.Equation(0.5, 0, LINE_TRAP, components=["p", "o", "m"], interaction=f"spin1(p, o, m, c0=50, c1={c1})")
    simulation = on_numpy(box(129), equation, {"p": 0, "o": "gaussian(x, width=2)", "m": 0})
    assert simulation.relax(norm=1, magnetization=0)["norm_o"] == pytest.approx(1, abs=1e-12)
    assert warning_names(simulation) == warnings


def test_a_state_that_is_not_stationary_is_not_called_a_saddle():
    simulation = on_numpy(box(101), ds.Equation(0.5, -10, LINE_TRAP), "gaussian(x - 1)")
    simulation.relax(tolerance=10)
    assert warning_names(simulation) == ["residual"]


def test_a_black_soliton_between_mirrors_is_a_saddle():
    """It is real and has no symmetry, and only a change of its phase lowers the energy."""
    simulation = on_numpy(ds.Grid([400], [(-30, 30)], "neumann"), ds.Equation(0.5, -1), "tanh(x - 4.1)")
    simulation.relax(tolerance=1e-6)
    assert warning_names(simulation) == ["saddle"]


def test_a_cloud_in_the_higher_of_two_wells_is_a_saddle():
    wells = ds.Equation(0.5, 0, "where(abs(x) < 1, inf, 2 * (abs(x) - 4.5)^2 + 0.3 * (x > 0))")
    nearest, lowest = (on_numpy(box(321), wells, "(x > 1) * gaussian(x - 4.5)") for _ in range(2))
    nearest.relax(norm=1)
    assert nearest.observables()["mean_x"] < 0 or warning_names(nearest) == ["saddle"]
    assert lowest.relax(norm=1, search="lowest")["energy"] == pytest.approx(1, rel=1e-5)


# ---- The lowest state ----


def test_lowest_separates_the_mixture_and_lists_its_energies(capsys):
    simulation = stored_case("saddle_mixture", progress="lines")
    found = simulation.relax(search="lowest")
    assert (found["energy"], found["chemical_potential"]) == pytest.approx((5.94673, 8.68670), rel=3e-4)
    assert found["energy from the guess"] == pytest.approx(6.36451, rel=1e-5)
    assert "saddle" not in warning_names(simulation)
    assert "from the guess: energy 6.3645" in "".join(capsys.readouterr())


@pytest.mark.parametrize("sense", slow_but([1, -1], 1))
def test_lowest_finds_the_number_of_vortices(sense):
    simulation = stored_case("rotating_local_minimum", f"equation.rotation={0.6 * sense}")
    found = simulation.relax(search="lowest")
    assert (found["energy"], found["energy from the guess"]) == pytest.approx((3.75173, 3.79304), rel=1e-4)
    assert simulation.vortices().charges.tolist() == [sense] * 2


@pytest.mark.slow
def test_lowest_finds_stripes_from_a_plain_guess(here):
    case = write_case(here, example_text("spin-orbit-stripes"))
    plain = from_case(case, 'initial.psi="gaussian(x, width=3)"').relax(search="lowest")
    assert plain["energy"] <= from_case(case).relax()["energy"] + 1e-8
    assert plain["energy from stripes along x"] == pytest.approx(plain["energy"], rel=1e-3)


def test_lowest_keeps_a_plain_ground_state_as_it_is():
    nearest, lowest = (on_numpy(box(101), ds.Equation(0.5, -10, LINE_TRAP), "gaussian(x)") for _ in range(2))
    nearest.relax(norm=1)
    lowest.relax(norm=1, search="lowest")
    assert_close(lowest.psi, nearest.psi, 1e-9)


@pytest.mark.parametrize("noise_finds_it", [True, False], ids=["by a start", "by the last test"])
def test_lowest_leaves_the_symmetric_state_of_an_attractive_double_well(monkeypatch, noise_finds_it):
    if not noise_finds_it:
        monkeypatch.setattr("dist2shoc.physics.ground_state.lowest.CLEARLY_LOWER", math.inf)
    wells = ds.Equation(0.5, 1, "x^2 / 2 + 6 * gaussian(x, width=0.5)")
    one_sided, lowest = on_numpy(box(201), wells, "gaussian(x - 2)"), on_numpy(box(201), wells, "gaussian(x, width=2)")
    found = lowest.relax(norm=1, search="lowest")
    assert found["energy"] == pytest.approx(one_sided.relax(norm=1)["energy"], rel=1e-10)
    assert found["energy"] < found["energy from the guess"] - 0.01 and warning_names(lowest) == []


def test_an_unknown_search_is_refused():
    with pytest.raises(ds.InputError, match=r"ground_state\.search.*lowest"):
        ds.GroundState(search="lowets")


# ---- Resuming ----


@pytest.mark.parametrize("release", [1, 2])
def test_a_search_of_an_earlier_release_resumes(here, release):
    shutil.copytree(TESTS / "data" / f"search_{release}", "old")
    resumed = from_case("old/case.toml", backend="numpy").run(out="old", resume=True)
    assert_close(resumed.psi, from_case("old/case.toml", backend="numpy").run().psi, 1e-9)
    assert_close(resumed.psi, -resumed.psi[::-1])


@pytest.mark.parametrize(
    "settings",
    [(), ('ground_state.search="lowest"',), ('ground_state.search="lowest"', 'solver.scheme="split-step"')],
    ids=["nearest", "lowest", "split-step"],
)
def test_a_search_resumes_from_any_iteration_to_the_same_bits(here, settings):
    def simulation(*more):
        ring = 'grid.boundary="periodic"', "grid.shape=[40]"
        return from_case(TESTS / "data" / "search_2" / "case.toml", *ring, *settings, *more, backend="numpy")

    iterations = simulation().relax()["iterations"]
    simulation().run(out="unbroken")
    for stop in np.unique(np.linspace(1, iterations - 1, 9).astype(int)):
        with pytest.raises(ds.NotConverged, match=f"after {stop} iterations"):
            simulation(f"ground_state.max_iterations={stop}").run(out="out", resume=True)
    simulation().run(out="out", resume=True)
    assert_same_bits(saved_psi(here / "out"), saved_psi(here / "unbroken"))
