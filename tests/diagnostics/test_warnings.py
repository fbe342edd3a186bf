"""A grid that is too coarse, or a box that is too small, does not pass in silence."""

import math
import re

import numpy as np
import pytest
from support import error_against_exact, simulate

import dist2shoc as ds

SOLITON = "bright_soliton(x, t, a=0.5, s=1, frequency=0.5, velocity={})"


def soliton_error(spacing, velocity, end, **options):
    """Return the relative error of a bright soliton that has run to `end` on a grid of this spacing."""
    grid = ds.Grid([round(96 / spacing)], [(-48, 48)], "periodic")
    return error_against_exact(grid, ds.Equation(0.5, 1), SOLITON.format(velocity), end, **options)


@pytest.mark.parametrize(
    ("spacing", "velocity", "end", "scheme"), [(0.8, 0, 2, "2shoc"), (0.25, 3, 10, "2shoc"), (0.5, 0, 2, "cd")]
)
def test_coarse_grid_gets_its_error_and_a_spacing_that_cures_it(spacing, velocity, end, scheme, caplog):
    options = {"scheme": scheme, "backend": "cpu" if scheme == "2shoc" else "numpy"}
    error = soliton_error(spacing, velocity, end, **options)
    reported, better = map(
        float, re.search(r"too coarse.* psi is ([\d.e-]+),.*spacing of ([\d.e-]+)\.", caplog.text).groups()
    )
    assert error / 10 < reported < 10 * error
    caplog.clear()
    assert soliton_error(better, velocity, end, **options) < 0.01
    assert not caplog.text


def test_higher_order_is_suggested_where_it_is_the_cheaper_cure(caplog):
    soliton_error(0.8, 0, 2, backend="numpy")
    (spacing,) = map(float, re.findall(r"solver\.order = 8, for which ([\d.]+) would do", caplog.text))
    caplog.clear()
    assert spacing > 0.5 and soliton_error(spacing, 0, 2, order=8, backend="numpy") < 0.01 and not caplog.text
    soliton_error(1, 0, 2, order=8, backend="numpy")
    assert "too coarse" in caplog.text and "solver.order" not in caplog.text


def test_one_narrow_core_in_a_large_box_is_noticed(caplog):
    grid = ds.Grid((200, 200), [(-199, 199)] * 2, "neumann")
    simulate(grid, ds.Equation(s=-1), "vortex(x - 0.3, y, healing=0.7)").run(0)
    assert "too coarse" in caplog.text


@pytest.mark.parametrize(
    ("psi", "end", "wall"),
    [
        ("gaussian(x) * exp(-4j * x)", 7, "x = -15"),  # by the end it is back in the middle
        ("gaussian(x) * exp(-4j * x)", 1.5, ""),
        ("gaussian(x, width=0.5)", 3, "x = "),
        ("cos(pi * x / 30) * exp(1j * x)", 7, ""),
    ],
)
def test_density_that_reaches_an_empty_wall(psi, end, wall, caplog):
    simulate(ds.Grid([1201], [(-15, 15)]), ds.Equation(0.5), psi).run(end)
    assert caplog.text.count(f"reached the dirichlet wall at {wall}") == bool(wall)


@pytest.mark.parametrize(("a", "order"), [(0, 4), (0.001, 4), (0, 8)])
@pytest.mark.slow
def test_error_of_a_first_derivative_is_counted(a, order, caplog):
    k, end = (2, 200) if order == 4 else (4, 200)
    grid, equation = ds.Grid([24], [(0, 2 * math.pi)], "periodic"), ds.Equation(a, spin_orbit={"x": [[1]]})
    ours = simulate(grid, equation, f"exp({k}j * x)", order=order).run(end, tolerance=0.01)
    error = abs(np.angle(ours.psi[0] * np.exp(1j * (k + a * k * k) * end)))
    assert float(re.search(r"too coarse.* psi is ([\d.e-]+),", caplog.text)[1]) == pytest.approx(error, rel=0.4)


@pytest.mark.parametrize(
    ("weak", "message"),
    [("gaussian(x, width=0.1)", "error in weak is"), ("gaussian(x - 4) * exp(3j * x)", "density of weak has reached")],
)
@pytest.mark.slow
def test_weak_component_is_checked_too(weak, message, caplog):
    equation = ds.Equation(0.5, potential={"strong": "x^2 / 2"}, components=["strong", "weak"])
    psi = {"strong": "gaussian(x)", "weak": f"1e-3 * {weak}"}
    simulate(ds.Grid([161], [(-10, 10)]), equation, psi, backend="numpy").run(1.5)
    assert message in caplog.text


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"source": "-u"}, "msd wall holds"),
        ({"interaction": "real(conj(u) * d)"}, "msd wall holds"),
        ({"interaction": "abs(u * d)^2 * (x > 2)"}, None),
        ({"source": "-u * (abs(u) > 0.5)"}, "equation.source switches"),
        ({"a": [1, 2]}, "goes by axis"),
    ],
    ids=str,
)
def test_cautions(terms, message, caplog):
    grid = ds.Grid([5, 5], [(0, 4)] * 2, "msd")
    simulate(grid, ds.Equation(components=["u", "d"], **terms), 1, backend="numpy").run(0.001, dt=0.001)
    assert message in caplog.text if message else not caplog.text
