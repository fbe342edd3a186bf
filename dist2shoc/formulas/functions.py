"""The operators and functions that a formula can use. Nothing else can be reached from one."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from . import blocks


def _require_real(value: Any) -> Any:
    """Return a real value as it is. For a complex one raise TypeError, which Node.evaluate() explains to the user."""
    if np.iscomplexobj(value):
        raise TypeError
    return value


def _comparison(compare: np.ufunc) -> Callable[[Any, Any], Any]:
    """Wrap a NumPy comparison so that it gives 1.0 or 0.0, and refuses to order complex numbers."""

    def as_number(left: Any, right: Any) -> Any:
        is_ordered = compare not in (np.equal, np.not_equal)
        return (compare(_require_real(left), _require_real(right)) if is_ordered else compare(left, right)) * 1.0

    return as_number


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


# Keyed by the class names of Python's syntax tree. A comparison or logical operation gives 1.0 or 0.0.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    # A product with inf in it. 0 * inf is 0, so that inf * (x > 1) is a wall only where the comparison holds.
    "MultWall": lambda a, b: np.where(np.logical_or(a == 0, b == 0), 0.0, a * b),
    "Div": np.divide,
    "Pow": np.power,
    "Mod": np.remainder,
    "USub": np.negative,
    "UAdd": np.positive,
    "Not": lambda test: np.equal(test, 0) * 1.0,
    "BitAnd": lambda *tests: functools.reduce(np.logical_and, tests) * 1.0,
    "BitOr": lambda *tests: functools.reduce(np.logical_or, tests) * 1.0,
    "Lt": _comparison(np.less),
    "LtE": _comparison(np.less_equal),
    "Gt": _comparison(np.greater),
    "GtE": _comparison(np.greater_equal),
    "Eq": _comparison(np.equal),
    "NotEq": _comparison(np.not_equal),
}

_NUMPY_NAMES = (
    "sin cos tan sinh cosh tanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh asin acos atan atan2 "
    "asinh acosh atanh exp log log2 log10 sqrt abs sign floor ceil rint pow hypot conj minimum maximum"
)

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    "min": np.minimum,
    "max": np.maximum,
    "erf": _erf,
    "heaviside": lambda value, at_zero=0.5: np.where(value == 0, at_zero, (np.sign(_require_real(value)) + 1) / 2),
    "sech": lambda value: 1 / np.cosh(value),
    "real": lambda value: value.real,
    "imag": lambda value: value.imag,
    "angle": lambda value: np.arctan2(value.imag, value.real),
    "clip": lambda value, low, high: np.minimum(np.maximum(value, low), high),
    "where": lambda test, yes, no: np.where(np.not_equal(test, 0), yes, no),
    **{name: getattr(blocks, name) for name in blocks.__all__},
}
# Names that a constant may not have. The exceptions keep valid the case files that use those as constants.
RESERVED = FUNCTIONS.keys() - {"heaviside", "pow", "rint", "spin1", "spin2"}


def check_call(name: str, positional: int, keywords: tuple[str, ...]) -> None:
    """Raise InputError if a function is not listed, or does not take this many positional and these named arguments."""
    if name not in FUNCTIONS:
        raise InputError(f"unknown function '{name}'. {suggestion(name, FUNCTIONS)}")
    function = FUNCTIONS[name]
    if isinstance(function, np.ufunc):
        if keywords or positional != function.nin:
            raise InputError(f"{name}() takes {function.nin} argument(s), without names")
        return
    if len(set(keywords)) < len(keywords):
        raise InputError(f"{name}() is given an argument twice")
    signature = inspect.signature(function)
    try:
        signature.bind(*range(positional), **dict.fromkeys(keywords))
    except TypeError as error:
        raise InputError(f"{name}({', '.join(signature.parameters)}): {error}") from None
