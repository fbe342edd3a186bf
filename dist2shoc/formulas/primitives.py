"""Real functions that stay whole in an expression graph, because NumPy's operations cannot spell them out.

Each has a version in C, in backends/compiled/primitives.h.
"""

import functools
from collections.abc import Callable
from typing import Any

PRIMITIVES: dict[str, Callable[..., Any]] = {}  # the NumPy versions, by name


def primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function record itself as one operation if any argument is a symbol, and otherwise run as it is."""
    PRIMITIVES[function.__name__] = function

    @functools.wraps(function)
    def record_or_run(*arguments: Any) -> Any:
        for argument in arguments:
            if hasattr(argument, "record_primitive"):
                return argument.record_primitive(function.__name__, *arguments)
        return function(*arguments)

    return record_or_run


@primitive
def erfcx(x: Any) -> Any:
    """Return exp(x^2) erfc(x), for x >= 0."""
    import scipy.special

    return scipy.special.erfcx(x)
