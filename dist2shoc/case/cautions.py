"""Warnings about cases that are valid, but that often give another answer than their author expects."""

from collections.abc import Iterator

from ..formulas.formula import Formula
from .case import Case

_JUMPS = {"Lt", "LtE", "Gt", "GtE", "heaviside", "sign", "floor", "ceil", "rint", "Mod"}
_KINKS = {"min", "max", "minimum", "maximum", "clip"}  # a kink in an energy is a jump in its force


def has_jumps(field: object) -> bool:
    """Return whether a field, or any component's, is a formula that may jump from one place to the next."""
    if isinstance(field, dict):
        return any(map(has_jumps, field.values()))
    nodes = field.tree.walk() if isinstance(field, Formula) else ()
    return any(node.name in _JUMPS and node.variables - {"t"} for node in nodes)


def case_warnings(case: Case) -> Iterator[str]:
    """Yield a warning for each combination of settings in a case that is probably a mistake."""
    equation = case.equation
    if equation.rotation and {"neumann", "msd"} & set(case.grid.boundary[:2]):
        yield "with rotation, density flows through neumann and msd walls; dirichlet conserves the norm"
    if "msd" in case.grid.boundary and equation.terms and not equation.terms.conserves_each_norm:
        yield (
            "an msd wall holds each component's density as it began, but the equation can feed, drain or exchange "
            "it. If that happens at the walls too, use neumann or periodic."
        )
    if equation.terms and equation.terms.is_singular:
        yield (
            "a term of the equation is infinite where psi vanishes. Near such a point no step is short enough, and "
            "time.tolerance does not cover it: add a small number to the divisor."
        )
    if isinstance(equation.a, tuple) and 1 < len(equation.a) == len(equation.names) and len(set(equation.a)) > 1:
        yield (
            "equation.a is a list, which goes by axis, not by component. Write a table by name: of numbers, or of "
            "such lists if that is what you meant."
        )
    for key, switches in (("interaction", _JUMPS | _KINKS), ("source", _JUMPS)):
        formulas = [value for value in equation.per_component(getattr(equation, key)) if isinstance(value, Formula)]
        nodes = (node for formula in formulas for node in formula.tree.walk())
        if any(node.name in switches and node.variables.intersection(equation.names) for node in nodes):
            yield (
                f"equation.{key} switches on a field's value. A jump there is first order in time, and time.tolerance "
                "does not cover it: compare with half the step, or smooth it with tanh."
            )
