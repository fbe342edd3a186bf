"""A formula as a graph of real operations, found by evaluating its parsed tree on symbols.

Building blocks and complex arithmetic dissolve on the way, so what is left can be rearranged and compiled.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from .formula import VARIABLES, Node
from .functions import FUNCTIONS

# By NumPy's names. A test is worth 1 or 0.
FUNCTION_NAMES = "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh exp log log2 log10 sqrt erf"
TESTS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "logical_and", "logical_or")
OPERATIONS = {
    *FUNCTION_NAMES.split(),
    *("add", "multiply", "divide", "negative", "absolute", "power", "hypot", "arctan2", "remainder"),
    *("floor", "ceil", "rint", "sign", "minimum", "maximum", "where", *TESTS),
}


@dataclass(frozen=True, eq=False)
class Expression:
    """A constant (`name` is empty), a variable, or an operation on `arguments`."""

    name: str
    arguments: tuple["Expression", ...] = ()
    value: float = math.nan
    variables: frozenset[str] = frozenset()
    sign: int = 0  # 1 if it is never negative, -1 if it is never positive
    serial: int = field(default_factory=itertools.count().__next__)  # above those of its arguments


@functools.lru_cache(1 << 14)
def constant(value: float) -> Expression:
    return Expression("", value=value, sign=-1 if value < 0 else 1)


@functools.cache
def variable(name: str) -> Expression:
    return Expression(name, variables=frozenset([name]))


@functools.lru_cache(1 << 14)  # so that equal expressions are one, and are computed once
def operation(name: str, *arguments: Expression) -> Expression:
    variables = frozenset[str]().union(*(argument.variables for argument in arguments))
    if not variables:
        return constant(float(_compute(name, [argument.value for argument in arguments])))
    if name in ("add", "multiply"):
        for one, other in (arguments, arguments[::-1]):
            if one.value == (name == "multiply"):
                return other
            if one.value == 0:
                return one
    return Expression(name, arguments, variables=variables, sign=_sign(name, arguments))


def _sign(name: str, arguments: Sequence[Expression]) -> int:
    first, last = arguments[0], arguments[-1]
    if name in ("absolute", "exp", "hypot", "sqrt", *TESTS) or (name == "multiply" and first is last):
        return 1
    if name == "power":
        return int(first.sign > 0 or last.value % 2 == 0)
    if name in ("multiply", "divide"):
        return first.sign * last.sign
    return -first.sign if name == "negative" else first.sign if name == "add" and first.sign == last.sign else 0


def _compute(name: str, values: Sequence[Any]) -> Any:
    with np.errstate(all="ignore"):
        return (FUNCTIONS[name] if name in ("erf", "where") else getattr(np, name))(*values) * 1.0


def in_order(roots: Iterable[Expression], stop: Callable[[Expression], bool] = lambda _: False) -> list[Expression]:
    """All that the roots are made of, arguments first. What `stop` accepts is listed, but not looked into."""
    found, waiting = set(), list(roots)
    while waiting:
        if (expression := waiting.pop()) not in found:
            found.add(expression)
            waiting += () if stop(expression) else expression.arguments
    return sorted(found, key=lambda expression: expression.serial)


def evaluate(root: Expression, variables: Mapping[str, Any]) -> Any:
    return evaluate_all([root], {variable(name): value for name, value in variables.items()})[0]


def evaluate_all(roots: Sequence[Expression], known: Mapping[Expression, Any]) -> list[Any]:
    """`known` holds the values of the variables, or of parts that hold them."""
    ordered = in_order(roots, known.__contains__)
    computed = [expression for expression in ordered if expression.arguments and expression not in known]
    last_user = {argument: expression for expression in computed for argument in expression.arguments}
    values = {expression: expression.value for expression in ordered if not expression.name} | dict(known)
    for expression in computed:
        values[expression] = _compute(expression.name, [values[argument] for argument in expression.arguments])
        for argument in set(expression.arguments).difference(roots):
            if last_user[argument] is expression:
                del values[argument]
    return [values[root] for root in roots]


class _Untranslatable(Exception):
    pass


class _Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """Passes for an array. `im` is None if it is real."""

    def __init__(self, re: Expression, im: Expression | None = None) -> None:
        self.re, self.im = re, im
        self.dtype = np.dtype(complex if im else float)

    @property
    def real(self) -> "_Symbol":
        return _Symbol(self.re)

    @property
    def imag(self) -> "_Symbol":
        return _Symbol(self.im or constant(0.0))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "_Symbol":
        if method != "__call__" or options:
            raise _Untranslatable
        return _apply(ufunc.__name__, *inputs)

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        if function is np.iscomplexobj:
            return self.im is not None
        if function is not np.where:
            raise _Untranslatable
        return _apply("where", *arguments)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise _Untranslatable

    def __bool__(self) -> bool:
        raise _Untranslatable


def _symbol(value: Any) -> _Symbol:
    if isinstance(value, _Symbol):
        return value
    number = complex(value)
    return _Symbol(constant(number.real), constant(number.imag) if np.iscomplexobj(value) else None)


def _apply(name: str, *inputs: Any) -> _Symbol:
    values = [_symbol(value) for value in inputs]
    a, b = values[0], values[-1]
    if name == "power" and not b.im and b.re.value in range(1, 9):
        half, odd = divmod(int(b.re.value), 2)
        return a if not half else a * a ** (2 * half) if odd else a**half * a**half
    if name == "subtract":
        return a + -b
    if name == "positive" or (name == "conjugate" and not a.im):
        return a
    if any(value.im for value in values):
        re, im = _complex(name, *values)
        return _Symbol(re.re, None if im is None else im.re)
    if name not in OPERATIONS:
        raise _Untranslatable
    return _Symbol(operation(name, *(value.re for value in values)))


def _complex(name: str, *values: Any) -> tuple[Any, Any]:
    a, b = values[0], values[-1]
    if name in ("add", "negative"):
        return _apply(name, *(v.real for v in values)), _apply(name, *(v.imag for v in values))
    if name == "where" and not a.im:
        return _apply(name, a, values[1].real, b.real), _apply(name, a, values[1].imag, b.imag)
    if name == "multiply":
        return a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real
    if name == "divide" and not b.im:
        return a.real / b, a.imag / b
    if name == "divide":
        size = np.absolute(b)
        return _complex("divide", a * np.conj(b / size), size)
    if name == "exp":
        return np.exp(a.real) * np.cos(a.imag), np.exp(a.real) * np.sin(a.imag)
    if name == "conjugate":
        return a.real, -a.imag
    if name == "absolute":
        return np.hypot(a.real, a.imag), None
    raise _Untranslatable


def real_and_imaginary(
    terms: Sequence[Node], fields: Mapping[str, tuple[Expression, Expression]] | None = None
) -> tuple[Expression, Expression] | None:
    """Of the terms' sum, given those of the fields. None if one uses what only NumPy can do."""
    symbols = {name: _Symbol(variable(name)) for name in VARIABLES}
    symbols |= {name: _Symbol(*parts) for name, parts in (fields or {}).items()}
    try:
        total = sum((_symbol(term.evaluate(symbols)) for term in terms), _symbol(0.0))
    except (_Untranslatable, InputError):
        return None
    return total.re, total.imag.re
