"""Regroups an expression into parts that vary along the last axis, and parts that vary across it.

A moving Gaussian, for example, becomes f(x, y, t) g(z, t): two small tables, and one product at each point.
"""

import functools

from .expression import Expression, constant, operation, topological_order

MAX_OPERANDS = 16  # a mixed sum or product is flattened to about this many; beyond that there is nothing to gain


class Separation:
    """Separates the coordinate named `last` from the other coordinates in expressions, as far as it can.

    `roots` allows hypot to be written as the root of a sum of squares, which needs a precision with range enough.
    """

    def __init__(self, last: str, roots: bool) -> None:
        self._last = last
        self._expands_hypot = roots

    def is_mixed(self, expression: Expression) -> bool:
        """Return whether an expression depends both on the last coordinate and on another."""
        return self._last in expression.variables and bool(expression.variables - {self._last, "t"})

    def regroup(self, root: Expression) -> Expression:
        """Return an equal expression in which as few operations as possible mix the last coordinate with others."""
        rewritten: dict[Expression, Expression] = {}
        for node in topological_order([root], lambda node: not self.is_mixed(node)):
            if self.is_mixed(node) and node.arguments:
                arguments = [rewritten[argument] for argument in node.arguments]
                rewritten[node] = self._regroup_operation(node.name, *arguments)
            else:
                rewritten[node] = node
        return rewritten[root]

    def _regroup_operation(self, name: str, *arguments: Expression) -> Expression:
        """Apply an operation to arguments that are already regrouped, and regroup the result."""
        a, b = arguments[0], arguments[-1]
        if name == "add":
            return self._group_operands("add", a, b)
        if name == "negative":
            return self._product(constant(-1.0), a)
        if name == "divide" and not self.is_mixed(b):
            return self._product(a, operation("divide", constant(1.0), b))
        if name == "multiply" and a is b:
            return self._square(a)
        if name == "multiply":
            return self._product(a, b)
        if name == "hypot" and self._expands_hypot:
            return operation("sqrt", self._group_operands("add", self._square(a), self._square(b)))
        if name in ("exp", "sin", "cos") and a.name == "add" and not any(map(self.is_mixed, a.arguments)):
            return self._function_of_sum(name, *a.arguments)
        return operation(name, *arguments)

    def _square(self, a: Expression) -> Expression:
        """Return a^2, cancelling a square root and regrouping a product where that is possible."""
        if a.name == "sqrt" and a.arguments[0].sign > 0:
            return a.arguments[0]
        return self._product(a, a) if a.name == "multiply" and self.is_mixed(a) else operation("multiply", a, a)

    def _function_of_sum(self, name: str, a: Expression, b: Expression) -> Expression:
        """Return exp, sin or cos of a + b, expanded by its addition theorem where that is safe."""
        if name == "exp":
            # With opposite signs one factor could overflow while the other underflows.
            if a.sign == b.sign != 0:
                return self._product(operation("exp", a), operation("exp", b))
            return operation("exp", operation("add", a, b))
        sin_a, cos_a = operation("sin", a), operation("cos", a)
        sin_b, cos_b = operation("sin", b), operation("cos", b)
        if name == "sin":
            return self._group_operands("add", self._product(sin_a, cos_b), self._product(cos_a, sin_b))
        minus_sin_a = operation("negative", sin_a)
        return self._group_operands("add", self._product(cos_a, cos_b), self._product(minus_sin_a, sin_b))

    def _product(self, a: Expression, b: Expression) -> Expression:
        """Return a * b regrouped. A factor that depends on t alone is distributed over a mixed sum."""
        for factor, total in ((a, b), (b, a)):
            if factor.variables <= {"t"} and total.name == "add" and self.is_mixed(total):
                terms = [self._group_operands("multiply", factor, term) for term in self._flatten("add", total)]
                return self._group_operands("add", *terms)
        return self._group_operands("multiply", a, b)

    def _flatten(self, name: str, *operands: Expression) -> list[Expression]:
        """Return the terms of a nested sum, or the factors of a nested product. Only mixed ones are taken apart."""
        flat: list[Expression] = []
        pending = list(operands)
        while pending:
            operand = pending.pop(0)
            if operand.name == name and self.is_mixed(operand) and len(flat) + len(pending) < MAX_OPERANDS:
                pending[:0] = operand.arguments
            else:
                flat.append(operand)
        return flat

    def _group_operands(self, name: str, *operands: Expression) -> Expression:
        """Return a sum or product in the order: all that is free of the last axis, all along it, then the mixed."""
        flat = self._flatten(name, *operands)
        mixed = [operand for operand in flat if self.is_mixed(operand)]
        along = [operand for operand in flat if self._last in operand.variables and not self.is_mixed(operand)]
        across = [operand for operand in flat if self._last not in operand.variables]

        def combine(group: list[Expression]) -> Expression:
            return functools.reduce(functools.partial(operation, name), group)

        return combine([combine(group) for group in (across, along) if group] + mixed)
