"""A table [output.fields.NAME]: a formula of the fields, with each axis kept, cut, thinned or integrated."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import BeforeValidator

from ..errors import InputError
from .grid import AXES, Grid
from .section import Positive, Section, as_number, checked_by, one_of, setting

EDGE_ROUNDING = 1e-14  # a cut may lie beyond the grid by this share of its side, which is rounding
INTEGRATE = "integrate"
THINNINGS = ("mean", "stride")
MAX_NAME_LENGTH = 100  # it becomes a file's name, which has a limit of 255 bytes
_FORMS = f'"{INTEGRATE}", a position to cut at, {{ mean = 4 }} or {{ stride = 4 }}'


class AxisRule(NamedTuple):
    """What is done along one axis."""

    kind: str  # "integrate", "cut", "mean" or "stride". An axis that is kept has a stride of 1.
    value: float = 1  # the position of a cut, or the points in a block

    @property
    def is_kept(self) -> bool:
        """Whether the result still has this axis."""
        return self.kind in THINNINGS


def _as_axis_setting(value: Any) -> Any:
    """Check an axis's setting, and return it as a case file would hold it."""
    if isinstance(value, str) and value.strip().lower() == INTEGRATE:
        return INTEGRATE
    if isinstance(value, Mapping) and len(value) == 1 and next(iter(value)) in THINNINGS:
        ((kind, given),) = value.items()
        count = as_number(given)
        if not isinstance(count, Real) or not 1 <= float(count) < 2**31 or count % 1:
            raise InputError(f"{kind} should be a whole number of points, from 1 up; got {count!r}")
        return {kind: int(float(count))}
    try:
        position = as_number(value)
    except InputError:
        position = None
    if not isinstance(position, Real) or not abs(float(position)) < math.inf:
        raise InputError(f"should be {_FORMS}; got {repr(getattr(value, 'text', value))[:60]}")
    return float(position)


def as_formula_text(value: Any) -> str:
    """Return the text of an output formula, which is parsed once the case's components and names are known."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f'should be a formula, such as "abs(psi)^2"; got {repr(value)[:60]}')
    return str(value)


_Axis = Annotated[Any, checked_by(_as_axis_setting)] | None
_AXIS_HELP = f"{_FORMS}. Default: keep every point."


class FieldOutput(Section):
    """The settings of one reduced field."""

    table: ClassVar[str] = "output.fields.NAME"

    formula: Annotated[str, checked_by(as_formula_text)] = setting("Of the components, `diff`, the place and `t`.")
    every: Positive | None = setting("Interval of its rows. Default: that of `observables.csv`.", None)
    x: _Axis = setting(_AXIS_HELP, None)
    y: _Axis = setting("The same along y.", None)
    z: _Axis = setting("The same along z.", None)
    space: Annotated[str, BeforeValidator(one_of("real", "momentum"))] = setting(
        "With `momentum`, the formula sees the transformed components, and `kx`, `ky`, `kz` and `k`.", "real"
    )
    precision: Annotated[str, BeforeValidator(one_of("double", "single"))] | None = setting(
        "Of the stored values: `double` or `single`. Default: the run's.", None
    )

    @property
    def is_in_momentum_space(self) -> bool:
        """Whether the formula is one of the Fourier transforms of the components."""
        return self.space == "momentum"

    def rules(self, dim: int) -> list[AxisRule]:
        """Return what is done along each axis of a grid."""
        rules = []
        for given in (getattr(self, name) for name in AXES[:dim]):
            if isinstance(given, dict):
                rules.append(AxisRule(*next(iter(given.items()))))
            else:
                rules.append(AxisRule("cut", given) if isinstance(given, float) else AxisRule(given or "stride"))
        return rules

    def refuse_unsuitable(self, grid: Grid, key: str) -> None:
        """Raise an InputError if an axis is not one of the grid's, or a cut lies outside it. `key` names the table."""
        for name in AXES[grid.dim :]:
            if getattr(self, name) is not None:
                raise InputError(f"is no axis of a {grid.dim}-D grid", f"{key}.{name}")
        for name, rule, bounds, h in zip(AXES, self.rules(grid.dim), grid.bounds, grid.spacing, strict=False):
            low, high = (-math.pi / h, math.pi / h) if self.is_in_momentum_space else bounds
            slack = EDGE_ROUNDING * (high - low)
            if rule.kind == "cut" and not low - slack <= rule.value <= high + slack:
                raise InputError(f"cuts at {rule.value:g}, but the grid runs from {low:g} to {high:g}", f"{key}.{name}")


def as_field_outputs(tables: Any) -> dict[str, FieldOutput]:
    """Check the value of output.fields, and return the settings of each field by its name."""
    if not isinstance(tables, Mapping):
        raise InputError("should hold a table for each field, headed as in [output.fields.column]")
    checked: dict[str, FieldOutput] = {}
    for name, table in tables.items():
        key = f"output.fields.{name}"
        if not isinstance(table, Mapping | FieldOutput):
            raise InputError("should be a table with a `formula`, headed as in [output.fields.column]", key)
        if not re.fullmatch(rf"\w[\w-]{{0,{MAX_NAME_LENGTH - 1}}}", str(name), re.ASCII):
            raise InputError("names a file, so it takes only English letters, digits, _ and -", key)
        if name.lower() in map(str.lower, checked):
            raise InputError("differs from another field's name by case alone, which some disks ignore", key)
        try:
            checked[name] = table if isinstance(table, FieldOutput) else FieldOutput(**_by_axis_name(table))
        except InputError as error:
            raise InputError(error.message, error.key.replace(FieldOutput.table, key)) from None
    return checked


def _by_axis_name(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return a table with x in place of kx, and so on, if it is in momentum space."""
    is_momentum = str(table.get("space")).lower() == "momentum"
    renamed = {f"k{name}": name for name in AXES if is_momentum and name not in table}
    return {renamed.get(key, key): value for key, value in table.items()}


def as_observables(formulas: Any) -> dict[str, str]:
    """Check the value of output.observables, and return the text of each formula by its column's name."""
    if not isinstance(formulas, Mapping):
        raise InputError('should be a table of formulas, as in { current = "imag(conj(psi) * diff(psi, x))" }')
    checked = {}
    for name, formula in formulas.items():
        try:
            if not str(name).isidentifier():
                raise InputError("names a column, so it takes only letters, digits and _")
            checked[name] = as_formula_text(formula)
        except InputError as error:
            raise InputError(error.message, f"output.observables.{name}") from None
    return checked
