"""V as the kernels take it: tables, and compiled formulas that fill them."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, simulate

import dist2shoc as ds
from dist2shoc.backends.tabulation import CHEAP, ZERO, tabulated
from dist2shoc.case.sources import Sources, source_of
from dist2shoc.formulas.expression import topological_order
from dist2shoc.formulas.formula import Formula

GRID = ds.Grid((4, 3, 3), [(0.1, 0.9)] * 3)
EVERY_FUNCTION = """
    sin(x + t) + cos(t) * tan(t * x) + sinh(t) - cosh(y * t) + tanh(t) + sech(t + z) + asin(t * x) + acos(t) +
    atan(t) + atan2(t, -x) + asinh(t) + acosh(1 + t) + atanh(t) + exp(-t) + log(x + t) + log2(x + t) + log10(x +
    t) + sqrt(t) + abs(t - x) + sign(t - 0.35 * x) + floor(9 * x + t) + ceil(9 * y + t) + hypot(x, t) + min(x,
    t) + max(y, t) + erf(t) + clip(t, 0.01, 0.02) + (x - 9 * t - 1) % 0.37 + x^t + (x + t)^3 + (x + t)^-2 +
    where((x < 0.5) & (t >= 0) | (not t), 1, 2j) + (t != x) - (t == x) + (t <= x) / 2 + (t > x) + conj(exp(1j *
    t * x)) / (1 + 1j * t) + abs(t + 1j * y) + angle(x + 1j * t) + real((t + 1j)^2) + imag(t * 1j) + gaussian(x
    - t, y, z, width=1 + t) + noise(x, y, z)
"""


def assert_compiled_equals_numpys(backend, potential):
    ours, oracle = (
        simulate(GRID, ds.Equation(potential=potential), "1 + x", backend=name).run(0.03, dt=0.003)
        for name in (backend, "numpy")
    )
    assert_close(ours.psi, oracle.psi)
    assert ours.stability_bound(1e-2) == pytest.approx(oracle.stability_bound(1e-2), rel=1e-13)


@pytest.mark.slow
@pytest.mark.cuda_library
def test_compiled_potential_equals_numpys(compiled, caplog):
    assert_compiled_equals_numpys(compiled, EVERY_FUNCTION)
    assert "NumPy" not in caplog.text


@pytest.mark.slow
def test_operations_on_tables_equal_numpys(compiled):
    assert_compiled_equals_numpys(
        compiled,
        "where(x + t < z, 1, abs(z - y) / (2 + z * x)) + cos(x * z) + 1j * max(sqrt(x + z + t), min(t - z, y))",
    )


@pytest.mark.slow
def test_nan_that_arises_in_a_kernel_is_named():
    with pytest.raises(ds.InputError, match=r"equation\.potential: is NaN at index"):
        simulate(GRID, ds.Equation(potential="max(1, sqrt(x - z - t))"), 1).run(0.01)


@pytest.mark.parametrize(
    ("potential", "whole"),
    [
        ("(x^2 + y^2 + 4 * z^2) / 2", 0),
        ("(x^2 + y^2) / 2 + 9 * gaussian(x - cos(t), y - sin(t), z, width=1 + t)", 0),
        ("((x - sin(t))^2 + (y - t)^2 + (z + t)^2) / 2", 0),
        ("t * exp(-hypot(x - t, z)^2 / 0.3)", 0),
        ("(x * cos(t) + z * sin(t))^2", 0),
        ("cos(x + 2 * z - 3 * t)^2", 0),
        ("where(hypot(x - t, z) < 0.5, 9, 0)", 0),
        ("x^2 - 1j * (max(abs(x) - 0.5, 0) + max(abs(z) - 0.5, 0))", 0),
        ("sin(t) * exp(x * z)", 1),
        ("noise(x, y, z) + gaussian(x - t, z)", 2),
        ("sin(x * z * t)", 3),
        ("exp(800 * (x - t) - 800 * z)", 3),
    ],
)
def test_only_what_cannot_be_separated_is_stored(potential, whole):
    tables = tabulated(Sources([source_of(Formula(potential), GRID, "key", GRID.box)]), None, "double").tables
    assert sum(3 if table.is_time_dependent else 1 for table in tables if len(table.axes) == 3) == whole


smooth = st.recursive(
    st.sampled_from(["x", "y", "z", "t", "(z - t)", "0.5", "-2", "1j", "noise(x, z)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("++-**"), inner)
        | st.builds(str.format, st.sampled_from(["exp(-{}^2)", "sin({})", "cos({})", "{} / (2 + t)", "{}^2"]), inner)
        | st.builds("gaussian(real({}), imag({}), z)".format, inner, inner)
        | st.builds("hypot(real({}), real({}))".format, inner, inner)
    ),
    max_leaves=9,
)


@settings(max_examples=400)
@given(smooth, smooth, st.sampled_from(["single", "double"]), st.integers(1, 3))
def test_tables_put_together_give_the_formula(first, second, precision, dim):
    grid = ds.Grid(GRID.shape[:dim], GRID.bounds[:dim])
    text = re.sub(rf"\b[{'wxyz'[dim:] + 'z'}]\b", "xyz"[dim - 1], f"{first} + {second}")
    source, box = source_of(Formula(text), grid, "key", grid.box), grid.box
    tabulation, values = tabulated(Sources([source]), None, precision), {}
    for table, part in zip(tabulation.tables, tabulation.values(tabulation.tables, box, 0.3, float), strict=True):
        values[table.content] = part.reshape([n if axis in table.axes else 1 for axis, n in enumerate(grid.shape)])
    for node in topological_order(tabulation.parts[0], values.__contains__):
        if node not in values:
            assert node is ZERO or node.name in CHEAP[precision]
            values[node] = getattr(np, node.name)(*map(values.get, node.arguments)) if node.name else 0
    real, imaginary = map(values.get, tabulation.parts[0])
    assert np.allclose(real + 1j * imaginary, source.values(box, 0.3), rtol=1e-11, atol=1e-11)


@pytest.mark.slow
def test_potential_that_cannot_be_compiled_runs_on_the_host(compiled, caplog):
    equation = ds.Equation(potential="abs(vortex(x - t, y))")
    ours, oracle = (simulate(GRID, equation, "1 + x", backend=name).run(0.03, dt=0.003) for name in (compiled, "numpy"))
    assert_close(ours.psi, oracle.psi)
    assert "evaluated by NumPy" in caplog.text


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_short_run_with_a_potential_of_t_alone(backend, steps):
    """Guards against the fault of trotter-suzuki-mpi #167."""
    grid = ds.Grid((6, 5), [(0, 6), (0, 5)], "periodic")
    psi = simulate(grid, ds.Equation(potential="sin(t)"), 1, backend=backend).run(0.01 * steps, dt=0.01).psi
    assert_close(psi, np.full((6, 5), np.exp(1j * (math.cos(0.01 * steps) - 1))))
