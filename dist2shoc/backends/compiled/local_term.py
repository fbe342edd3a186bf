"""Writes the local term: the functions of the state, place and time that the stencil calls.

Time enters through tables, which are filled for each stage. Numbers are arguments.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ...case.case import Equation
from ...formulas.algebra import ZERO, is_coefficient
from ...formulas.expression import Expression, in_order
from ...formulas.local_terms import ENERGIES, RESPONSE, parts_of
from ..tabulation import Tabulation
from .formula_code import ARITHMETIC, COMPARISONS, SCALAR

_VECTOR = {
    **ARITHMETIC,
    **{name: f"select({{0}} {sign} {{1}}, broadcast(1), broadcast(0))" for name, sign in COMPARISONS.items()},
    # Written so that NaN passes through, as in NumPy.
    **{name: f"select({{1}} != {{1}}, {{1}}, {name}({{0}}, {{1}}))" for name in ("minimum", "maximum")},
    **{"absolute": "absolute({0})", "sqrt": "square_root({0})"},
    "where": "select({0} != broadcast(0), {1}, {2})",
}


def component_macros(equation: Equation, dim: int) -> str:
    """OWN picks a component's coefficient, with no index that varies. COUPLED has a bit for each that feels another."""
    count = len(equation.names)
    own = "".join(f"(at).component == {n} ? c->of[{n}].member : " for n in range(count - 1))
    masks = (equation.spin_orbit_matrices(dim) != 0).transpose(0, 2, 1) @ (1 << np.arange(count))
    coupled = "".join(f"(axis) == {a} && (other) == {k} ? {mask}u : " for (a, k), mask in np.ndenumerate(masks) if mask)
    return f"#define OWN(at, member) ({own}c->of[{count - 1}].member)\n#define COUPLED(axis, other) ({coupled}0u)\n"


def _potential_body(potential: Tabulation) -> str:
    body, distinct = "", list(dict.fromkeys(potential.parts))
    for parts in distinct:
        sharing = " || ".join(f"at.component == {n}" for n, own in enumerate(potential.parts) if own == parts)
        function = _Function(potential)
        result = ", ".join(function.from_tables(parts))
        body += (
            f"    if ({sharing})" * (parts != distinct[-1])
            + f" {{\n{function.body}    return from_parts({result});\n}}\n"
        )
    return body


def local_term_source(equation: Equation, potential: Tabulation) -> str:
    has_real, has_imaginary = (any(part is not ZERO for part in parts) for parts in zip(*potential.parts, strict=True))
    has_real |= potential.has_mean_field
    strength = "broadcast(OWN(at, s))"
    if any(own.constant_quintic for own in equation.coefficients):
        strength = f"fmadd(broadcast(OWN(at, quintic)), density, {strength})"
    n = f"fmadd({strength}, density, -v.part[RE])" if has_real else f"{strength} * density"
    rest = "add_scaled(-v.part[IM], times_i(psi), sum)" if has_imaginary else "sum"
    terms, looks, of_force, of_looks = (
        potential.terms,
        (*ENERGIES, *RESPONSE),
        _Function(potential),
        _Function(potential),
    )
    forces = of_force.of_state(
        [part for force in terms.forces for part in force] if terms else [ZERO] * 2 * len(potential.parts)
    )
    looked = of_looks.of_state([terms.outputs[name] if terms else ZERO for name in looks])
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
/* What the terms beyond V, s and quintic add to H psi; and the rest of model/local_terms.py's outputs. */
INLINE State force(const Call *c, GridPoint at, State psi) {{
{of_force.body}    const State found = {{{{{", ".join(map("from_parts({}, {})".format, forces[::2], forces[1::2]))}}}}};
    return found;
}}
typedef struct {{ number {", ".join(looks)}; }} Response;
INLINE Response response(const Call *c, GridPoint at, State psi) {{
{of_looks.body}    const Response found = {{{", ".join(looked)}}};
    return found;
}}
/* sum + N psi - pushed, where V is v and `pushed` is this component's force */
INLINE Value add_local_term(const Call *c, GridPoint at, Value v, Value psi, Value pushed, Value sum) {{
    const number density = dot(psi, psi);
    if (HAS_TERMS) sum = subtract(sum, pushed);
    return add_scaled({n}, psi, {rest});
}}
"""


class _Function:
    """The body of one, as it grows."""

    def __init__(self, potential: Tabulation) -> None:
        self._potential = potential
        self._names: dict[Expression, str] = {ZERO: "broadcast(0)"}
        self.body = ""

    def _define(self, expression: Expression, code: str) -> None:
        if expression not in self._names:
            self._names[expression] = name = f"v{len(self._names)}"
            self.body += f"    const number {name} = {code};\n"

    def _code(self, expression: Expression) -> str:
        arguments = [self._names[argument] for argument in expression.arguments]
        if expression.name in _VECTOR:
            return _VECTOR[expression.name].format(*arguments)
        return f"LANE_BY_LANE({SCALAR[expression.name].format(*(f'LANE({name})' for name in arguments))})"

    def from_tables(self, roots: Sequence[Expression]) -> list[str]:
        last, tables = self._potential.grid.dim - 1, enumerate(self._potential.tables)
        loads = {table.content: f"table_at(c, {n}, {int(last in table.axes)}, at)" for n, table in tables}
        for expression in in_order(roots, loads.__contains__):
            if expression is not ZERO:
                self._define(expression, loads.get(expression) or self._code(expression))
        return [self._names[root] for root in roots]

    def of_state(self, roots: Sequence[Expression]) -> list[str]:
        ordered, terms = in_order(roots, is_coefficient), self._potential.terms
        uses = Counter(argument for part in ordered for argument in part.arguments) + Counter(roots)
        for n, (real, imaginary) in enumerate(parts_of(len(self._potential.parts))):
            self._names |= {real: f"psi.of[{n}].part[RE]", imaginary: f"psi.of[{n}].part[IM]"}
        for part in ordered:
            if part in self._names:
                continue
            if not is_coefficient(part):
                self._define(part, self._fused(part, uses) or self._code(part))
            elif part.variables:
                (self._names[part],) = self.from_tables([self._potential.coefficients[part]])
            elif terms and part in terms.constants:
                self._names[part] = f"broadcast(c->constants[{terms.constants.index(part)}])"
            else:
                self._names[part] = f"broadcast({int(part.value)})"
        return [self._names[root] for root in roots]

    def _fused(self, total: Expression, uses: Mapping[Expression, int]) -> str:
        """A sum with a product that has no other use. The compiler then drops the product."""
        for product, other in (total.arguments, total.arguments[::-1]) if total.name == "add" else ():
            if product.name == "multiply" and not is_coefficient(product) and uses[product] == 1:
                return f"fmadd({', '.join(self._names[part] for part in (*product.arguments, other))})"
        return ""
