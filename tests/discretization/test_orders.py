"""Orders 6 and 8. Equivalence on ranks is in ranks/test_orders_on_ranks.py."""

import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import (
    BOUNDARIES,
    MIXED,
    SHAPES,
    assert_close,
    assert_matches_numpy,
    assert_wavefront_changes_no_bit,
    error_against_exact,
    few_steps,
    from_case,
    rough,
    simulate,
    slow_but,
    walled,
    write_case,
)

import dist2shoc as ds
from dist2shoc.physics.clock import ConstantStepInterval

HIGH = pytest.mark.parametrize("order", [6, 8])
# Each pair of dimension and order compiles kernels of its own.
PAIRS = pytest.mark.parametrize("problem", slow_but([(1, 8), (2, 6), (2, 8), (3, 6), (3, 8)], (2, 8)), ids=str)


def measured_order(grids, equation, exact, end, dt, **options):
    """Return the order in space at which the error falls from the first grid to the second."""
    errors = [error_against_exact(grid, equation, exact, end, dt, **options) for grid in grids]
    return math.log(errors[0] / errors[1]) / math.log(grids[0].spacing[0] / grids[1].spacing[0])


@HIGH
@pytest.mark.parametrize("dim", slow_but([1, 2, 3], 1, 2))
@pytest.mark.parametrize(("boundary", "wave"), [("dirichlet", "sin"), ("laplacian-zero", "sin"), ("neumann", "cos")])
def test_standing_waves(boundary, wave, dim, order):
    exact = " * ".join(f"{wave}(2 * {axis})" for axis in "xyz"[:dim]) + f" * exp(-4j * {dim} * t)"
    grids = [ds.Grid([points] * dim, [(0, math.pi)] * dim, boundary) for points in (13, 19)]
    measured = measured_order(grids, ds.Equation(), exact, 0.002, 2e-4, order=order, backend="numpy")
    assert measured == pytest.approx(order, abs=0.25)


@HIGH
@pytest.mark.parametrize("dim", slow_but([1, 2, 3], 1, 2))
def test_nonlinear_wave_in_a_lattice(dim, order):
    """V cancels the cubic term of a state that has every harmonic, and the rest of it moves."""
    axes = "xyz"[:dim]
    u = f"exp({' + '.join(f'cos({axis} - t)' for axis in axes)}) / 3"
    second_derivatives = " + ".join(f"sin({axis} - t)^2 - cos({axis} - t)" for axis in axes)
    exact = f"{u} * exp(0.5j * ({' + '.join(axes)}) * 2)"
    equation = ds.Equation(0.5, -1, f"({second_derivatives} - {dim}) / 2 - ({u})^2")
    grids = [ds.Grid([points] * dim, [(0, 2 * math.pi)] * dim, "periodic") for points in (40, 56)]
    measured = measured_order(grids, equation, exact, 0.003, 5e-4, order=order, backend="numpy")
    assert measured == pytest.approx(order, abs=0.3)


@HIGH
@pytest.mark.slow
def test_bright_soliton_between_walls(order):
    exact = "bright_soliton(x, t, a=0.5, s=1, frequency=0.5, velocity=1)"
    grids = [ds.Grid([points], [(-30, 30)]) for points in (481, 721)]
    measured = measured_order(grids, ds.Equation(0.5, 1), exact, 0.2, 5e-4, order=order, backend="numpy")
    assert measured == pytest.approx(order, abs=0.25)


@HIGH
def test_rotation(order):
    """A vortex and the ground state, whose energies rotation splits."""
    exact = "(1 + (x + 1j * y) * exp(-0.3j * t)) * exp(-(x^2 + y^2) / 2 - 1j * t)"
    grids = [ds.Grid([points] * 2, [(-7.5, 7.5)] * 2) for points in (65, 97)]
    equation = ds.Equation(0.5, potential="(x^2 + y^2) / 2", rotation=0.7)
    measured = measured_order(grids, equation, exact, 0.01, 1e-3, order=order, backend="numpy")
    assert measured == pytest.approx(order, abs=0.3)


@HIGH
def test_msd_walls_let_a_wave_through_at_full_order(order):
    grids = [ds.Grid([points], [(0, 3)], "msd") for points in (13, 19)]
    measured = measured_order(
        grids, ds.Equation(s=-1), "exp(1j * (2 * x - 5 * t))", 0.05, 1e-3, order=order, backend="numpy"
    )
    assert measured == pytest.approx(order, abs=0.25)


@HIGH
@pytest.mark.slow
def test_walls_that_hold_density_are_fourth_order(order):
    grids = [ds.Grid([points], [(0, 3)]) for points in (49, 97)]
    equation, exact = ds.Equation(s=-1, potential=-1), "tanh((x - 1) / sqrt(2))"
    assert measured_order(grids, equation, exact, 0.05, 2.5e-4, order=order, backend="numpy") > 3.8


def linearised_rates(grid, equation, background, **options):
    """Return the eigenvalues of the right-hand side, linearised about a state, and the stability bound there."""
    simulation = simulate(grid, equation, background, backend="numpy", **options)
    base, bound = simulation.psi, simulation.stability_bound()
    problem, dt = simulation._problem, 1e-4 * bound
    problem.model.set_interval(ConstantStepInterval(dt))

    def stepped(change):
        simulation.psi = base + change.view(complex).reshape(base.shape)
        problem.advance(1)
        return simulation.psi.ravel().view(float)

    changes = 1e-4 * np.eye(2 * base.size)
    step = np.array([stepped(change) - stepped(-change) for change in changes]).T / 2e-4
    factors = np.linalg.eigvals(step)
    return np.log(factors[abs(factors) > 0.5]) / dt, bound  # a hard wall empties its points at once


@pytest.mark.parametrize("order", slow_but([4, 6, 8], 8))
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_bound_against_the_eigenvalues(boundary, order):
    rates, bound = linearised_rates(ds.Grid([24], [(0, 6)], boundary), ds.Equation(), 1, order=order)
    assert 0.98 < abs(rates).max() * bound / math.sqrt(8) < 1 + 1e-6
    assert rates.real.max() * bound < 1e-3


@pytest.mark.slow
@HIGH
@pytest.mark.parametrize(
    "potential", [0, "where((hypot(x - 1, y) < 0.4) | (x + y > 3.1), inf, 0)"], ids=["box", "hard"]
)
def test_rotation_beside_walls_neither_grows_nor_passes_the_bound(potential, order):
    equation = ds.Equation(0.1, potential=potential, rotation=2)
    rates, bound = linearised_rates(ds.Grid([9, 8], [(-1, 3), (-2, 1.5)]), equation, 0, order=order)
    assert abs(rates).max() * bound < math.sqrt(8) and abs(rates.real).max() * bound < 1e-6


@PAIRS
def test_every_boundary_matches_numpy(compiled, problem):
    dim, order = problem
    # The GPU's kernels are compiled anew for each boundary.
    boundaries = [*BOUNDARIES, MIXED] if compiled == "cpu" else [MIXED]
    for boundary in boundaries:
        assert_matches_numpy(compiled, SHAPES[dim], boundary, order=order)


@pytest.mark.parametrize("shape", [(3, 3), (4, 131), (37, 7)], ids=str)
def test_axes_shorter_than_the_stencil(shape):
    for boundary in BOUNDARIES:
        assert_matches_numpy("cpu", shape, boundary, order=8)


@pytest.mark.slow
def test_all_terms_and_single_precision_match_numpy(compiled):
    assert_matches_numpy(compiled, SHAPES[2], ["laplacian-zero", "msd"], True, order=8, scheme="wide")
    assert_matches_numpy(compiled, SHAPES[1], "msd", order=8, precision="single", tolerance=2e-6)


@pytest.mark.slow
def test_hard_walls_match_numpy(compiled):
    assert_matches_numpy(compiled, SHAPES[2], build=walled, order=8)


@HIGH
def test_flat_hard_wall_is_a_dirichlet_wall(order):
    inner, outer = (
        few_steps(
            simulate(
                ds.Grid([points], [(0, points - 1)]), equation, "noise(x) * (x % 9 > 0)", order=order, backend="numpy"
            )
        )
        for points, equation in ((10, ds.Equation(9)), (19, ds.Equation(9, potential="where(x == 9, inf, 0)")))
    )
    assert_close(outer.psi[:10], inner.psi)


@pytest.mark.parametrize("dim", slow_but([2, 3], 2))
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=20)
@given(
    shape=st.tuples(st.integers(80, 100), st.integers(3, 90), st.integers(3, 12) | st.integers(60, 110)),
    boundary=st.lists(st.sampled_from(BOUNDARIES), min_size=3, max_size=3),
    threads=st.integers(1, 2),
)
def test_wavefront_changes_no_bit(eager_wavefront, monkeypatch, shape, boundary, threads, dim):
    assert_wavefront_changes_no_bit(monkeypatch, shape[:dim], boundary, threads, order=8)


@HIGH
def test_ground_state_has_the_published_energy(order):
    """DFTK.jl's example, on a grid where fourth order is off by 1e-5."""
    problem = ds.Grid([72], [(-5, 5)], "periodic"), ds.Equation(0.5, -2, "x^2"), "gaussian(x)"
    energy = simulate(*problem, order=order, backend="numpy").relax(norm=1)["energy"]
    assert energy == pytest.approx(1.144036852755, abs={6: 3e-7, 8: 1e-8}[order])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"order": 5}, "4, 6 or 8"), ({"order": 2}, '"cd"'), ({"order": 6, "scheme": "2shoc-multi"}, "use 2shoc or wide")],
)
def test_orders_that_do_not_exist(options, message):
    with pytest.raises(ds.InputError, match=f"solver.order.*{message}"):
        rough([9], "periodic", **options)


def test_order_cannot_change_on_resuming(here):
    from_case(write_case(here), "time.end=0.1").run(out="out")
    with pytest.raises(ds.InputError, match=r"solver\.order changed from 4 to 6"):
        from_case(here / "case.toml", "solver.order=6", backend="numpy").run(out="out", resume=True)
