"""Functions of a complex symbol, written with those of its real and imaginary part so that they can be compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .expression import MAX_COMPLEX_POWER, Symbol
from .functions import FUNCTIONS


def _is_complex_symbol(value: Any) -> bool:
    return isinstance(value, Symbol) and value.im is not None


def _angle(z: Any) -> Any:
    """Return the phase. On the negative axis it is +pi, also where a negation has left minus zero."""
    plus_zero = z.imag + abs(z.imag)  # unlike the constant 0, it keeps the imaginary part's derivative
    return np.arctan2(np.where(z.imag == 0, plus_zero, z.imag), z.real)


def _log(z: Any) -> Any:
    return np.log(abs(z)) + 1j * _angle(z)


def _power(base: Any, exponent: Any) -> Any:
    """Return base^exponent, with no root for an even power of a complex number's size."""
    if not isinstance(base, Symbol) and not isinstance(exponent, Symbol):
        return np.power(base, exponent)
    is_whole = isinstance(exponent, float) and exponent % 1 == 0 and abs(exponent) <= MAX_COMPLEX_POWER
    if is_whole and exponent % 2 == 0 and base.im is None and base.re.name == "hypot":
        a, b = map(Symbol, base.re.arguments)
        return (a * a + b * b) ** (exponent / 2)
    if is_whole or not (np.iscomplexobj(base) or np.iscomplexobj(exponent)):
        return np.power(base, exponent)
    if np.iscomplexobj(exponent):
        return np.exp(exponent * _log(base))
    return abs(base) ** exponent * np.exp(1j * (exponent * _angle(base)))


def _tanh(z: Any) -> Any:
    """Return tanh by its addition theorem, which does not overflow."""
    a, b = np.tanh(z.real), np.tan(z.imag)
    return (a + 1j * b) / (1 + 1j * (a * b))


def _cosh(z: Any) -> Any:
    return np.cosh(z.real) * np.cos(z.imag) + 1j * (np.sinh(z.real) * np.sin(z.imag))


def _sinh(z: Any) -> Any:
    return np.sinh(z.real) * np.cos(z.imag) + 1j * (np.cosh(z.real) * np.sin(z.imag))


_OF_ONE_ARGUMENT: dict[str, Callable[[Any], Any]] = {
    "angle": _angle,
    "log": _log,
    "sqrt": lambda z: _power(z, 0.5),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sech": lambda z: 1 / _cosh(z),
    "sin": lambda z: -1j * _sinh(1j * z),
    "cos": lambda z: _cosh(1j * z),
    "tan": lambda z: -1j * _tanh(1j * z),
}


def _for_complex_symbols(name: str) -> Callable[..., Any]:
    """Return the named function, which takes its form above for a complex symbol and its usual one otherwise."""
    return lambda value: (_OF_ONE_ARGUMENT if _is_complex_symbol(value) else FUNCTIONS)[name](value)


COMPLEX_FUNCTIONS = {name: _for_complex_symbols(name) for name in _OF_ONE_ARGUMENT} | {"Pow": _power, "pow": _power}
