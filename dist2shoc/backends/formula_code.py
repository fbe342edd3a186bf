"""Turns the terms of V(t) into a C function, by evaluating their parsed trees on symbols.

The code is built from the fixed templates below and from numbers; no text of the user's is in it.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.formula import VARIABLES, Node

_SAME_IN_C = "sin cos tan sinh cosh tanh exp log log2 log10 sqrt floor ceil erf"
_REAL = {
    **{name: f"{name}({{0}})" for name in _SAME_IN_C.split()},
    **{f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"add": "{0} + {1}", "subtract": "{0} - {1}", "multiply": "{0} * {1}", "divide": "{0} / {1}"},
    **{
        "less": "{0} < {1}",
        "less_equal": "{0} <= {1}",
        "greater": "{0} > {1}",
        "greater_equal": "{0} >= {1}",
    },
    **{"equal": "{0} == {1}", "not_equal": "{0} != {1}"},
    **{"logical_and": "{0} != 0 && {1} != 0", "logical_or": "{0} != 0 || {1} != 0"},
    **{"negative": "-{0}", "positive": "{0}", "conjugate": "{0}", "absolute": "fabs({0})"},
    **{"power": "pow({0}, {1})", "hypot": "hypot({0}, {1})", "arctan2": "atan2({0}, {1})"},
    # Written so that NaN passes through, as in NumPy.
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}",
    "remainder": "fmod({0}, {1}) + (fmod({0}, {1}) * {1} < 0 ? {1} : 0.0)",
    "where": "{0} != 0 ? {1} : {2}",
}


class _Untranslatable(Exception):
    pass


class _Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """A value known only at run time: the C names of its parts. `im` is None if it is real."""

    def __init__(self, code: "_Code", re: str, im: str | None = None) -> None:
        self.code, self.re, self.im = code, re, im
        self.dtype = np.dtype(complex if im else float)

    @property
    def real(self) -> "_Symbol":
        return _Symbol(self.code, self.re)

    @property
    def imag(self) -> "_Symbol":
        return _Symbol(self.code, self.im or "0.0")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "_Symbol":
        if method != "__call__" or options:
            raise _Untranslatable
        return self.code.apply(ufunc.__name__, *inputs)

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        if function is np.iscomplexobj:
            return self.im is not None
        if function is not np.where:
            raise _Untranslatable
        return self.code.apply("where", *arguments)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise _Untranslatable

    def __bool__(self) -> bool:
        raise _Untranslatable


class _Code:
    def __init__(self) -> None:
        self.names: dict[str, str] = {}  # by expression, so that each is computed once

    def symbol(self, value: Any) -> _Symbol:
        if isinstance(value, _Symbol):
            return value
        number = complex(value)
        if not (math.isfinite(number.real) and math.isfinite(number.imag)):
            raise _Untranslatable
        return _Symbol(self, f"({number.real!r})", f"({number.imag!r})" if np.iscomplexobj(value) else None)

    def apply(self, name: str, *inputs: Any) -> _Symbol:
        values = [self.symbol(value) for value in inputs]
        if name == "power" and isinstance(inputs[1], int | float) and inputs[1] in range(1, 9):
            return functools.reduce(operator.mul, [values[0]] * int(inputs[1]))
        if any(value.im for value in values):
            re, im = self._complex(name, *values)
            return _Symbol(self, re.re, None if im is None else im.re)
        if name not in _REAL:
            raise _Untranslatable
        expression = _REAL[name].format(*(value.re for value in values))
        return _Symbol(self, self.names.setdefault(expression, f"v{len(self.names)}"))

    def _complex(self, name: str, *values: Any) -> tuple[Any, Any]:
        a, b = values[0], values[-1]
        if name in ("add", "subtract", "negative", "positive"):
            return self.apply(name, *(v.real for v in values)), self.apply(name, *(v.imag for v in values))
        if name == "where" and not a.im:
            return self.apply(name, a, values[1].real, b.real), self.apply(name, a, values[1].imag, b.imag)
        if name == "multiply":
            return a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real
        if name == "divide":
            top, bottom = a * np.conj(b), b.real * b.real + b.imag * b.imag
            return top.real / bottom, top.imag / bottom
        if name == "exp":
            return np.exp(a.real) * np.cos(a.imag), np.exp(a.real) * np.sin(a.imag)
        if name == "conjugate":
            return a.real, -a.imag
        if name == "absolute":
            return np.hypot(a.real, a.imag), None
        raise _Untranslatable


def varying_part(terms: Sequence[Node]) -> str | None:
    """The C function that kernels/potential.c calls; None if a term uses what only NumPy can do."""
    code = _Code()
    symbols = {name: _Symbol(code, name) for name in VARIABLES}
    try:
        total = code.symbol(functools.reduce(np.add, [term.evaluate(symbols) for term in terms]))
    except (_Untranslatable, InputError):
        return None
    body = "".join(f"    const double {name} = {expression};\n" for expression, name in code.names.items())
    return (
        "INLINE void varying_part(double x, double y, double z, double t, double *value) {\n"
        f"{body}    value[0] = {total.re};\n    value[1] = {total.imag.re};\n}}\n"
    )
