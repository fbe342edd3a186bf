"""The table [gravity]: the gas's attraction of itself, Lap Phi = 4 pi G n.

For isolated boundaries the Green's function is split as Ewald did. Its smooth part is sampled on a doubled box, where
no image is in reach, and its short-range part is known in Fourier space. Both are exact to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator

from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.expression import Symbol
from ..formulas.formula import Formula
from ..formulas.functions import FUNCTIONS
from ..formulas.pointwise import traced
from .equation import Equation
from .grid import AXES, Grid
from .mean_field import FILLING_WIDTHS, MeanField, cloud_widths
from .section import NumberLike, as_coefficient, checked_by, one_of, setting, signature_only
from .wave_numbers import doubled, wave_number_symbols, wave_numbers


def _as_real_of_time(value: Any) -> float | Formula:
    checked = as_coefficient(value)
    is_formula = isinstance(checked, Formula)
    if is_formula and (checked.variables - {"t"} or np.iscomplexobj(checked.tree.evaluate({"t": np.float64(0)}))):
        raise InputError(f"should be a real number, or a real formula of t; got {checked.text!r}")
    return checked


class Gravity(MeanField):
    """Self-gravity: H gains Phi, where Lap Phi = 4 pi G n and n is the total density.

    The grid may have 1, 2 or 3 dimensions, and periodic or dirichlet boundaries.

    Parameters
    ----------
    G : float or str, default 1.0
        The strength, in units of energy times length^(dimension - 2). A string may be a formula of t.
    boundary : {"isolated", "periodic"}, optional
        Whether the gas is alone in empty space; or repeats with the box, and has its mean density taken away. The
        default is "periodic" on a periodic grid, and otherwise "isolated".

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    """

    table: ClassVar[str] = "gravity"
    label: ClassVar[str] = "gravity"
    may_use_definitions: ClassVar[bool] = True

    G: Annotated[float | Formula, checked_by(_as_real_of_time)] = setting(
        "In Lap Phi = 4 pi G n. May be a formula of `t`.", 1.0
    )
    boundary: Annotated[str, BeforeValidator(one_of("isolated", "periodic"))] | None = setting(
        "`isolated` or `periodic`. Default: `periodic` on a periodic grid, else `isolated`.", None
    )

    @signature_only
    def __init__(self, G: NumberLike = 1.0, boundary: str | None = None) -> None: ...

    @property
    def time_factor(self) -> Formula | None:
        """G, if it depends on the time."""
        return self.G if isinstance(self.G, Formula) else None

    @property
    def _steady_g(self) -> float:
        """The part of G that U holds."""
        return 1.0 if isinstance(self.G, Formula) else self.G

    def for_search(self, time: float) -> Self:
        """Return the gravity with G as it is at this time."""
        return self.model_copy(update={"G": self._steady_g * self.factor_at(time)})

    def is_isolated(self, grid: Grid) -> bool:
        """Return whether the gas is alone in empty space."""
        return self.boundary == "isolated" if self.boundary else set(grid.boundary) != {"periodic"}

    def kernel_values(self, grid: Grid, modes: Box) -> Any:
        """Return U, or if it is isolated U's short-range part, on a box of Fourier modes."""
        return self._u(grid, wave_numbers(doubled(grid) if self.is_isolated(grid) else grid, modes))

    def kernel_symbol(self, grid: Grid) -> Symbol | None:
        """Return the same as an expression of the wave numbers."""
        return traced(lambda: self._u(grid, wave_number_symbols(grid)))

    def _u(self, grid: Grid, k: Sequence[Any]) -> Any:
        k_squared: Any = sum(k_i * k_i for k_i in k)
        per_k_squared = -4 * math.pi * self._steady_g / np.where(k_squared > 0, k_squared, 1)
        if not self.is_isolated(grid):
            return np.where(k_squared > 0, per_k_squared, 0)
        width = _smoothing_length(grid)
        # This is 1 - exp(-(k width / 2)^2), without the cancellation at small k.
        tanh = np.tanh(k_squared * width**2 / 8)
        return np.where(k_squared > 0, per_k_squared * 2 * tanh / (1 + tanh), -math.pi * self._steady_g * width**2)

    def long_range_part(self, grid: Grid, distances: Sequence[Any]) -> Any:
        """Return Phi round a Gaussian of unit norm. Far away it is -G / r, 2 G ln r or 2 pi G r, by the dimension."""
        width = _smoothing_length(grid)
        r = np.sqrt(sum(along * along for along in distances))
        off_centre = np.where(r > 0, r, width)
        erf = FUNCTIONS["erf"](r / width)
        if grid.dim == 3:
            return -self._steady_g * np.where(r > 0, erf / off_centre, 2 / math.sqrt(math.pi) / width)
        if grid.dim == 1:
            return 2 * math.pi * self._steady_g * (r * erf + width / math.sqrt(math.pi) * np.exp(-((r / width) ** 2)))
        from scipy.special import exp1

        away = 2 * np.log(off_centre) + exp1((off_centre / width) ** 2)
        return self._steady_g * np.where(r > 0, away, 2 * math.log(width) - np.euler_gamma)

    def bounds(self, grid: Grid) -> tuple[float, float]:
        """Return the size of U for the box's longest wave, as an attraction or else as a repulsion."""
        largest = self._steady_g * max(grid.lengths) ** 2 / math.pi
        return max(largest, 0), max(-largest, 0)

    def frequency_shifts(self, grid: Grid, equation: Equation, density: float, time: float) -> tuple[float, float]:
        """Return Jeans's rate. U is far larger for long waves, but they have too little kinetic energy to follow it."""
        rate = float(self.typical_frequency(grid, equation, np.array(density), time))
        return (rate, 0.0) if self._steady_g * self.factor_at(time) > 0 else (0.0, rate)

    def typical_frequency(self, grid: Grid, equation: Equation, density: np.ndarray, time: float) -> np.ndarray:
        """Return Jeans's rate, sqrt(8 pi G a n)."""
        a = max(abs(along) for component in equation.coefficients for along in component.a_along(grid.dim))
        return np.sqrt(8 * math.pi * abs(self._steady_g * self.factor_at(time)) * a * density)

    def describe(self, grid: Grid) -> str:
        """Return its boundary in words."""
        return "isolated" if self.is_isolated(grid) else "periodic"

    def check(self, grid: Grid, sums: Mapping[str, float], is_first: bool) -> str:
        """Return a warning if the boundary was left to its default, and that does not suit the initial state."""
        if self.boundary or not is_first or not self._steady_g:
            return ""
        sides = zip(AXES, cloud_widths(sums, grid.dim), grid.lengths, grid.boundary, strict=False)
        filled = [name for name, width, side, kind in sides if kind == "periodic" and width > FILLING_WIDTHS[0] * side]
        if self.is_isolated(grid) and filled:
            return (
                f"the gas fills the periodic {filled[0]} axis, but its gravity is isolated, and so ends at the box. "
                "Set gravity.boundary to say which is meant."
            )
        if not self.is_isolated(grid) and not filled:
            return (
                "a lone cloud has periodic gravity, so it feels its images and its energy is raised. "
                'Set gravity.boundary = "isolated", or "periodic" if that is meant.'
            )
        return ""


def _smoothing_length(grid: Grid) -> float:
    """Return the width at which the short-range part's images matter as little as the smooth part's aliases."""
    return math.sqrt(2 * min(grid.lengths) * max(grid.spacing) / math.pi)
