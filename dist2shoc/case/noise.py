"""The table [noise]: complex white noise that is added to psi."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pydantic

from ..errors import InputError
from ..formulas.expression import Symbol, as_symbol
from ..formulas.formula import FIELD, Formula
from ..formulas.pointwise import Operand, PointwiseFormula, coordinate_symbols, formula_of_fields
from .equation import Equation
from .grid import AXES, Grid
from .section import (
    ByComponent,
    NumberLike,
    Section,
    Table,
    as_coefficient,
    as_number,
    for_each,
    setting,
    signature_only,
)

MAX_SEED = 2**53  # above it, a seed that is a formula would lose digits
MAX_ROW = 2**32  # the generator's counter has 32 bits for a point's place in its row, and 32 for the row
CHECKED_POINTS, CHECKED_TIMES = 4096, 65  # at which a formula's sign is tested before a run; the kernel tests all
ROUNDING = 1e-14  # of a formula's largest value: so far below 0 it may fall at the very end of a ramp


def _as_variance(value: Any) -> float | Formula:
    checked = as_coefficient(Formula(value, fields=[FIELD]) if isinstance(value, str) else value)
    if isinstance(checked, float) and checked < 0:
        raise InputError(f"should not be negative; got {checked:g}")
    return checked


def _as_seed(value: Any) -> int:
    number = as_number(value)
    if not isinstance(number, int | float | np.integer) or not 0 <= number <= MAX_SEED or number % 1:
        raise InputError(f"should be a whole number from 0 to 2^53; got {number!r}")
    return int(number)


Variance = Annotated[float | Formula | ByComponent, for_each(_as_variance)]


class Noise(Section):
    """Complex Gaussian white noise, dW, which is added to psi at each point in each step. It is read as Ito's.

    dV is the volume of a grid cell. Each setting takes one value for all components, or a dict by name. All but `seed`
    may be formulas of the place, t and the components, and must not be negative.

    Parameters
    ----------
    temperature : float or str, optional
        An energy, T, that gives <|dW|^2> = 2 damping T dt / dV. The chemical potential is a part of V.
    variance : float or str, optional
        Gives <|dW|^2> = variance dt / dV, on top of any from `temperature`.
    seed : int, default 0
        Selects the random numbers. They do not depend on the ranks, the threads or any restart.
    initial : float or str, optional
        Adds noise with <|dpsi|^2> = initial / dV once, after any ground state. Truncated Wigner takes 0.5.

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    """

    table: ClassVar[str] = "noise"
    may_use_definitions: ClassVar[bool] = True
    field_keys: ClassVar[tuple[str, ...]] = ("temperature", "variance", "initial")

    temperature: Variance | None = setting("T: the variance is 2 `damping` T.", None)
    variance: Variance | None = setting(
        "Of dW, in units of dt / dV: a formula of the place, `t` and the components.", None
    )
    seed: Annotated[int | ByComponent, for_each(_as_seed)] = setting("Selects the random numbers.", 0)
    initial: Variance | None = setting(
        "Variance of noise that is added once, after any ground state, in units of 1 / dV.", None
    )

    @signature_only
    def __init__(
        self,
        temperature: NumberLike | Table | None = None,
        variance: NumberLike | Table | None = None,
        seed: NumberLike | Table = 0,
        initial: NumberLike | Table | None = None,
    ) -> None: ...

    @pydantic.model_validator(mode="after")
    def _require_some(self) -> Self:
        if all(getattr(self, key) is None for key in self.field_keys):
            raise InputError("needs `temperature`, `variance` or `initial`", "noise")
        return self

    def variances(self, equation: Equation, dim: int, is_initial: bool = False) -> PointwiseFormula | None:
        """Return each component's variance in time, or that of its initial noise; None if all are 0."""
        totals = [as_symbol(0.0)] * len(equation.names)
        for key, number, value in self._values(equation):
            if is_initial == (key == "initial"):
                weight = 2 * equation.coefficients[number].damping if key == "temperature" else 1
                totals[number] = totals[number] + weight * _symbol(value, equation, dim, f"noise.{key}")
        return PointwiseFormula.of(*totals) if any(total.re.value != 0 for total in totals) else None

    def refuse_unsuitable(self, grid: Grid, equation: Equation, start: float, end: float) -> None:
        """Raise an InputError if the noise cannot act on this grid, or is negative somewhere between these times."""
        if grid.has_evolving_walls:
            raise InputError("would feed msd and laplacian-zero walls; use periodic, dirichlet or neumann", "noise")
        if max(grid.shape[-1], grid.points // grid.shape[-1]) >= MAX_ROW:
            raise InputError("takes fewer than 2^32 rows, each of fewer than 2^32 points", "noise")
        heated = [number for key, number, value in self._values(equation) if key == "temperature" and value != 0]
        undamped = [number for number in heated if not equation.coefficients[number].damping]
        if undamped and (undamped == heated or isinstance(self.temperature, ByComponent)):
            message = f"acts through equation.damping, which is 0 for {equation.names[undamped[0]]}. Set that, or give"
            raise InputError(f"{message} noise.variance.", "noise.temperature")
        for key, _, value in self._values(equation):
            _symbol(value, equation, grid.dim, f"noise.{key}")
            if isinstance(value, Formula) and value.variables.isdisjoint(equation.names):
                _refuse_negative(value, grid, start, start if key == "initial" else end, f"noise.{key}")

    def _values(self, equation: Equation) -> Iterator[tuple[str, int, float | Formula]]:
        """Yield the key, the component and the value of each variance that is given."""
        for key in self.field_keys:
            values = enumerate(equation.per_component(getattr(self, key)))
            yield from ((key, number, value) for number, value in values if value is not None)


def _symbol(value: float | Formula, equation: Equation, dim: int, key: str) -> Symbol:
    """Return a variance as an expression whose arrays are the components, or raise an InputError."""
    if not isinstance(value, Formula):
        return as_symbol(value)
    known = dict(zip(AXES, coordinate_symbols()[:dim], strict=False))
    known |= {name: Operand(number).symbol() for number, name in enumerate(equation.names)}
    if unknown := sorted(value.variables - {*known, "t"}):
        raise InputError(f"unknown name '{unknown[0]}'; the components are {', '.join(equation.names)}", key)
    try:
        real, *imaginary = formula_of_fields(value.tree, known).parts
    except InputError as error:
        raise InputError(error.message, key) from None
    if imaginary:
        raise InputError(f"should be real; got {value.text!r}", key)
    return Symbol(real)


def _refuse_negative(formula: Formula, grid: Grid, start: float, end: float, key: str) -> None:
    """Raise an InputError if a formula is negative, or not finite, at some sampled point that the noise acts on."""
    count = int(CHECKED_POINTS ** (1 / grid.dim)) + 1
    lines = {"t": np.linspace(start, end, CHECKED_TIMES)}
    for axis, (size, kind) in enumerate(zip(grid.shape, grid.boundary, strict=True)):
        wall = kind == "dirichlet"
        indices = np.unique(np.linspace(wall, size - 1 - wall, count).round())
        lines[AXES[axis]] = grid.bounds[axis][0] + grid.spacing[axis] * indices
    lines = {name: line for name, line in lines.items() if name in formula.variables}
    values = np.real(formula.tree.evaluate(dict(zip(lines, np.ix_(*lines.values()), strict=True))))
    is_valid = np.isfinite(values) & (values >= -ROUNDING * np.max(values, initial=0, where=np.isfinite(values)))
    if not is_valid.all():
        index = np.unravel_index(np.argmin(is_valid), is_valid.shape)
        place = ", ".join(f"{name} = {line[n]:.6g}" for (name, line), n in zip(lines.items(), index, strict=True))
        raise InputError(f"should be finite and not negative; at {place} it is {values[index]:.3g}", key)
