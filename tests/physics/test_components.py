"""Mixtures, spinors, reservoirs and spin-orbit coupling, against exact and published values."""

import math

import numpy as np
import pytest
from support import (
    TESTS,
    assert_close,
    assert_matches_numpy,
    assert_same_reductions,
    error_against_exact,
    mixture,
    on_numpy,
    relative_error,
    simulate,
    slow_but,
)

import dist2shoc as ds

POINT = ds.Grid([2], [(0, 1)], "periodic")
PAIR, SPIN1 = ["up", "down"], ["plus", "zero", "minus"]
TOTAL = "(abs(up)^2 + abs(down)^2)"


def test_manakov_soliton():
    shape = "sech(x - t / 2) * exp(1j * (x / 2 + 0.375 * t))"
    equation = ds.Equation(0.5, components=PAIR, interaction=f"-{TOTAL}^2 / 2")
    exact = {"up": f"0.6 * {shape}", "down": f"0.8j * {shape}"}
    assert error_against_exact(ds.Grid([257], [(-16, 16)]), equation, exact, 1, backend="numpy") < 1e-4


def test_dark_bright_soliton():
    width = math.sqrt(0.5)
    speed = width * math.tan(math.pi / 6)
    z = f"{width} * (x - {speed} * t)"
    exact = {
        "up": f"exp(-1j * t) * (cos(pi / 6) * tanh({z}) + 0.5j)",
        "down": f"exp(-1j * t) * 0.5 * sech({z}) * exp(1j * ({speed} * x + {(width**2 - speed**2) / 2} * t))",
    }
    equation = ds.Equation(0.5, components=PAIR, interaction=f"{TOTAL}^2 / 2")
    assert error_against_exact(ds.Grid([241], [(-20, 20)], "neumann"), equation, exact, 1, backend="numpy") < 2e-5


def test_rabi_oscillation(caplog):
    energy = f"{TOTAL}^2 / 2 + 2 * real(conj(up) * down) + 0.75 * (abs(up)^2 - abs(down)^2)"
    equation = ds.Equation(0.5, potential="x^2 / 2", components=PAIR, interaction=energy)
    found = on_numpy(ds.Grid([65], [(-8, 8)]), equation, {"up": "gaussian(x)", "down": 0}).run(1).observables()
    assert found["norm_down"] / found["norm"] == pytest.approx(0.57636595698, abs=1e-6)
    assert found["norm_up"] + found["norm_down"] == pytest.approx(found["norm"]) and not caplog.text


def test_pulse_of_a_coupling_is_resolved():
    equation = ds.Equation(0, components=PAIR, interaction="1000 * pi * (abs(t - 0.4) < 5e-4) * real(conj(up) * down)")
    assert_close(on_numpy(POINT, equation, {"up": 1, "down": 0}).run(1).psi[:, 0], np.array([0, -1j]), 1e-3)


def frequencies(simulation, dt, steps, count, signal):
    """Return `count` frequencies of `signal(psi)`, sampled every ten steps, by Prony's method."""
    values = [signal(simulation.run(n * 10 * dt, dt=dt).psi) for n in range(1, steps)]
    rows = np.lib.stride_tricks.sliding_window_view(np.array(values), count + 1)
    roots = np.roots([1, *-np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0][::-1]])
    return np.sort(-np.angle(roots) / (10 * dt))


def test_sound_in_a_mixture():
    energy = "abs(up)^4 / 2 + 0.6 * abs(up)^2 * abs(down)^2 + 0.75 * abs(down)^4"
    equation = ds.Equation({"up": 0.5, "down": 0.25}, components=PAIR, interaction=energy)
    grid = ds.Grid([16], [(0, 2 * math.pi)], "periodic")
    simulation = on_numpy(grid, equation, {"up": "1 + 1e-5 * cos(x)", "down": "sqrt(0.5)"}, order=8)
    found = frequencies(simulation, 0.03, 14, 4, lambda psi: abs(psi[0]) ** 2 @ np.cos(grid.coordinates(0)))
    assert found[2:] == pytest.approx([0.58201038, 1.16136296], abs=1e-5)


def test_raman_bands():
    energy = "real(conj(up) * down) + 0.2 * (abs(up)^2 - abs(down)^2)"
    equation = ds.Equation(0.5, components=PAIR, interaction=energy, spin_orbit={"x": [[1, 0], [0, -1]]})
    grid = ds.Grid([16], [(0, 2 * math.pi)], "periodic")
    simulation = on_numpy(grid, equation, {"up": "exp(1j * x)", "down": 0}, order=8)
    assert simulation.observables()["energy"] / (2 * math.pi) == pytest.approx(1.7, abs=1e-5)
    assert frequencies(simulation, 0.02, 8, 2, lambda psi: psi[0, 0]) == pytest.approx([-0.8, 1.8], abs=1e-5)


@pytest.mark.parametrize("order", [4, 6, 8])
def test_spin_orbit_has_the_schemes_order_and_is_hermitian_at_walls(order):
    rashba = {"x": [[0, 1], [1, 0]], "y": [[0, "-1j"], ["1j", 0]]}
    equation, errors = ds.Equation(0.5, components=PAIR, spin_orbit=rashba), []
    wave = f"exp(1j * (x + y - {1 + math.sqrt(2)} * t))"
    for points in (12, 18):
        grid, exact = (
            ds.Grid([points] * 2, [(0, 2 * math.pi)] * 2, "periodic"),
            {"up": wave, "down": f"{wave} * sqrt(1j)"},
        )
        errors.append(error_against_exact(grid, equation, exact, 0.004, 0.002, order=order, backend="numpy"))
    assert math.log(errors[0] / errors[1], 1.5) == pytest.approx(order, abs=0.2)
    walled = on_numpy(ds.Grid([9, 9], [(0, 4)] * 2), equation, "noise(x, y) * (x % 4 > 0) * (y % 4 > 0)", order=order)
    assert np.ptp(walled.run(0.003, dt=0.001).history["norm"]) < 1e-10


def test_spin_mixing():
    equation = ds.Equation(0.5, components=SPIN1, interaction="spin1(plus, zero, minus, c0=1, c1=1, q=0.5)")
    for end, expected in ((2, 0.2366854532), (3.4611940647, 0.5)):
        simulation = on_numpy(POINT, equation, np.sqrt([[0.35] * 2, [0.5] * 2, [0.15] * 2])).run(end)
        assert simulation.observables()["norm_zero"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_polaritons_settle(caplog):
    equation = ds.Equation(
        {"psi": 0.5, "r": 0},
        {"psi": -1},
        components=["psi", "r"],
        source={"psi": "(-0.5j * r + (r - 1) / 2) * psi", "r": "4 - (2 + abs(psi)^2) * r"},
    )
    simulation = on_numpy(POINT, equation, {"psi": 0.01, "r": 0}).run(50)
    before, time = simulation.psi[:, 0], simulation.time
    assert (abs(before[0]) ** 2, before[1]) == pytest.approx((2, 1), rel=1e-4)
    turn = np.angle(before[0] / simulation.run(51).psi[0, 0]) / (simulation.time - time)
    assert turn == pytest.approx(2.5, rel=1e-4) and not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_component", "spin1", "spin2"])
def test_converges_to_pygpe_at_fourth_order(name):
    data = np.load(TESTS / "data" / f"pygpe_{name}.npz")
    names, potential = list("abcde"[: len(data["initial"])]), str(data["potential_formula"])
    if "g" in data:
        (first, cross), (_, second) = data["g"]
        energy = f"{first} / 2 * abs(a)^4 + {cross} * abs(a)^2 * abs(b)^2 + {second} / 2 * abs(b)^4"
        potential = {key: f"{potential} + {offset}" for key, offset in zip(names, data["offset"], strict=True)}
    else:
        couplings = [f"{key}={data[key]}" for key in ("c0", "c1", "c2", "p", "q") if key in data]
        energy = f"{name}({', '.join(names + couplings)})"
    equation, errors = ds.Equation(0.5, potential=potential, components=names, interaction=energy), []
    for every in (1, 2):
        grid = ds.Grid([48 * every] * 2, data["bounds"].tolist(), "periodic")
        simulation = simulate(grid, equation, dict(zip(names, map(str, data["initial_formulas"]), strict=True)))
        errors.append(abs(simulation.run(1, dt=0.002).psi[:, ::every, ::every] - data["final"]).max())
    assert errors[0] < 3e-4 and errors[0] / errors[1] == pytest.approx(16, rel=0.1)


# ---- Ground states ----


@pytest.mark.parametrize(("c0", "c1", "energy"), [(885, -4.1, 36.1364582), (241, 7.5, 15.2485351)])
@pytest.mark.slow
def test_spin1_ground_states(c0, c1, energy):
    interaction = f"spin1(plus, zero, minus, c0={c0}, c1={c1})"
    equation = ds.Equation(0.5, potential="x^2 / 2", components=SPIN1, interaction=interaction)
    psi = {name: f"{weight} * gaussian(x, width=4)" for name, weight in zip(SPIN1, (1, 0.9, 0.5), strict=True)}
    found = simulate(ds.Grid([513], [(-16, 16)]), equation, psi).relax(norm=1, tolerance=1e-6)
    assert found["energy"] == pytest.approx(energy, abs=2e-6)


@pytest.mark.slow
def test_norms_of_each_component_are_fixed():
    equation = ds.Equation(0.5, potential={"up": "x^2 / 2", "down": "2 * (x - 1)^2"}, components=PAIR)
    problem = ds.Grid([65], [(-6, 6)]), equation, "gaussian(x, width=2)"
    found = on_numpy(*problem, order=8).relax(norm={"up": 1, "down": 3})
    assert [found[key] for key in ("norm_up", "norm_down", "mean_x_down", "energy")] == pytest.approx(
        [1, 3, 1, 3.5], 1e-5
    )
    free = on_numpy(*problem, order=8).relax(norm=4)
    assert (free["norm_up"], free["energy"]) == pytest.approx((4, 2), 1e-5)


@pytest.mark.parametrize("magnetization", [0, 0.3, -2])
def test_magnetization_is_fixed(magnetization):
    """In a uniform polar gas the rest of the spin is free, and goes."""
    equation = ds.Equation(0.5, components=SPIN1, interaction="spin1(plus, zero, minus, c0=3, c1=1)")
    found = on_numpy(POINT, equation, {"plus": 1, "zero": 0.3, "minus": 0.7}).relax(norm=2, magnetization=magnetization)
    assert (found["norm"], found["norm_plus"] - found["norm_minus"]) == pytest.approx((2, magnetization), abs=1e-12)
    assert found["energy"] == pytest.approx(6 + magnetization**2 / 2, abs=1e-7)


# ---- Equivalence ----


@pytest.mark.parametrize(
    "problem",
    slow_but(
        [
            ((9, 35), ["dirichlet", "periodic"], {}),
            ((9, 7, 13), ["neumann", "laplacian-zero", "msd"], {}),
            ((11, 19), ["periodic", "dirichlet"], {"order": 6}),
            ((37,), "laplacian-zero", {"scheme": "2shoc-multi"}),
        ],
        ((9, 35), ["dirichlet", "periodic"], {}),
    ),
    ids=str,
)
def test_matches_numpy(compiled, problem):
    shape, boundary, options = problem
    assert_same_reductions(*assert_matches_numpy(compiled, shape, boundary, build=mixture, **options))


@pytest.mark.parametrize(
    ("terms", "psi", "search", "message"),
    [
        ({"components": ["up", "x"]}, 1, None, "'x' is reserved"),
        ({"s": {"upp": 1}}, 1, None, "equation.s: unknown key or component 'upp'"),
        ({}, {"up": 1}, None, "a value for each of: up, down"),
        ({"interaction": "abs(psi)^4"}, 1, None, "unknown name 'psi'"),
        ({"interaction": "conj(up) * down"}, 1, None, "must be real"),
        ({"spin_orbit": {"x": [[0, 1], [-1, 0]]}}, 1, None, "Hermitian"),
        ({"spin_orbit": {"x": [[1]]}}, 1, None, "a row for each"),
        ({"spin_orbit": {"y": [[1, 0], [0, 1]]}}, 1, None, "the grid is 1-D"),
        ({}, 1, {"norm": 1, "magnetization": 0.6}, "at most 0.5"),
        ({}, {"up": 1, "down": 0}, {"norm": {"up": 1, "down": 1}}, "down with a norm of 0"),
        ({}, {"up": 1, "down": 0}, {"magnetization": 0}, "lacks the components"),
        ({"a": {"up": 1, "down": 0}}, 1, {}, "a > 0"),
    ],
    ids=str,
)
def test_refusals(terms, psi, search, message):
    with pytest.raises(ds.InputError, match=message):
        simulation = on_numpy(POINT, ds.Equation(**{"components": PAIR} | terms), psi)
        simulation.run(0) if search is None else simulation.relax(**search)


def test_search_keeps_the_equations_terms_where_its_tables_have_none():
    equation = ds.Equation(0.5, {"down": -2}, {"up": "x^2 / 2", "down": "2 * x^2"}, components=PAIR)
    search = {"norm": {"up": 1, "down": 1}, "potential": {"up": "(x - 1)^2 / 2"}, "s": {"up": -1}}
    whole = search | {"potential": search["potential"] | {"down": "2 * x^2"}, "s": {"up": -1, "down": -2}}
    partly, wholly = (on_numpy(ds.Grid([33], [(-6, 6)]), equation, "gaussian(x)").relax(**s) for s in (search, whole))
    assert partly == wholly and partly["mean_x_up"] == pytest.approx(1, 1e-3)


def test_magnetization_needs_the_spinors_order():
    equation = ds.Equation(
        0.5, components=["zero", "plus", "minus"], interaction="spin1(plus, zero, minus, c0=1, c1=1)"
    )
    with pytest.raises(ds.InputError, match="List them alike"):
        on_numpy(POINT, equation, 1).relax(magnetization=0)


def test_hard_wall_needs_a_where_spin_orbit_moves_psi():
    with pytest.raises(ds.InputError, match="hard wall"):
        on_numpy(
            ds.Grid([8], [(0, 8)], "periodic"), ds.Equation(0, potential="inf * (x > 5)", spin_orbit={"x": [[1]]}), 1
        )


@pytest.mark.parametrize(("down", "coupling"), [("1e-3 * gaussian(x)", 0), (0, 1e-3)])
@pytest.mark.slow
def test_weak_component_is_as_accurate_as_a_strong_one(down, coupling):
    energy = f"{coupling} * real(conj(up) * down)"
    equation = ds.Equation(0.5, potential={"down": 40}, components=PAIR, interaction=energy)
    problem = ds.Grid([32], [(-8, 8)], "periodic"), equation, {"up": "gaussian(x)", "down": down}
    ours, fine = on_numpy(*problem).run(1), on_numpy(*problem).run(1, dt=0.001)
    assert relative_error(ours.psi[1], fine.psi[1]) < 2e-3 and ours.step < 1000


def test_seed_of_noise_costs_no_steps_and_no_warning(caplog):
    equation = ds.Equation(0.5, components=PAIR, interaction=f"{TOTAL}^2 / 2")
    problems = (
        (ds.Grid([64], [(0, 16)], "periodic"), equation, {"up": 1, "down": down}) for down in ("1e-3 * noise(x)", 0)
    )
    assert len({on_numpy(*problem).run(1).step for problem in problems}) == 1 and not caplog.text
