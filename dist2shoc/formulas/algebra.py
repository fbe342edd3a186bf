"""Simplifies expressions, and differentiates them exactly with respect to the real and imaginary parts of the fields.

A product is kept as a coefficient times powers, and equal bases merge. So abs(psi)^3 becomes n^1.5, whose derivative
needs no division, and all that does not depend on a field gathers in one coefficient.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from .expression import TESTS, Expression, constant, operation, topological_order
from .formula import VARIABLES

ZERO, ONE = constant(0.0), constant(1.0)
MAX_EXPANDED_POWER = 12  # higher powers are left to pow(), and not written as products
# A product of more bases is kept whole, as one base. Merged with other factors, each derivative would repeat them all.
MAX_BASES = 6

Powers = dict[Expression, float]  # the exponent of each base


def is_coefficient(expression: Expression) -> bool:
    """Return whether an expression depends on no field, but at most on x, y, z and t."""
    return expression.variables <= set(VARIABLES)


def _is_leaf(expression: Expression) -> bool:
    """Return whether the expression is a coefficient, or has no arguments."""
    return is_coefficient(expression) or not expression.arguments


def _as_expression(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else constant(float(value))


def _factorize(expression: Expression) -> tuple[Expression, Powers]:
    """Split a simplified expression into a coefficient, and the powers of the bases that depend on a field."""
    if is_coefficient(expression):
        return expression, {}
    if expression.name == "multiply":
        return _merge_factors(expression.arguments)
    if expression.name == "power" and not expression.arguments[1].name:
        return ONE, {expression.arguments[0]: expression.arguments[1].value}
    return ONE, {expression: 1.0}


def _merge_factors(factors: Iterable[Expression]) -> tuple[Expression, Powers]:
    """Return the coefficient and powers of a product, with the exponents of equal bases added."""
    coefficient = ONE
    powers: Powers = defaultdict(float)
    for factor_coefficient, factor_powers in map(_factorize, factors):
        coefficient = operation("multiply", coefficient, factor_coefficient)
        for base, exponent in factor_powers.items():
            powers[base] += exponent
    return coefficient, powers


def _product(coefficient: Expression, powers: Powers) -> Expression:
    """Build the product of a coefficient and powers.

    The bare parts of a field come last, so that the real and imaginary force share all the factors before them.
    """
    for base in sorted(powers, key=lambda base: (not base.arguments, base.sort_key)):
        if powers[base]:
            factor = base if powers[base] == 1 else operation("power", base, constant(powers[base]))
            coefficient = operation("multiply", coefficient, factor)
    return coefficient


def times(*factors: Expression | float) -> Expression:
    """Return the product of the factors, with equal bases merged into powers."""
    coefficient, powers = _merge_factors(map(_as_expression, factors))
    if len(powers) > MAX_BASES:
        return operation("multiply", coefficient, operation("positive", _product(ONE, powers)))
    return _product(coefficient, powers)


def plus(*terms: Expression | float) -> Expression:
    """Return the sum of the terms, added from left to right."""
    return functools.reduce(functools.partial(operation, "add"), map(_as_expression, terms), ZERO)


def minus(a: Expression | float, b: Expression) -> Expression:
    """Return the difference a - b."""
    return plus(a, times(-1, b))


def power(base: Expression, exponent: float) -> Expression:
    """Return base^exponent, with the exponent distributed over the factors of the base where that is valid."""
    coefficient, powers = _factorize(base)
    # (a b)^p is a^p b^p only for a whole p, or for factors that are never negative.
    distributes = exponent % 1 == 0 or (coefficient.sign > 0 and all(factor.sign > 0 for factor in powers))
    if not powers or not distributes:
        return base if exponent == 1 else operation("power", base, constant(exponent))
    coefficient = operation("power", coefficient, constant(exponent))
    return _product(coefficient, {factor: inner * exponent for factor, inner in powers.items()})


def squares(a: Expression, b: Expression) -> Expression:
    """Return the sum of squares a^2 + b^2."""
    return plus(times(a, a), times(b, b))


def _simplify_operation(name: str, *arguments: Expression) -> Expression:
    """Apply an operation to simplified arguments, writing negations, quotients and roots as products and powers."""
    a, b = arguments[0], arguments[-1]
    if name == "multiply":
        return times(a, b)
    if name == "negative":
        return times(-1, a)
    if name == "divide":
        return times(a, power(b, -1))
    if name == "hypot":
        return power(squares(a, b), 0.5)
    if name == "sqrt":
        return power(a, 0.5)
    if name == "power" and not b.name:
        return power(a, b.value)
    if name == "power":
        return operation("exp", times(b, operation("log", a)))
    return a if name == "absolute" and a.sign > 0 else operation(name, *arguments)


def simplified(root: Expression) -> Expression:
    """Return an equal expression in the form that gradient() needs: each product is a coefficient times powers."""
    rewritten: dict[Expression, Expression] = {}
    for node in topological_order([root], is_coefficient):
        if _is_leaf(node):
            rewritten[node] = node
        else:
            rewritten[node] = _simplify_operation(node.name, *(rewritten[argument] for argument in node.arguments))
    return rewritten[root]


def _partial_derivatives(node: Expression) -> Sequence[Expression | float]:
    """Return the derivative of a simplified expression's outermost operation with respect to each argument."""
    name, a, b = node.name, node.arguments[0], node.arguments[-1]
    if name in (*TESTS, "floor", "ceil", "rint", "sign"):
        return [0] * len(node.arguments)
    if name in ("minimum", "maximum"):
        takes_first = operation("less" if name == "minimum" else "greater", a, b)
        return takes_first, minus(1, takes_first)
    if name == "arctan2":
        inverse_square = power(squares(a, b), -1)
        return times(b, inverse_square), times(-1, a, inverse_square)
    rules: dict[str, Callable[[], Sequence[Expression | float]]] = {
        "add": lambda: (1, 1),
        "positive": lambda: [1],
        "multiply": lambda: (b, a),
        "power": lambda: (times(b, power(a, b.value - 1)), 0),
        "remainder": lambda: (1, times(-1, operation("floor", times(a, power(b, -1))))),
        "absolute": lambda: [operation("sign", a)],
        "exp": lambda: [node],
        "log": lambda: [power(a, -1)],
        "log2": lambda: [times(1 / math.log(2), power(a, -1))],
        "log10": lambda: [times(1 / math.log(10), power(a, -1))],
        "sin": lambda: [operation("cos", a)],
        "cos": lambda: [times(-1, operation("sin", a))],
        "tan": lambda: [plus(1, times(node, node))],
        "sinh": lambda: [operation("cosh", a)],
        "cosh": lambda: [operation("sinh", a)],
        "tanh": lambda: [minus(1, times(node, node))],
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
    """Return `scale` times the derivative of a simplified expression with respect to each variable.

    This is reverse-mode differentiation, so the derivatives share their common subexpressions.
    """
    # The terms of d root / d node, for each node. A node is visited after all that use it, so its list is complete.
    adjoints = defaultdict[Expression, list[Expression]](list, {root: [ONE]})
    for node in reversed(topological_order([root], lambda node: is_coefficient(node) or node.name == "where")):
        if _is_leaf(node):
            continue
        adjoint = plus(*adjoints[node])
        if node.name == "where":
            # Select one branch's derivative. Weighting both by 1 and 0 would fail where the other is NaN.
            test, if_true, if_false = node.arguments
            branch_gradients = gradient(if_true, variables), gradient(if_false, variables)
            for variable, *derivatives in zip(variables, *branch_gradients, strict=True):
                adjoints[variable].append(times(adjoint, operation("where", test, *derivatives)))
        else:
            for argument, partial in zip(node.arguments, _partial_derivatives(node), strict=True):
                adjoints[argument].append(times(adjoint, partial))
    return tuple(plus(*(times(scale, term) for term in adjoints[variable])) for variable in variables)


def derivative_along(roots: Sequence[Expression], direction: Mapping[Expression, Expression]) -> list[Expression]:
    """Return the rate of change of simplified expressions, when each variable changes at its rate in `direction`.

    This is forward-mode differentiation, which takes one pass for all roots.
    """
    return _forward(roots, direction, lambda partial: partial)


def gradient_bound(roots: Sequence[Expression], variables: Iterable[Expression]) -> list[Expression]:
    """Return, for each simplified expression, a bound on the sum of the sizes of its derivatives by the variables."""
    return _forward(roots, dict.fromkeys(variables, ONE), lambda partial: _simplify_operation("absolute", partial))


def _forward(
    roots: Sequence[Expression], seeds: Mapping[Expression, Expression], weight: Callable[[Expression], Expression]
) -> list[Expression]:
    """Apply the chain rule from the variables upward, with each partial derivative passed through `weight`."""
    rates = defaultdict[Expression, Expression](lambda: ZERO, seeds)
    for node in topological_order(roots, is_coefficient):
        if node.name == "where" and not _is_leaf(node):
            test, if_true, if_false = node.arguments
            rates[node] = operation("where", test, rates[if_true], rates[if_false])
        elif not _is_leaf(node):
            pairs = zip(node.arguments, _partial_derivatives(node), strict=True)
            rates[node] = plus(*(times(weight(_as_expression(each)), rates[argument]) for argument, each in pairs))
    return [rates[root] for root in roots]


def _zero_at_singularity(base: Expression, value: Expression) -> Expression:
    """Return `value`, a negative power or logarithm of `base`, but 0 where a base such as a density vanishes.

    In a force, such a term is multiplied by psi, which cancels the singularity.
    """
    is_never_zero = base.name == "add" and base.sign > 0 and any(term.value > 0 for term in base.arguments)
    if is_never_zero or base.sign <= 0:
        return value
    return operation("where", operation("greater", base, ZERO), value, ZERO)


def _multiply_by_power(product: Expression, base: Expression, exponent: float) -> Expression:
    """Return product * base^exponent, one factor at a time, because a power of the density alone may overflow."""
    whole, fraction = divmod(abs(exponent), 1)
    if fraction not in (0, 0.5) or whole > MAX_EXPANDED_POWER:
        product = operation("multiply", product, operation("power", base, constant(exponent)))
    else:
        root = operation("sqrt", base)
        factors = [base] * int(whole)
        if fraction:
            factors.insert(0, root)
        for factor in factors:
            product = operation("multiply" if exponent > 0 else "divide", product, factor)
    return product if exponent > 0 else _zero_at_singularity(base, product)


def for_evaluation(roots: Sequence[Expression]) -> list[Expression]:
    """Rewrite simplified expressions for computing: powers as products and square roots, and singularities as 0."""
    rewritten: dict[Expression, Expression] = {}
    for node in topological_order(roots, is_coefficient):
        if _is_leaf(node):
            result = node
        elif node.name == "positive":
            result = rewritten[node.arguments[0]]
        elif node.name in ("multiply", "power"):
            result, powers = _factorize(node)
            # The order is that of _product(), but with the divisions last.
            for base in sorted(powers, key=lambda base: (powers[base] < 0, not base.arguments, base.sort_key)):
                result = _multiply_by_power(result, rewritten[base], powers[base])
        else:
            result = operation(node.name, *(rewritten[argument] for argument in node.arguments))
            if node.name in ("log", "log2", "log10"):
                result = _zero_at_singularity(rewritten[node.arguments[0]], result)
        rewritten[node] = result
    return [rewritten[root] for root in roots]
