"""inf in V, a huge V, and a V that is singular on a wall."""

import math

import numpy as np
import pytest
from scipy.special import jn_zeros
from support import (
    FOURTH_ORDER,
    SCHEMES,
    SHAPES,
    assert_close,
    assert_matches_numpy,
    assert_same_bits,
    assert_same_reductions,
    simulate,
    slow_but,
    stored_case,
    walled,
)

import dist2shoc as ds


@pytest.mark.parametrize("scheme", slow_but(SCHEMES, "2shoc"))
def test_walls_on_the_grid_are_dirichlet_walls_however_thin(scheme):
    psi = "sin(pi * x) * (1 + x * exp(3j * x))"
    options = {"scheme": scheme, "backend": "cpu" if scheme == "2shoc" else "numpy"}
    box = simulate(ds.Grid([33], [(0, 1)]), ds.Equation(0.5, -3), f"{psi} * (0 < x < 1)", **options).run(0.1, dt=1e-4)
    equation = ds.Equation(0.5, -3, "inf * ((x <= 0) | (x == 1))")
    wider = simulate(ds.Grid([65], [(-0.5, 1.5)]), equation, f"{psi} * (x < 1)", **options)
    assert wider.stability_bound() == pytest.approx(box.stability_bound(), rel=0.01)
    inside, beyond = np.split(wider.run(0.1, dt=1e-4).psi[16:], [33])
    assert_close(inside, box.psi)
    assert not beyond.any() and not wider.psi[:17].any()
    assert wider.observables()["energy"] == pytest.approx(box.observables()["energy"], rel=1e-12)


@pytest.mark.parametrize("problem", slow_but([(3, "2shoc"), *((2, s) for s in SCHEMES)], (2, "2shoc")), ids=str)
def test_back_ends_agree(compiled, problem):
    dim, scheme = problem
    ours, oracle = assert_matches_numpy(compiled, SHAPES[dim], build=walled, scheme=scheme)
    assert np.array_equal(ours.psi == 0, oracle.psi == 0) and (ours.psi == 0).any()
    assert_same_reductions(ours, oracle)
    assert ours.stability_bound(1) == pytest.approx(oracle.stability_bound(1), rel=1e-12)


@pytest.mark.parametrize("scheme", FOURTH_ORDER)
def test_norm_is_conserved_under_rotation(scheme):
    equation = ds.Equation(0.5, -1, "where(hypot(x - 0.3, 1.3 * y) < 3, 0, inf)", rotation=0.9)
    simulation = simulate(ds.Grid((21, 17), [(-4, 4)] * 2), equation, "exp(1j * x)", scheme=scheme, backend="numpy")
    norm = simulation.run(0.005, dt=0.0005).history["norm"]
    assert norm[-1] == pytest.approx(norm[0], rel=1e-12)


@pytest.mark.slow
def test_ground_state_of_a_disc_and_its_resumed_run(here, caplog):
    problem = (
        ds.Grid((121, 121), [(-1.2, 1.2)] * 2),
        ds.Equation(0.5, potential="where(hypot(x, y) < 0.993, 0, inf)"),
        1,
    )
    simulation = simulate(*problem, ground_state=ds.GroundState(norm=1)).run(0.002, dt=1e-4)
    assert simulation.observables()["energy"] == pytest.approx(jn_zeros(0, 1)[0] ** 2 / 2, rel=3e-3)
    assert len(simulation.vortices().charges) == 0
    for end in (0.001, 0.002):
        resumed = simulate(*problem, ground_state=ds.GroundState(norm=1)).run(end, dt=1e-4, out="out", resume=True)
    assert_same_bits(resumed.psi, simulation.psi)
    assert not caplog.text


@pytest.mark.parametrize(
    ("wall", "precision", "within"),
    [
        ("inf", "double", 1e-7),
        (1e5, "double", 2e-3),
        (1e20, "double", 4e-3),
        (1e250, "double", 4e-3),
        (1e20, "single", 4e-3),
    ],
)
@pytest.mark.parametrize("guess", ["gaussian(x, width=0.1) * (abs(x) < 0.495)", 1])
@pytest.mark.slow
def test_ground_state_of_a_box(wall, precision, within, guess):
    settings = f"constants.wall={wall}", f"solver.precision={precision}", f"initial.psi={guess}"
    found = stored_case("hard_wall_box", *settings).relax()
    assert found["energy"] == pytest.approx(math.pi**2 / 2, rel=within)
    assert found["iterations"] < 2000


@pytest.mark.slow
def test_a_huge_potential_is_named_as_what_sets_the_step(capsys):
    stored_case("hard_wall_box", "constants.wall=1e7", progress="lines").run(1e-5)
    assert "The potential sets the step: |V| reaches 1e+07" in capsys.readouterr().out
    with pytest.raises(ds.InputError, match=r"steps of.*potential sets the step.*write inf"):
        stored_case("hard_wall_box").run(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "potential", "psi", "energy"),
    [
        ((0, 8), "1 / x^2 + x^2 / 2", "x^2 * gaussian(x)", 2.5),
        ((-1, 1), "pi^2 / 4 / cos(pi * x / 2)^2", "cos(pi * x / 2)^2", math.pi**2 / 2),
    ],
    ids=["radial", "Poschl-Teller"],
)
@pytest.mark.parametrize("name", ["cpu", "numpy"])
def test_potential_may_be_singular_on_an_empty_wall(name, bounds, potential, psi, energy):
    problem = ds.Grid([81], [bounds]), ds.Equation(0.5, potential=potential), psi
    assert simulate(*problem, backend=name).relax()["chemical_potential"] == pytest.approx(energy, rel=1e-4)
    simulation = simulate(*problem, backend=name)
    assert_close(simulation.psi * np.exp(-0.02j * energy), simulation.run(0.02).psi, 1e-3)


def test_infinity_by_accident_is_refused_but_arrays_may_hold_walls():
    grid = ds.Grid([9], [(-1, 1)])
    with pytest.raises(ds.InputError, match=r"infinite at index \(4,\).*write inf"):
        simulate(grid, ds.Equation(potential="1 / x^2"), 1).run(0.01)
    with pytest.raises(ds.InputError, match=r"infinite at index \(4,\)"):
        simulate(grid, ds.Equation(potential="-inf * (x == 0)"), 1).run(0.01)
    assert simulate(grid, ds.Equation(potential=np.where(np.arange(9) == 4, np.inf, 0)), 1).run(0.01).psi[4] == 0


@pytest.mark.slow
def test_release_from_a_box():
    grid, state = ds.Grid([129], [(-8, 8)]), ds.GroundState(potential="inf * (abs(x) >= 2)")
    free = simulate(grid, ds.Equation(0.5), 1, ground_state=state).run(0.3, tolerance=1e-5)
    later = simulate(
        grid,
        ds.Equation(0.5, potential="inf * (abs(x) >= 2) * (t < 0.1)"),
        1,
        ground_state=ds.GroundState(free.history["norm"][0]),
    )
    assert_close(later.run(0.4, tolerance=1e-5).psi * np.exp(0.1j * math.pi**2 / 32), free.psi, 1e-2)
