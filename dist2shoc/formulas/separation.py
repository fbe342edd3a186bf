"""Regroups an expression so that what varies along the last axis stands apart from what varies across it.

A moving Gaussian, for one, becomes f(x, y, t) g(z, t): two small tables and one product for each point.
"""

import functools

from .expression import Expression, constant, in_order, operation

MOST_MIXED = 16  # terms or factors that cannot be separated; beyond this there is nothing to gain


class Separation:
    def __init__(self, last: str, roots: bool) -> None:
        """`roots` says that there is range enough to write hypot as the root of a sum of squares."""
        self._last = last
        self._roots = roots

    def is_mixed(self, expression: Expression) -> bool:
        return self._last in expression.variables and bool(expression.variables - {self._last, "t"})

    def of(self, root: Expression) -> Expression:
        done: dict[Expression, Expression] = {}
        for expression in in_order([root], lambda part: not self.is_mixed(part)):
            done[expression] = expression
            if self.is_mixed(expression) and expression.arguments:
                done[expression] = self._regrouped(expression.name, *(done[part] for part in expression.arguments))
        return done[root]

    def _regrouped(self, name: str, *arguments: Expression) -> Expression:
        a, b = arguments[0], arguments[-1]
        if name == "add":
            return self._joined("add", a, b)
        if name == "negative":
            return self._product(constant(-1.0), a)
        if name == "divide" and not self.is_mixed(b):
            return self._product(a, operation("divide", constant(1.0), b))
        if name == "multiply" and a is b:
            return self._square(a)
        if name == "multiply":
            return self._product(a, b)
        if name == "hypot" and self._roots:
            return operation("sqrt", self._joined("add", self._square(a), self._square(b)))
        if name in ("exp", "sin", "cos") and a.name == "add" and not any(map(self.is_mixed, a.arguments)):
            return self._function_of_sum(name, *a.arguments)
        return operation(name, *arguments)

    def _square(self, a: Expression) -> Expression:
        if a.name == "sqrt" and a.arguments[0].sign > 0:
            return a.arguments[0]
        return self._product(a, a) if a.name == "multiply" and self.is_mixed(a) else operation("multiply", a, a)

    def _function_of_sum(self, name: str, a: Expression, b: Expression) -> Expression:
        if name == "exp":
            # With opposite signs one factor could overflow while the other underflows.
            if a.sign == b.sign != 0:
                return self._product(operation("exp", a), operation("exp", b))
            return operation("exp", operation("add", a, b))
        sin_a, cos_a, sin_b, cos_b = (operation(function, x) for x in (a, b) for function in ("sin", "cos"))
        pairs = (
            [(sin_a, cos_b), (cos_a, sin_b)]
            if name == "sin"
            else [(cos_a, cos_b), (operation("negative", sin_a), sin_b)]
        )
        return self._joined("add", *(self._product(*pair) for pair in pairs))

    def _product(self, a: Expression, b: Expression) -> Expression:
        for factor, total in ((a, b), (b, a)):
            if factor.variables <= {"t"} and total.name == "add" and self.is_mixed(total):
                return self._joined(
                    "add", *(self._joined("multiply", factor, term) for term in self._chain("add", total))
                )
        return self._joined("multiply", a, b)

    def _chain(self, name: str, *operands: Expression) -> list[Expression]:
        """The terms of a sum, or the factors of a product."""
        found: list[Expression] = []
        waiting = list(operands)
        while waiting:
            operand = waiting.pop(0)
            if operand.name == name and self.is_mixed(operand) and len(found) + len(waiting) < MOST_MIXED:
                waiting[:0] = operand.arguments
            else:
                found.append(operand)
        return found

    def _joined(self, name: str, *operands: Expression) -> Expression:
        """The sum or product, as one operand across, one along, and those that are mixed."""
        chain = self._chain(name, *operands)
        mixed = [part for part in chain if self.is_mixed(part)]
        along = [part for part in chain if self._last in part.variables and not self.is_mixed(part)]
        across = [part for part in chain if self._last not in part.variables]
        combine = functools.partial(functools.reduce, functools.partial(operation, name))
        return combine([combine(group) for group in (across, along) if group] + mixed)
