"""Writes the local term: the one function of the state, place and time that the stencil calls.

Time enters through V's tables, which are filled for each stage.
"""

from ...model.case import Equation
from ...model.expression import Expression, in_order
from ...model.tabulation import ZERO, Tabulation
from .formula_code import ARITHMETIC, COMPARISONS

_TEMPLATES = {
    **ARITHMETIC,
    **{name: f"choose({{0}} {sign} {{1}}, spread(1), spread(0))" for name, sign in COMPARISONS.items()},
    # Written so that NaN passes through, as in NumPy.
    **{name: f"choose({{1}} != {{1}}, {{1}}, {name}({{0}}, {{1}}))" for name in ("minimum", "maximum")},
    **{"absolute": "absolute({0})", "sqrt": "square_root({0})"},
    "where": "choose({0} != spread(0), {1}, {2})",
}


def local_term_source(equation: Equation, potential: Tabulation) -> str:
    has_real, has_imaginary = (part is not ZERO for part in potential.parts)
    strength = "fmadd(spread(c->quintic), density, spread(c->s))" if equation.quintic else "spread(c->s)"
    n = f"fmadd({strength}, density, -v.part[RE])" if has_real else f"{strength} * density"
    rest = "add_scaled(-v.part[IM], times_i(psi), sum)" if has_imaginary else "sum"
    return f"""#line 1 "the local term"
INLINE Value potential(const Call *c, Spot at) {{
{_potential_body(potential)}
}}
/* sum + N psi, where V is v */
INLINE Value add_local_term(const Call *c, Value v, Value psi, Value sum) {{
    const number density = dot(psi, psi);
    return add_scaled({n}, psi, {rest});
}}
"""


def _potential_body(potential: Tabulation) -> str:
    last = potential.grid.dim - 1
    loads = {
        table.content: f"table_at(c, {n}, {int(last in table.axes)}, at)" for n, table in enumerate(potential.tables)
    }
    names: dict[Expression, str] = {ZERO: "spread(0)"}
    lines = []
    for expression in in_order(potential.parts, loads.__contains__):
        if expression is not ZERO:
            code = loads.get(expression) or _TEMPLATES[expression.name].format(*map(names.get, expression.arguments))
            names[expression] = f"v{len(names)}"
            lines.append(f"    const number {names[expression]} = {code};")
    return "\n".join([*lines, f"    return from_parts({', '.join(names[part] for part in potential.parts)});"])
