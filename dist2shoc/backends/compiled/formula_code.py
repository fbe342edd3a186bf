"""Writes C functions for expressions.

The code is built from the fixed templates below, and numbers are arguments: no text of the user's is in it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ...formulas.expression import Expression, topological_order, variable
from ...formulas.formula import VARIABLES
from ...formulas.pointwise import PointwiseFormula
from ...formulas.primitives import PRIMITIVES
from ...formulas.vortex_core import core_spline

_SAME_IN_C = "sin cos tan sinh cosh tanh exp log log2 log10 sqrt floor ceil rint erf"
COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!="}
ARITHMETIC = {"add": "{0} + {1}", "multiply": "{0} * {1}", "divide": "{0} / {1}"}
# The C for each operation on doubles, by its name in an Expression.
SCALAR = {
    **{name: f"{name}({{0}})" for name in _SAME_IN_C.split()},
    **{f"arc{name}": f"a{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in COMPARISONS.items()},
    **ARITHMETIC,
    "logical_and": "{0} != 0 && {1} != 0",
    "logical_or": "{0} != 0 || {1} != 0",
    "negative": "-{0}",
    "absolute": "fabs({0})",
    "power": "pow({0}, {1})",
    "hypot": "hypot({0}, {1})",
    "arctan2": "atan2({0}, {1})",
    # Written so that NaN passes through, as in NumPy.
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}",
    "remainder": "fmod({0}, {1}) + (fmod({0}, {1}) * {1} < 0 ? {1} : 0.0)",
    "where": "{0} != 0 ? {1} : {2}",
    # Those of primitives.h.
    "uniform": "uniform({0}, {1}, {2}, {3}, {4})",
    "erfcx": "scaled_erfc({0})",
}
_BATCH_LOOP = "for (int n = 0; n < BATCH; ++n) {\n"


def _codes(
    roots: Sequence[Expression], constants: list[float], name_of: Callable[[Expression], str]
) -> Iterator[tuple[Expression, str]]:
    """Yield each subexpression with its C code, in an order in which to compute them. Add numbers to `constants`.

    `name_of` gives the C for a variable, or for a subexpression that has been yielded already.
    """
    splines: dict[Expression, int] = {}  # by a vortex's charge: where its profile begins among the constants
    for expression in topological_order(roots):
        if expression.name == "core_ratio":
            charge, radius = expression.arguments
            if charge not in splines:
                splines[charge] = len(constants)
                rows = core_spline(int(charge.value))
                constants += [len(rows), *rows.ravel().tolist()]
            yield expression, f"spline(constants + {splines[charge]}, {name_of(radius)})"
        elif expression.arguments:
            yield expression, SCALAR[expression.name].format(*map(name_of, expression.arguments))
        elif not expression.name:
            constants.append(expression.value)
            yield expression, f"constants[{len(constants) - 1}]"


def formula_functions(formulas: Mapping[int, Expression]) -> tuple[str, list[float]]:
    """Return the C source of a function formula_N() for each key N, and the constants that the functions take."""
    constants: list[float] = []
    text = f"#define EACH_FORMULA(use) {' '.join(f'use({number})' for number in formulas)}\n"
    for number, root in formulas.items():
        text += f"INLINE double formula_{number}(const double *__restrict__ constants, "
        text += "double x, double y, double z, double t) {\n"
        names = {variable(name): name for name in VARIABLES}
        for expression, code in _codes([root], constants, names.__getitem__):
            names[expression] = f"v{len(names)}"
            text += f"    const double {names[expression]} = {code};\n"
        text += f"    return {names[root]};\n}}\n"
    return text, constants


def pointwise_function(formula: PointwiseFormula, dim: int) -> tuple[str, np.ndarray]:
    """Return the C source of batch_values() and EACH_OPERAND, which pointwise.h uses, and their constants."""
    names = dict(zip(map(variable, VARIABLES), ("outer", "middle", "last[n]")[-dim:], strict=False))
    varying = {VARIABLES[dim - 1]}  # from point to point of a batch
    listed = []
    for number, operand in enumerate(formula.operands):
        names |= {part: f"operands[{2 * number + n}][n]" for n, part in enumerate(operand.parts)}
        varying |= {part.name for part in operand.parts}
        listed.append(f"use({', '.join(map(str, (number, operand.array, *(0, 0, *operand.orders[:dim])[-3:])))})")
    names[variable("t")] = "t"
    constants: list[float] = []
    once, in_loops = "", ""
    for expression, code in _codes(formula.parts, constants, names.__getitem__):
        name = f"v{len(names)}"
        if expression.variables.isdisjoint(varying):
            names[expression] = name
            once += f"    const double {name} = {code};\n"
            continue
        names[expression] = f"{name}[n]"
        once += f"    double {name}[BATCH];\n"
        # A primitive has no vector form, so it gets a loop of its own, and the others keep theirs.
        new_loop = f"    }}\n    {_BATCH_LOOP}" if expression.name in PRIMITIVES else ""
        in_loops += f"{new_loop}        {name}[n] = {code};\n{new_loop}"
    in_loops += "".join(f"        values[{number}][n] = {names[part]};\n" for number, part in enumerate(formula.parts))
    return (
        f"""#define EACH_OPERAND(use) {" ".join(listed)}
INLINE void batch_values(const double *__restrict__ constants, double outer, double middle, const double *last,
                         double t, double (*operands)[BATCH], double (*values)[BATCH]) {{
{once}    {_BATCH_LOOP}{in_loops}    }}
}}
""",
        np.array(constants),
    )
