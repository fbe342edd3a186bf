"""Exact derivatives of expressions, with respect to the parts of a field.

Products are kept as a coefficient times powers, and equal bases merge. So abs(psi)^3 becomes n^1.5, whose
derivative needs no division, and all that does not depend on the field gathers in one coefficient.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from .expression import TESTS, Expression, constant, in_order, operation
from .formula import VARIABLES

ZERO, ONE = constant(0.0), constant(1.0)
MOST_MULTIPLIED = 12  # higher powers are left to pow()

Powers = dict[Expression, float]


def is_coefficient(expression: Expression) -> bool:
    """Whether it does not depend on a field."""
    return expression.variables <= set(VARIABLES)


def _expression(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else constant(float(value))


def _factors(expression: Expression) -> tuple[Expression, Powers]:
    if is_coefficient(expression):
        return expression, {}
    if expression.name == "multiply":
        return _merged(expression.arguments)
    if expression.name == "power" and not expression.arguments[1].name:
        return ONE, {expression.arguments[0]: expression.arguments[1].value}
    return ONE, {expression: 1.0}


def _merged(factors: Iterable[Expression]) -> tuple[Expression, Powers]:
    coefficient, powers = ONE, defaultdict[Expression, float](float)
    for own, bases in map(_factors, factors):
        coefficient = operation("multiply", coefficient, own)
        for base, exponent in bases.items():
            powers[base] += exponent
    return coefficient, powers


def _product(coefficient: Expression, powers: Powers) -> Expression:
    """A field's own parts come last, so that the real and imaginary force share all before them."""
    for base in sorted(powers, key=lambda base: (not base.arguments, base.serial)):
        if powers[base]:
            factor = base if powers[base] == 1 else operation("power", base, constant(powers[base]))
            coefficient = operation("multiply", coefficient, factor)
    return coefficient


def times(*factors: Expression | float) -> Expression:
    return _product(*_merged(map(_expression, factors)))


def plus(*terms: Expression | float) -> Expression:
    return functools.reduce(functools.partial(operation, "add"), map(_expression, terms), ZERO)


def minus(a: Expression | float, b: Expression) -> Expression:
    return plus(a, times(-1, b))


def power(base: Expression, exponent: float) -> Expression:
    coefficient, powers = _factors(base)
    may_part = exponent % 1 == 0 or (coefficient.sign > 0 and all(factor.sign > 0 for factor in powers))
    if not powers or not may_part:
        return base if exponent == 1 else operation("power", base, constant(exponent))
    coefficient = operation("power", coefficient, constant(exponent))
    return _product(coefficient, {factor: own * exponent for factor, own in powers.items()})


def squares(a: Expression, b: Expression) -> Expression:
    return plus(times(a, a), times(b, b))


def _simplest(name: str, *arguments: Expression) -> Expression:
    a, b = arguments[0], arguments[-1]
    if name == "multiply":
        return times(a, b)
    if name == "negative":
        return times(-1, a)
    if name == "divide":
        return times(a, power(b, -1))
    if name == "hypot":
        return power(squares(a, b), 0.5)
    if name == "sqrt" or (name == "power" and not b.name):
        return power(a, 0.5 if name == "sqrt" else b.value)
    if name == "power":
        return operation("exp", times(b, operation("log", a)))
    return a if name == "absolute" and a.sign > 0 else operation(name, *arguments)


def simplified(root: Expression) -> Expression:
    done: dict[Expression, Expression] = {}
    for part in in_order([root], is_coefficient):
        is_leaf = is_coefficient(part) or not part.arguments
        done[part] = part if is_leaf else _simplest(part.name, *(done[argument] for argument in part.arguments))
    return done[root]


def _partials(own: Expression) -> Sequence[Expression | float]:
    """Of a simplified expression, by each of its arguments."""
    name, a, b = own.name, own.arguments[0], own.arguments[-1]
    if name in (*TESTS, "floor", "ceil", "rint", "sign"):
        return [0] * len(own.arguments)
    if name in ("minimum", "maximum"):
        takes_first = operation("less" if name == "minimum" else "greater", a, b)
        return takes_first, minus(1, takes_first)
    if name == "arctan2":
        return times(b, per_size := power(squares(a, b), -1)), times(-1, a, per_size)
    rules: dict[str, Callable[[], Sequence[Expression | float]]] = {
        "add": lambda: (1, 1),
        "multiply": lambda: (b, a),
        "power": lambda: (times(b, power(a, b.value - 1)), 0),
        "remainder": lambda: (1, times(-1, operation("floor", times(a, power(b, -1))))),
        "absolute": lambda: [operation("sign", a)],
        "exp": lambda: [own],
        "log": lambda: [power(a, -1)],
        "log2": lambda: [times(1 / math.log(2), power(a, -1))],
        "log10": lambda: [times(1 / math.log(10), power(a, -1))],
        "sin": lambda: [operation("cos", a)],
        "cos": lambda: [times(-1, operation("sin", a))],
        "tan": lambda: [plus(1, times(own, own))],
        "sinh": lambda: [operation("cosh", a)],
        "cosh": lambda: [operation("sinh", a)],
        "tanh": lambda: [minus(1, times(own, own))],
        "arcsin": lambda: [power(minus(1, times(a, a)), -0.5)],
        "arccos": lambda: [times(-1, power(minus(1, times(a, a)), -0.5))],
        "arctan": lambda: [power(plus(1, times(a, a)), -1)],
        "arcsinh": lambda: [power(plus(1, times(a, a)), -0.5)],
        "arccosh": lambda: [power(plus(-1, times(a, a)), -0.5)],
        "arctanh": lambda: [power(minus(1, times(a, a)), -1)],
        "erf": lambda: [times(2 / math.sqrt(math.pi), operation("exp", times(-1, a, a)))],
    }
    return rules[name]()


@functools.lru_cache(256)
def gradient(root: Expression, variables: tuple[Expression, ...], scale: float = 1.0) -> tuple[Expression, ...]:
    """Of a simplified expression, times `scale`. From the root down, so that the derivatives share their work."""
    shares = defaultdict[Expression, list[Expression]](list, {root: [ONE]})
    for part in reversed(in_order([root], lambda part: is_coefficient(part) or part.name == "where")):
        if is_coefficient(part) or not part.arguments:
            continue
        total = plus(*shares[part])
        if part.name == "where":  # chosen and not weighted, because the other branch may be NaN
            test, *branches = part.arguments
            for variable, *slopes in zip(variables, *(gradient(each, variables) for each in branches), strict=True):
                shares[variable].append(times(total, operation("where", test, *slopes)))
            continue
        for argument, partial in zip(part.arguments, _partials(part), strict=True):
            shares[argument].append(times(total, partial))
    return tuple(plus(*(times(scale, share) for share in shares[variable])) for variable in variables)


def _unless_zero(size: Expression, value: Expression) -> Expression:
    """A term that is singular where psi is 0 counts as 0 there: a factor of psi is waiting to cancel it."""
    is_positive = size.name == "add" and size.sign > 0 and any(term.value > 0 for term in size.arguments)
    return value if is_positive or size.sign <= 0 else operation("where", operation("greater", size, ZERO), value, ZERO)


def _spelled_out(product: Expression, base: Expression, exponent: float) -> Expression:
    """product times base to the power, a factor at a time: a power of the density alone may be out of range."""
    whole, rest = divmod(abs(exponent), 1)
    if rest not in (0, 0.5) or whole > MOST_MULTIPLIED:
        product = operation("multiply", product, operation("power", base, constant(exponent)))
    else:
        for factor in [operation("sqrt", base)] * bool(rest) + [base] * int(whole):
            product = operation("multiply" if exponent > 0 else "divide", product, factor)
    return product if exponent > 0 else _unless_zero(base, product)


def for_evaluation(roots: Sequence[Expression]) -> list[Expression]:
    """Simplified expressions, with powers as products and roots."""
    done: dict[Expression, Expression] = {}
    for part in in_order(roots, is_coefficient):
        if is_coefficient(part) or not part.arguments:
            done[part] = part
        elif part.name in ("multiply", "power"):
            product, powers = _factors(part)
            for base in sorted(powers, key=lambda base: (powers[base] < 0, not base.arguments, base.serial)):
                product = _spelled_out(product, done[base], powers[base])
            done[part] = product
        else:
            done[part] = operation(part.name, *(done[argument] for argument in part.arguments))
            if part.name.startswith("log") and part.name not in TESTS:
                done[part] = _unless_zero(done[part.arguments[0]], done[part])
    return [done[root] for root in roots]
