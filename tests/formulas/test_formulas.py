"""The formula parser: values, refusals, and that no text runs as code."""

import contextlib
import math
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dist2shoc as ds
from dist2shoc.backends.compiled.formula_code import formula_functions
from dist2shoc.case.sources import source_of
from dist2shoc.formulas.expression import real_and_imaginary
from dist2shoc.formulas.formula import Formula
from dist2shoc.formulas.functions import FUNCTIONS

GRID = ds.Grid((4, 3, 3), [(0.1, 0.9)] * 3)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2 * 3^2 + 1", 19),
        ("2^-1", 0.5),
        ("1 / 2", 0.5),
        ("exp(1j * pi)", -1),
        ("(1 < 2) + (2 < 3) - (3 < 4)", 1),
        ("-(1 < 2)", -1),
        ("1 < 3 < 2", 0),
        ("where((1 > 2) | (2 > 1) and not 0, 5, 6)", 5),
        ("\u22123 \u00d7 \u03c0", -3 * math.pi),
        ("1 +\n 2", 3),
        ("abs(3 + 4j) + angle(1j) + imag(2j)", 7 + math.pi / 2),
    ],
)
def test_values(text, value):
    assert Formula(text).tree.value == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "not a finite number"),
        ("1 / 0", "not a finite number"),
        ("9" * 400, "not a finite number"),
        ("x + " * 3000 + "x", "limit is 10000"),
        ("(" * 300 + "x" + ")" * 300, "limit is 200"),
        ("-" * 5000 + "x", "limit is 200"),
        ("x" + "+x" * 4000, "limit is 200"),
        ("0 < (" * 40 + "x" + ") < 1" * 40, "middle of a chain"),
        ("__import__('os')", "unknown function"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'text'", "not allowed"),
        ("[x for x in y]", "not allowed"),
        ("sin(*x)", "not allowed"),
        ("sin(x, y)", "takes 1 argument"),
        ("sin(x, out=y)", "without names"),
        ("vortex(x)", "missing a required argument: 'y'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("exp(i * x)", "1j"),
        ("2x", r"2\*x"),
        ("x > 0 & y > 0", "brackets"),
        ("x # + y", "comment"),
        ("1j < 2", "real numbers only"),
        ("", "cannot read"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(ds.InputError, match=cause):
        Formula(text)


leaves = st.sampled_from(["x", "y", "z", "t", "pi", "0", "1", "2.5", "1j", "1e308", "9", "open", "''", "None", "x.T"])
names = st.sampled_from([*FUNCTIONS, "eval", "exec", "open", "__import__", "getattr"])
keywords = st.sampled_from(
    ["", "", ", charge=x", ", charge=2", ", seed=1j", ", radius=1", ", a=1, s=1, frequency=1", ", out=x"]
)
operators = st.sampled_from([*"+-*/^%&|<@", "**", "==", " and ", " if x else ", "//", "<<", ","])
expressions = st.recursive(
    leaves,
    lambda inner: (
        st.builds("({}{}{})".format, inner, operators, inner)
        | st.builds("{}({}{})".format, names, st.lists(inner, max_size=3).map(", ".join), keywords)
    ),
    max_leaves=8,
)
watching = []


def audit(event, arguments):
    if watching and event.startswith(("exec", "open", "os.", "subprocess", "socket", "import")):
        watching.append(event)


@pytest.fixture(scope="module")
def audited():
    for text in ("erf(x)", "vortex_ring(x, y, z, radius=1, charge=2)", "vortex(x, y)"):  # their imports are lazy
        source_of(Formula(text), GRID, "key", GRID.box)
    sys.addaudithook(audit)


@pytest.mark.slow
@settings(max_examples=1500)
@given(expressions | st.text(max_size=30) | st.text("xyzt0123456789.+-*/^()<>=, _'[]:", max_size=25))
def test_any_text_is_evaluated_or_refused_and_calls_nothing_else(audited, text):
    watching[:] = ["on"]
    try:
        with contextlib.suppress(ds.InputError):
            formula = Formula(text)
            assert np.isfinite(source_of(formula, GRID, "key", GRID.box).values(GRID.box, 0.5)).all()
            code, _ = formula_functions(dict(enumerate(real_and_imaginary([formula.tree]) or ())))
            assert '"' not in code and "'" not in code
    finally:
        events = watching[1:]
        watching.clear()
    assert events == []
