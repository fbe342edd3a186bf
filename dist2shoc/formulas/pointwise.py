"""Formulas that a kernel evaluates point by point: of the place, the time, and arrays with their derivatives."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .algebra import ONE, ZERO, derivative_along, for_evaluation, simplified
from .complex_functions import COMPLEX_FUNCTIONS
from .expression import (
    TESTS,
    Expression,
    Symbol,
    TooManyOperations,
    Untranslatable,
    as_symbol,
    limited_to,
    substituted,
    topological_order,
    variable,
)
from .formula import DERIVATIVE, VARIABLES, Node
from .primitives import PRIMITIVES

AXES = VARIABLES[:3]
MAX_OPERATIONS = 20_000  # in making one formula; a compiler takes seconds over so many
MAX_DERIVATIVE = 2  # along one axis; the stencils would lose their order beyond it
# These give the same bits in NumPy as in C. Noise is a hash of its arguments' bits, so only these may lead up to it.
_EXACT_OPERATIONS = {"Add", "Sub", "Mult", "Div", "USub", "UAdd", "abs", "floor", "ceil", "rint", "min", "max"}
_JUMPING_OPERATIONS = {*TESTS, "arctan2", "floor", "ceil", "rint", "sign", "remainder", "uniform"}


class Operand(NamedTuple):
    """A complex value that a formula reads at each point: that of an array, or one of its derivatives."""

    array: int
    orders: tuple[int, ...] = (0, 0, 0)  # of the derivative along x, y and z

    @property
    def parts(self) -> tuple[Expression, Expression]:
        """The variables for its real and its imaginary part."""
        name = f"{self.array}_{''.join(map(str, self.orders))}"
        return variable(f"re{name}"), variable(f"im{name}")

    def symbol(self) -> Symbol:
        """Return a stand-in for its values, on which NumPy's functions build an expression."""
        return Symbol(*self.parts)


def operands_in(roots: Sequence[Expression]) -> list[Operand]:
    """Return the operands that some expressions read, in order."""
    matches = (re.fullmatch(r"(?:re|im)(\d+)_(\d+)", name) for root in roots for name in root.variables)
    return sorted({Operand(int(match[1]), tuple(map(int, match[2]))) for match in matches if match})


def coordinate_symbols() -> list[Symbol]:
    """Return stand-ins for the three coordinates, which may be positions or wave numbers."""
    return [Symbol(variable(name)) for name in AXES]


@dataclass(frozen=True)
class PointwiseFormula:
    """Some real expressions of x, y, z, t and operands. A complex value is two of them."""

    parts: tuple[Expression, ...]

    @classmethod
    def of(cls, *values: Any) -> "PointwiseFormula":
        """Return the formula for these symbols or numbers: one part for each that is real, and two for any other."""
        return cls(tuple(part for value in map(as_symbol, values) for part in (value.re, value.im) if part))

    @functools.cached_property
    def operands(self) -> list[Operand]:
        """What it reads at each point."""
        return operands_in(self.parts)

    @property
    def has_derivatives(self) -> bool:
        """Whether it reads a derivative of any array."""
        return any(any(operand.orders) for operand in self.operands)

    @property
    def may_jump(self) -> bool:
        """Whether it can be discontinuous where its operands are smooth."""
        return any(node.name in _JUMPING_OPERATIONS for node in topological_order(self.parts))

    def with_stored_derivatives(self) -> "PointwiseFormula":
        """Return the same formula for arrays that hold its `operands`, one each and in order."""
        pairs = (zip(old.parts, Operand(number).parts, strict=True) for number, old in enumerate(self.operands))
        return PointwiseFormula(tuple(substituted(self.parts, {old: new for pair in pairs for old, new in pair})))


def traced(function: Callable[[], Any]) -> Symbol | None:
    """Return what a function of symbols gives, or None if it does something that only NumPy can, or is too long."""
    try:
        with limited_to(MAX_OPERATIONS):
            return as_symbol(function())
    except (Untranslatable, TooManyOperations, InputError):
        return None


def field_symbol(terms: Sequence[Node], time: float) -> Symbol | None:
    """Return the sum of some terms of the place at one time, or None if a kernel could not give NumPy's values."""
    if any(_has_inexact_noise(term) for term in terms):
        return None
    values = dict(zip(AXES, coordinate_symbols(), strict=True)) | {"t": np.float64(time)}
    return traced(lambda: sum(term.evaluate(values, COMPLEX_FUNCTIONS) for term in terms))


def _has_inexact_noise(root: Node) -> bool:
    """Return whether a formula has noise whose arguments could round differently in C."""
    within = (
        node for noise in root.walk() if noise.name == "noise" for each in noise.arguments for node in each.walk()
    )
    return any(node.arguments and node.name not in _EXACT_OPERATIONS for node in within)


def formula_of_fields(root: Node, values: Mapping[str, Any]) -> PointwiseFormula:
    """Return a user's formula, given a symbol for each of its variables but t. It has one part if it is real."""
    values = {**values, "t": Symbol(variable("t"))}

    def translate(node: Node) -> Symbol:
        return as_symbol(node.evaluate(values, COMPLEX_FUNCTIONS | {DERIVATIVE: _derivative}))

    try:
        with limited_to(MAX_OPERATIONS):
            value = translate(root)
            return PointwiseFormula.of(value.real if value.im and _cancels(value.im) else value)
    except TooManyOperations:
        raise InputError(f"takes more than {MAX_OPERATIONS} operations at each point") from None
    except Untranslatable:
        while faulty := [each for each in root.arguments if traced(functools.partial(translate, each)) is None]:
            root = faulty[0]
        raise InputError(f"'{root.name}' cannot be compiled for these arguments; it may need real ones") from None


def _derivative(value: Any, *axes: Symbol) -> Symbol:
    """Return the derivative of a symbol along each of these axes in turn, by the chain rule."""
    symbol = as_symbol(value)
    parts = [part for part in (symbol.re, symbol.im) if part]
    if any(node.name in PRIMITIVES for node in topological_order(parts)):
        raise InputError(f"{DERIVATIVE}() cannot differentiate noise or a vortex block")
    for axis in axes:
        if any(_jumps_along(node, axis.re.name) for node in topological_order(parts)):
            raise InputError(
                f"{DERIVATIVE}() would miss the delta function of a jump along {axis.re.name}. Take the jump out of "
                "it; or, for a flux through a plane, cut a reduced field there."
            )
        # The algebra takes a coordinate for a constant coefficient, so it goes by another name meanwhile.
        moving = variable("moving coordinate")
        rates = {moving: ONE}
        for operand in operands_in(parts):
            orders = tuple(order + (name == axis.re.name) for name, order in zip(AXES, operand.orders, strict=True))
            if max(orders) > MAX_DERIVATIVE:
                raise InputError(f"{DERIVATIVE}() takes at most {MAX_DERIVATIVE} derivatives along one axis")
            rates |= dict(zip(operand.parts, Operand(operand.array, orders).parts, strict=True))
        parts = derivative_along(list(map(simplified, substituted(parts, {axis.re: moving}))), rates)
        parts = substituted(for_evaluation(parts), {moving: axis.re})
    return Symbol(*parts)


def _jumps_along(node: Expression, axis: str) -> bool:
    """Return whether an operation jumps at a fixed place along an axis, as x > 0 does."""
    is_step = node.name in _JUMPING_OPERATIONS and node.name != "arctan2"  # a phase's jump is only its branch cut
    return is_step and axis in node.variables and not operands_in([node])


def _cancels(root: Expression) -> bool:
    """Return whether an expression is 0 once its products are multiplied out, as in imag(conj(psi) * x * psi)."""
    max_terms = 200  # a longer sum is kept whole, which can only hide that it cancels
    sums: dict[Expression, dict[tuple[Expression, ...], float]] = {}  # the coefficient of each product of factors
    for node in topological_order([root]):
        arguments = [sums[argument] for argument in node.arguments]
        terms: list[tuple[tuple[Expression, ...], float]] = [((node,), 1.0)]
        if not node.name:
            terms = [((), node.value)]
        elif node.name == "negative":
            terms = [(factors, -weight) for factors, weight in arguments[0].items()]
        elif node.name == "add" and sum(map(len, arguments)) <= max_terms:
            terms = [term for argument in arguments for term in argument.items()]
        elif node.name == "multiply" and len(arguments[0]) * len(arguments[1]) <= max_terms:
            terms = [(a + b, u * v) for a, u in arguments[0].items() for b, v in arguments[1].items()]
        sums[node] = {}
        for factors, weight in terms:
            key = tuple(sorted(factors, key=id))
            sums[node][key] = sums[node].get(key, 0) + weight
    return root is ZERO or not any(sums[root].values())
