"""Writes the C for the local term: the potential, and all other terms that take no derivative.

Time enters through tables, which are filled for each stage. Numbers are arguments.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ...case.case import Equation
from ...formulas.algebra import ZERO, is_coefficient
from ...formulas.expression import Expression, topological_order
from ...formulas.local_terms import ENERGIES, JACOBIAN_BOUNDS, field_variables
from ..tabulation import Tabulation
from .formula_code import ARITHMETIC, COMPARISONS, SCALAR

# The operations that have a form for whole vectors. The others go lane by lane.
_VECTOR = {
    **ARITHMETIC,
    **{name: f"select({{0}} {sign} {{1}}, broadcast(1), broadcast(0))" for name, sign in COMPARISONS.items()},
    # Written so that NaN passes through, as in NumPy.
    **{name: f"select({{1}} != {{1}}, {{1}}, {name}({{0}}, {{1}}))" for name in ("minimum", "maximum")},
    "absolute": "absolute({0})",
    "sqrt": "square_root({0})",
    "where": "select({0} != broadcast(0), {1}, {2})",
}
_RESPONSE_MEMBERS = (*ENERGIES, *JACOBIAN_BOUNDS)
MAX_INLINED_STATEMENTS = 400  # in a longer function the cost of the call is lost


def component_macros(equation: Equation, dim: int) -> str:
    """Return the C macros COEFFICIENT and COUPLED.

    COEFFICIENT(at, member) selects a point's coefficient with no variable index, which a GPU's registers do not allow.
    COUPLED(axis, other) has a bit for each component that spin-orbit coupling makes depend on `other`.
    """
    count = len(equation.names)
    coefficient = "".join(f"(at).component == {n} ? c->coefficients[{n}].member : " for n in range(count - 1))
    coefficient += f"c->coefficients[{count - 1}].member"
    masks = (equation.spin_orbit_matrices(dim) != 0).transpose(0, 2, 1) @ (1 << np.arange(count))
    coupled = ""
    for (axis, other), mask in np.ndenumerate(masks):
        if mask:
            coupled += f"(axis) == {axis} && (other) == {other} ? {mask}u : "
    return f"#define COEFFICIENT(at, member) ({coefficient})\n#define COUPLED(axis, other) ({coupled}0u)\n"


def _potential_body(potential: Tabulation) -> str:
    """Return C statements that return V for the component at.component, with one branch for each distinct V."""
    body, distinct = "", list(dict.fromkeys(potential.parts))
    for parts in distinct:
        if parts != distinct[-1]:
            sharing = [f"at.component == {n}" for n, other in enumerate(potential.parts) if other == parts]
            body += f"    if ({' || '.join(sharing)})"
        function = _FunctionBody(potential)
        real, imaginary = function.from_tables(parts)
        body += f" {{\n{function.text}    return from_parts({real}, {imaginary});\n}}\n"
    return body


def _force_body(potential: Tabulation) -> str:
    """Return C statements that return what the other local terms add to H psi, for all components."""
    forces = potential.terms.forces if potential.terms else [(ZERO, ZERO)] * len(potential.parts)
    function = _FunctionBody(potential)
    names = function.from_state([part for force in forces for part in force])
    values = ", ".join(map("from_parts({}, {})".format, names[::2], names[1::2]))
    return f"{function.text}    const State result = {{{{{values}}}}};\n    return result;\n"


def _response_body(potential: Tabulation) -> str:
    """Return C statements that return the other local terms' energy densities and frequency shifts."""
    terms, function = potential.terms, _FunctionBody(potential)
    names = function.from_state([terms.outputs[name] if terms else ZERO for name in _RESPONSE_MEMBERS])
    return f"{function.text}    const Response result = {{{', '.join(names)}}};\n    return result;\n"


def _linkage(body: str) -> str:
    """Return the macro that lets a long function be compiled once, and not again wherever it is called."""
    return "RARE" if body.count("\n") > MAX_INLINED_STATEMENTS else "INLINE"


def local_term_source(equation: Equation, potential: Tabulation) -> str:
    """Return the C functions potential(), force(), response() and add_local_term() for one equation."""
    has_real = potential.has_mean_field or any(real is not ZERO for real, _ in potential.parts)
    has_imaginary = any(imaginary is not ZERO for _, imaginary in potential.parts)
    strength = "broadcast(COEFFICIENT(at, s))"
    if any(component.constant_quintic for component in equation.coefficients):
        strength = f"fmadd(broadcast(COEFFICIENT(at, quintic)), density, {strength})"
    real_n = f"fmadd({strength}, density, -v.part[RE])" if has_real else f"{strength} * density"
    with_gain = "add_scaled(-v.part[IM], times_i(psi), sum)" if has_imaginary else "sum"
    force, response = _force_body(potential), _response_body(potential)
    return f"""#line 1 "the local term"
INLINE Value given_potential(const Call *c, GridPoint at) {{
{_potential_body(potential)}}}
INLINE number mean_field(const Call *c, GridPoint at) {{
    return MEAN_FIELD ? table_at(c, TABLES - 1, true, at) : broadcast(0);
}}
INLINE Value potential(const Call *c, GridPoint at) {{
    const Value v = given_potential(c, at);
    return MEAN_FIELD ? from_parts(v.part[RE] + mean_field(c, at), v.part[IM]) : v;
}}
/* Returns what the local terms other than V, s and quintic add to H psi. */
{_linkage(force)} State force(const Call *c, GridPoint at, State psi) {{
{force}}}
/* Their energy densities and frequency shifts, as formulas/local_terms.py describes them. */
typedef struct {{ number {", ".join(_RESPONSE_MEMBERS)}; }} Response;
{_linkage(response)} Response response(const Call *c, GridPoint at, State psi) {{
{response}}}
/* Returns sum + N psi - local_force, where V is v and `local_force` is this component's force(). */
INLINE Value add_local_term(const Call *c, GridPoint at, Value v, Value psi, Value local_force, Value sum) {{
    const number density = dot(psi, psi);
    if (HAS_TERMS) sum = subtract(sum, local_force);
    return add_scaled({real_n}, psi, {with_gain});
}}
"""


class _FunctionBody:
    """The statements of a C function, which grow in `text` as expressions are added."""

    def __init__(self, potential: Tabulation) -> None:
        self._potential = potential
        self._names: dict[Expression, str] = {ZERO: "broadcast(0)"}
        self.text = ""

    def _define(self, expression: Expression, code: str) -> None:
        """Append a C variable that holds the expression's value, unless it has one already."""
        if expression not in self._names:
            name = f"v{len(self._names)}"
            self._names[expression] = name
            self.text += f"    const number {name} = {code};\n"

    def _code(self, expression: Expression) -> str:
        """Return C code for the expression's outermost operation. Its arguments must have variables already."""
        arguments = [self._names[argument] for argument in expression.arguments]
        if expression.name in _VECTOR:
            return _VECTOR[expression.name].format(*arguments)
        lanes = [f"LANE({name})" for name in arguments]
        return f"LANE_BY_LANE({SCALAR[expression.name].format(*lanes)})"

    def from_tables(self, roots: Sequence[Expression]) -> list[str]:
        """Add statements that compute expressions of the potential's tables, and return the C name of each."""
        loads = {}
        for number, table in enumerate(self._potential.tables):
            spans_last_axis = self._potential.grid.dim - 1 in table.axes
            loads[table.content] = f"table_at(c, {number}, {int(spans_last_axis)}, at)"
        for expression in topological_order(roots, loads.__contains__):
            if expression is not ZERO:
                self._define(expression, loads.get(expression) or self._code(expression))
        return [self._names[root] for root in roots]

    def from_state(self, roots: Sequence[Expression]) -> list[str]:
        """Add statements that compute expressions of psi and of coefficients, and return the C name of each."""
        terms = self._potential.terms
        ordered = topological_order(roots, is_coefficient)
        uses = Counter(argument for node in ordered for argument in node.arguments) + Counter(roots)
        for n, (real, imaginary) in enumerate(field_variables(len(self._potential.parts))):
            self._names |= {real: f"psi.component[{n}].part[RE]", imaginary: f"psi.component[{n}].part[IM]"}
        for node in ordered:
            if node in self._names:
                continue
            if not is_coefficient(node):
                self._define(node, self._fused(node, uses) or self._code(node))
            elif node.variables:
                (self._names[node],) = self.from_tables([self._potential.coefficients[node]])
            elif terms and node in terms.constants:
                self._names[node] = f"broadcast(c->constants[{terms.constants.index(node)}])"
            else:
                self._names[node] = f"broadcast({int(node.value)})"
        return [self._names[root] for root in roots]

    def _fused(self, total: Expression, uses: Mapping[Expression, int]) -> str:
        """Return an fmadd() for a sum with a product that has no other use, or "" for any other expression."""
        if total.name != "add":
            return ""
        for product, other in (total.arguments, total.arguments[::-1]):
            if product.name == "multiply" and not is_coefficient(product) and uses[product] == 1:
                return f"fmadd({', '.join(self._names[part] for part in (*product.arguments, other))})"
        return ""
