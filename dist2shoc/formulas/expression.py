"""Turns a parsed formula into a graph of real operations, by evaluating it on symbols, and evaluates such graphs.

Building blocks and complex arithmetic are expanded on the way, so the result can be rearranged and compiled. Every
order of terms follows from the graph alone, so that neither results nor kernels depend on what was read before.
"""

import contextlib
import contextvars
import functools
import math
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .formula import VARIABLES, Node
from .functions import FUNCTIONS
from .primitives import PRIMITIVES

# Operations have NumPy's names. A test (a comparison or a logical operation) gives 1 or 0.
FUNCTION_NAMES = "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh exp log log2 log10 sqrt erf"
TESTS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "logical_and", "logical_or")
OPERATIONS = {
    *FUNCTION_NAMES.split(),
    *("add", "multiply", "divide", "negative", "absolute", "power", "hypot", "arctan2", "remainder"),
    *("floor", "ceil", "rint", "sign", "minimum", "maximum", "where", *TESTS),
}
_EXPANDED_POWERS = range(1, 9)  # these become products, which are faster than pow()
MAX_COMPLEX_POWER = 1024  # any whole power of a complex base becomes products too, up to this one


@dataclass(frozen=True, eq=False)
class Expression:
    """A node in a graph of real operations: a constant (`name` is empty), a variable, or an operation."""

    name: str
    arguments: tuple["Expression", ...] = ()
    value: float = math.nan
    variables: frozenset[str] = frozenset()
    sign: int = 0  # 1 if it is never negative, -1 if it is never positive

    @functools.cached_property
    def sort_key(self) -> tuple[int, int, int]:
        """Its depth, a hash of its form, and a hash of its numbers too. So a sweep over a number keeps its kernels."""
        depths, forms, wholes = zip((0, 0, 0), *(argument.sort_key for argument in self.arguments), strict=True)
        form = zlib.crc32(repr((self.name, forms)).encode())
        return 1 + max(depths), form, zlib.crc32(repr((self.name, self.value, wholes)).encode())

    def __post_init__(self) -> None:
        _ = self.sort_key  # now, while those of its arguments are known, so that a deep graph needs no recursion


# Equal expressions are one object for as long as any is in use, so that they are computed once.
_EXISTING: weakref.WeakValueDictionary[Hashable, Expression] = weakref.WeakValueDictionary()
_operations_left: contextvars.ContextVar[float] = contextvars.ContextVar("operations_left", default=math.inf)


class TooManyOperations(Exception):
    """More operations were asked for than limited_to() allows."""


@contextlib.contextmanager
def limited_to(operations: int) -> Iterator[None]:
    """Raise TooManyOperations if the block calls operation() more often than this. That bounds its time and memory."""
    token = _operations_left.set(operations)
    try:
        yield
    finally:
        _operations_left.reset(token)


def constant(value: float) -> Expression:
    """Return the expression for a number."""
    value = float(value) + 0.0  # minus zero is equal to zero, and must not stand in for it
    return _EXISTING.get(value) or _EXISTING.setdefault(value, Expression("", value=value, sign=-1 if value < 0 else 1))


@functools.cache
def variable(name: str) -> Expression:
    """Return the expression for a named variable, which is the same object at each call."""
    return Expression(name, variables=frozenset([name]))


def operation(name: str, *arguments: Expression) -> Expression:
    """Return the expression that applies a NumPy operation. Constants are folded, as are x + 0, x * 1 and x * 0."""
    _operations_left.set(_operations_left.get() - 1)
    if _operations_left.get() < 0:
        raise TooManyOperations
    key = (name, *map(id, arguments))  # an expression keeps its arguments alive, so their ids are not reused
    if existing := _EXISTING.get(key):
        return existing
    variables = frozenset[str]().union(*(argument.variables for argument in arguments))
    if not variables:
        return constant(float(_compute(name, [argument.value for argument in arguments])))
    if name in ("add", "multiply"):
        identity = 1 if name == "multiply" else 0
        for one, other in (arguments, arguments[::-1]):
            if one.value == identity:
                return other
            if one.value == 0:
                return one
    return _EXISTING.setdefault(key, Expression(name, arguments, variables=variables, sign=_sign(name, arguments)))


def _sign(name: str, arguments: Sequence[Expression]) -> int:
    """Return 1 if an operation's result is never negative, -1 if it is never positive, and 0 if that is unknown."""
    first, last = arguments[0], arguments[-1]
    if name in ("absolute", "exp", "hypot", "sqrt", *TESTS) or (name == "multiply" and first is last):
        return 1
    if name == "power":
        return int(first.sign > 0 or last.value % 2 == 0)
    if name in ("multiply", "divide"):
        return first.sign * last.sign
    if name in ("negative", "positive"):
        return first.sign if name == "positive" else -first.sign
    if name == "add" and first.sign == last.sign:
        return first.sign
    return 0


def _compute(name: str, values: Sequence[Any]) -> Any:
    """Return the result of the named operation on numbers or arrays, without floating-point warnings."""
    function = PRIMITIVES.get(name) or (FUNCTIONS[name] if name in ("erf", "where") else getattr(np, name))
    with np.errstate(all="ignore"):
        return function(*values) * 1.0  # a test's booleans become numbers


def topological_order(
    roots: Iterable[Expression], stop: Callable[[Expression], bool] = lambda _: False
) -> list[Expression]:
    """Return the roots and all their subexpressions, each once, with arguments before the operations that use them.

    An expression for which `stop` is true is listed, but its arguments are not followed.
    """
    ordered: dict[Expression, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        expression, has_arguments_listed = stack.pop()
        if has_arguments_listed or stop(expression):
            ordered[expression] = None
        elif expression not in ordered:
            stack += [(expression, True), *((argument, False) for argument in reversed(expression.arguments))]
    return list(ordered)


def substituted(roots: Sequence[Expression], replacements: Mapping[Expression, Expression]) -> list[Expression]:
    """Return the expressions with some of their parts replaced."""
    rewritten = dict(replacements)
    for node in topological_order(roots, replacements.__contains__):
        if node not in rewritten:
            rewritten[node] = (
                operation(node.name, *map(rewritten.__getitem__, node.arguments)) if node.arguments else node
            )
    return [rewritten[root] for root in roots]


def evaluate(root: Expression, variables: Mapping[str, Any]) -> Any:
    """Compute an expression with NumPy, given a number or an array for each variable by name."""
    return evaluate_all([root], {variable(name): value for name, value in variables.items()})[0]


def evaluate_all(roots: Sequence[Expression], known: Mapping[Expression, Any]) -> list[Any]:
    """Compute several expressions with NumPy, given the values of the variables or of subexpressions that hold them."""
    ordered = topological_order(roots, known.__contains__)
    computed = [expression for expression in ordered if expression.arguments and expression not in known]
    last_user = {argument: expression for expression in computed for argument in expression.arguments}
    values = {expression: expression.value for expression in ordered if not expression.name} | dict(known)
    for expression in computed:
        values[expression] = _compute(expression.name, [values[argument] for argument in expression.arguments])
        # Free each intermediate array as soon as nothing else needs it.
        for argument in set(expression.arguments).difference(roots):
            if last_user[argument] is expression:
                del values[argument]
    return [values[root] for root in roots]


class Untranslatable(Exception):
    """A formula uses something that has no form as real operations."""


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """A stand-in for an array, which records NumPy operations as expressions. `im` is None if it is real."""

    def __init__(self, re: Expression, im: Expression | None = None) -> None:
        self.re, self.im = re, im
        self.dtype = np.dtype(complex if im else float)

    @property
    def real(self) -> "Symbol":
        return Symbol(self.re)

    @property
    def imag(self) -> "Symbol":
        return Symbol(self.im or constant(0.0))

    def record_primitive(self, name: str, *arguments: Any) -> "Symbol":
        """Return the result of one of the PRIMITIVES, on real symbols or numbers."""
        return Symbol(operation(name, *(as_symbol(argument).re for argument in arguments)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "Symbol":
        if method != "__call__" or options:
            raise Untranslatable
        return _apply(ufunc.__name__, *inputs)

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        if function is np.iscomplexobj:
            return self.im is not None
        if function is not np.where:
            raise Untranslatable
        return _apply("where", *arguments)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise Untranslatable

    def __bool__(self) -> bool:
        raise Untranslatable


def as_symbol(value: Any) -> Symbol:
    """Return a symbol as it is, and a number as a constant symbol."""
    if isinstance(value, Symbol):
        return value
    number = complex(value)
    return Symbol(constant(number.real), constant(number.imag) if np.iscomplexobj(value) else None)


def _apply(name: str, *inputs: Any) -> Symbol:
    """Return the symbol that results from the named NumPy operation on symbols or numbers."""
    values = [as_symbol(value) for value in inputs]
    a, b = values[0], values[-1]
    is_whole_power = name == "power" and not b.im and abs(b.re.value) <= MAX_COMPLEX_POWER and b.re.value % 1 == 0
    if is_whole_power and a.im and b.re.value <= 0:
        return 1 / a**-b.re.value if b.re.value else as_symbol(1.0)
    if is_whole_power and (a.im or b.re.value in _EXPANDED_POWERS):
        half, odd = divmod(int(b.re.value), 2)
        if not half:
            return a
        return a * a ** (2 * half) if odd else a**half * a**half
    if name == "subtract":
        return a + -b
    if name == "positive" or (name == "conjugate" and not a.im):
        return a
    if any(value.im for value in values):
        re, im = _apply_complex(name, *values)
        return Symbol(re.re, None if im is None else im.re)
    if name not in OPERATIONS:
        raise Untranslatable
    return Symbol(operation(name, *(value.re for value in values)))


def _apply_complex(name: str, *values: Any) -> tuple[Any, Any]:
    """Return the real and imaginary part of an operation on complex symbols. The second is None for a real result."""
    a, b = values[0], values[-1]
    if name in ("add", "negative"):
        return _apply(name, *(z.real for z in values)), _apply(name, *(z.imag for z in values))
    if name == "where" and not a.im:
        return _apply(name, a, values[1].real, b.real), _apply(name, a, values[1].imag, b.imag)
    if name == "multiply":
        return a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real
    if name == "divide" and not b.im:
        return a.real / b, a.imag / b
    if name == "divide":
        modulus = np.absolute(b)  # dividing by it twice avoids its square, which could overflow
        return _apply_complex("divide", a * np.conj(b / modulus), modulus)
    if name == "exp":
        return np.exp(a.real) * np.cos(a.imag), np.exp(a.real) * np.sin(a.imag)
    if name == "conjugate":
        return a.real, -a.imag
    if name == "absolute":
        return np.hypot(a.real, a.imag), None
    raise Untranslatable


def real_and_imaginary(
    terms: Sequence[Node], fields: Mapping[str, tuple[Expression, Expression]] | None = None
) -> tuple[Expression, Expression] | None:
    """Return expressions for the real and imaginary part of a sum of terms, or None if only NumPy can evaluate one.

    `fields` gives the expressions for the real and imaginary part of each field that the terms name.
    """
    symbols = {name: Symbol(variable(name)) for name in VARIABLES}
    symbols |= {name: Symbol(*parts) for name, parts in (fields or {}).items()}
    try:
        total = sum((as_symbol(term.evaluate(symbols)) for term in terms), as_symbol(0.0))
    except (Untranslatable, InputError):
        return None
    parts = total.re, total.imag.re
    # The callers rearrange and differentiate the result, and a primitive allows neither.
    return None if any(node.name in PRIMITIVES for node in topological_order(parts)) else parts


def untranslatable_part(root: Node, fields: Mapping[str, tuple[Expression, Expression]]) -> Node:
    """Return the innermost node that keeps a formula from having a form as real operations."""
    for argument in root.arguments:
        if not real_and_imaginary([argument], fields):
            return untranslatable_part(argument, fields)
    return root
