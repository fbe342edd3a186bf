"""Writes C functions for expressions.

The code is built from the fixed templates below, and numbers are arguments: no text of the user's is in it.
"""

from collections.abc import Mapping

from ...formulas.expression import Expression, topological_order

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
}


def formula_functions(formulas: Mapping[int, Expression]) -> tuple[str, list[float]]:
    """Return the C source of a function formula_N() for each key N, and the constants that the functions take."""
    constants: list[float] = []
    text = f"#define EACH_FORMULA(use) {' '.join(f'use({number})' for number in formulas)}\n"
    for number, root in formulas.items():
        text += f"INLINE double formula_{number}(const double *__restrict__ constants, "
        text += "double x, double y, double z, double t) {\n"
        names: dict[Expression, str] = {}
        for expression in topological_order([root]):
            if expression.arguments:
                code = SCALAR[expression.name].format(*(names[argument] for argument in expression.arguments))
            elif expression.name:
                code = expression.name  # x, y, z or t
            else:
                code = f"constants[{len(constants)}]"
                constants.append(expression.value)
            names[expression] = f"v{len(names)}"
            text += f"    const double {names[expression]} = {code};\n"
        text += f"    return {names[root]};\n}}\n"
    return text, constants
