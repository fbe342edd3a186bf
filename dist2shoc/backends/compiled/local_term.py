"""Writes the local term: the functions of the state, place and time that the stencil calls.

Time enters through tables, which are filled for each stage. Numbers are arguments.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from ...model.algebra import ZERO, is_coefficient
from ...model.case import Equation
from ...model.expression import Expression, in_order
from ...model.local_terms import ENERGIES, FORCE, PARTS, RESPONSE
from ...model.tabulation import Tabulation
from .formula_code import ARITHMETIC, COMPARISONS, SCALAR

_VECTOR = {
    **ARITHMETIC,
    **{name: f"choose({{0}} {sign} {{1}}, spread(1), spread(0))" for name, sign in COMPARISONS.items()},
    # Written so that NaN passes through, as in NumPy.
    **{name: f"choose({{1}} != {{1}}, {{1}}, {name}({{0}}, {{1}}))" for name in ("minimum", "maximum")},
    **{"absolute": "absolute({0})", "sqrt": "square_root({0})"},
    "where": "choose({0} != spread(0), {1}, {2})",
}


def local_term_source(equation: Equation, potential: Tabulation) -> str:
    has_real, has_imaginary = (part is not ZERO for part in potential.parts)
    strength = "fmadd(spread(c->quintic), density, spread(c->s))" if equation.plain_quintic else "spread(c->s)"
    n = f"fmadd({strength}, density, -v.part[RE])" if has_real else f"{strength} * density"
    rest = "add_scaled(-v.part[IM], times_i(psi), sum)" if has_imaginary else "sum"
    of_v, of_force, of_looks = (_Function(potential) for _ in range(3))
    outputs, looks = potential.terms.outputs if potential.terms else {}, (*ENERGIES, *RESPONSE)
    v = of_v.from_tables(potential.parts)
    force, looked = (
        function.of_state([outputs.get(name, ZERO) for name in names])
        for function, names in ((of_force, FORCE), (of_looks, looks))
    )
    return f"""#line 1 "the local term"
INLINE Value potential(const Call *c, Spot at) {{
{of_v.body}    return from_parts({", ".join(v)});
}}
/* What the terms beyond V, s and quintic add to H psi; and the rest of model/local_terms.py's outputs. */
INLINE Value force(const Call *c, Spot at, Value psi) {{
{of_force.body}    return from_parts({", ".join(force)});
}}
typedef struct {{ number {", ".join(looks)}; }} Response;
INLINE Response response(const Call *c, Spot at, Value psi) {{
{of_looks.body}    const Response found = {{{", ".join(looked)}}};
    return found;
}}
/* sum + N psi, where V is v */
INLINE Value add_local_term(const Call *c, Spot at, Value v, Value psi, Value sum) {{
    const number density = dot(psi, psi);
    if (HAS_TERMS) sum = subtract(sum, force(c, at, psi));
    return add_scaled({n}, psi, {rest});
}}
"""


class _Function:
    """The body of one, as it grows."""

    def __init__(self, potential: Tabulation) -> None:
        self._potential = potential
        self._names: dict[Expression, str] = {ZERO: "spread(0)"}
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
        for part in ordered if terms else ():
            if part in PARTS:
                self._names[part] = f"psi.part[{PARTS.index(part)}]"
            elif not is_coefficient(part):
                self._define(part, self._fused(part, uses) or self._code(part))
            elif part.variables:
                (self._names[part],) = self.from_tables([self._potential.coefficients[part]])
            elif terms and part in terms.constants:
                self._names[part] = f"spread(c->constants[{terms.constants.index(part)}])"
            else:
                self._names[part] = f"spread({int(part.value)})"
        return [self._names[root] for root in roots]

    def _fused(self, total: Expression, uses: Mapping[Expression, int]) -> str:
        """A sum with a product that has no other use. The compiler then drops the product."""
        for product, other in (total.arguments, total.arguments[::-1]) if total.name == "add" else ():
            if product.name == "multiply" and not is_coefficient(product) and uses[product] == 1:
                return f"fmadd({', '.join(self._names[part] for part in (*product.arguments, other))})"
        return ""
