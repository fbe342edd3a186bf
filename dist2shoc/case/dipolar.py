"""The table [dipolar]: the long-range interaction of aligned dipoles."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.expression import Symbol
from ..formulas.pointwise import traced
from ..formulas.primitives import erfcx
from .grid import AXES, Grid
from .mean_field import FILLING_WIDTHS, MeanField, cloud_widths
from .section import NonNegative, Number, NumberLike, Numbers, Positive, setting, signature_only
from .wave_numbers import wave_number_symbols, wave_numbers

MAX_RINGING = 1.09  # the largest factor by which a cut-off multiplies U
GAUSSIAN_TAIL = 9  # widths of a Gaussian, beyond which it is below rounding
MAX_THICKNESSES = 1e4  # in a cut-off: the integral across the plane takes a term for each
SERIES_BELOW = 0.01  # k times the cut-off, below which the exact formula's terms would cancel

CLOUD_WIDTHS = 4  # standard deviations: pairs that are further apart add some 1e-3 to the dipoles' energy
MAX_IMAGE_ERROR = 0.02  # in the dipoles' energy, from the cloud's periodic images


class Dipolar(MeanField):
    """The interaction of aligned dipoles, U(k) = strength (3 cos^2(theta) - 1), acting on the total density.

    theta is the angle between k and the dipoles. The grid must be 2-D or 3-D, with periodic or dirichlet boundaries.

    Parameters
    ----------
    strength : float or str
        g_dd, in units of energy times volume. A string is a formula of constants.
    direction : sequence of 3 floats, default (0, 0, 1)
        The direction (x, y, z) of the dipoles. Its length has no effect.
    cutoff : float, optional
        The range of the interaction, in units of length; 0 for no limit. The default is half the shortest side that
        has walls, and 0 on a periodic grid.
    thickness : float, optional
        The oscillator length of the trap across the plane. It is required in 2-D, and refused in 3-D.
    """

    table: ClassVar[str] = "dipolar"
    label: ClassVar[str] = "dipoles"

    strength: Number = setting("g_dd.")
    direction: tuple[Number, Number, Number] = setting("Of the dipoles.", (0, 0, 1))
    cutoff: NonNegative | None = setting(
        "Their range; 0 for no limit. Default: half the shortest walled side, and 0 on a periodic grid.", None
    )
    thickness: Positive | None = setting("In 2-D, where it is required: the oscillator length across the plane.", None)

    @signature_only
    def __init__(
        self,
        strength: NumberLike,
        direction: Numbers = (0, 0, 1),
        cutoff: NumberLike | None = None,
        thickness: NumberLike | None = None,
    ) -> None: ...

    def refuse_unsuitable(self, grid: Grid) -> None:
        """Raise an InputError if the grid's dimension or boundaries do not suit these settings."""
        if grid.dim == 1:
            raise InputError("needs a 2-D or 3-D grid", "dipolar")
        if (grid.dim == 2) != (self.thickness is not None):
            raise InputError("is required in 2-D" if grid.dim == 2 else "is only for a 2-D grid", "dipolar.thickness")
        if not any(self.direction):
            raise InputError("should not be 0", "dipolar.direction")
        super().refuse_unsuitable(grid)
        if self.thickness and self.radius(grid) > MAX_THICKNESSES * self.thickness:
            raise InputError(f"is over {MAX_THICKNESSES:g} times the thickness; set it to 0", "dipolar.cutoff")

    def radius(self, grid: Grid) -> float:
        """Return the cut-off that holds on this grid, or 0 if there is none."""
        if self.cutoff is not None:
            return self.cutoff
        walled = [length for length, kind in zip(grid.lengths, grid.boundary, strict=True) if kind != "periodic"]
        return min(walled, default=0) / 2

    @property
    def scale(self) -> float:
        """The strength that multiplies the grid's density, which in 2-D is per unit area."""
        return self.strength / (math.sqrt(2 * math.pi) * self.thickness if self.thickness else 1)

    def typical_strength(self, grid: Grid) -> float:
        """Return the size of U for a wave across the dipoles."""
        return abs(self.scale)

    def bounds(self, grid: Grid) -> tuple[float, float]:
        """Return the largest attraction and the largest repulsion: 3 cos^2 - 1 runs from -1 to 2."""
        attraction, repulsion = (1, 2) if self.scale > 0 else (2, 1)
        return attraction * abs(self.scale), repulsion * MAX_RINGING * abs(self.scale)

    def describe(self, grid: Grid) -> str:
        """Return the cut-off in words."""
        radius = self.radius(grid)
        return f"cut off at {radius:g}" if radius else "with no cut-off"

    def kernel_values(self, grid: Grid, modes: Box) -> Any:
        """Return U on a box of Fourier modes."""
        return self._u(grid, wave_numbers(grid, modes), wave_numbers(grid, modes, for_first_derivative=True))

    def kernel_symbol(self, grid: Grid) -> Symbol | None:
        """Return U as an expression of the wave numbers, unless it has too many terms."""
        return traced(lambda: self._u(grid, wave_number_symbols(grid), wave_number_symbols(grid, True)))

    def _u(self, grid: Grid, k: Sequence[Any], signed_k: Sequence[Any]) -> Any:
        """Return U at these wave numbers. `signed_k` has 0 in place of the Nyquist mode's."""
        e = np.divide(self.direction, math.hypot(*self.direction))
        radius = self.radius(grid)
        k_squared: Any = sum(k_i**2 for k_i in k)
        # The Nyquist mode has no sign, so it counts as the mean of both.
        nyquist = sum((k_i**2 - signed**2) * e_i**2 for k_i, signed, e_i in zip(k, signed_k, e, strict=False))
        along_squared: Any = sum(map(np.multiply, signed_k, e)) ** 2 + nyquist
        if not self.thickness:
            return self.strength * _kernel_3d(k_squared, along_squared, radius)
        if not radius:
            return self.scale * _kernel_2d(k_squared, along_squared, e[2] ** 2, self.thickness)
        # The density's Gaussian across the plane is integrated out. With a cut-off, the trapezoid rule is exact.
        step = 2 * math.pi / (radius + GAUSSIAN_TAIL * self.thickness)
        return self.strength * sum(
            math.exp(-((k_z * self.thickness) ** 2) / 2)
            * (step / math.pi / (1 if k_z else 2))
            * _kernel_3d(k_squared + k_z**2, along_squared + (k_z * e[2]) ** 2, radius)
            for k_z in np.arange(0, GAUSSIAN_TAIL / self.thickness, step)
        )

    def check(self, grid: Grid, sums: Mapping[str, float], is_first: bool) -> str:
        """Return a warning if the cut-off leaves out real pairs, or the cloud feels its periodic images."""
        norm = sums["norm"]
        if not self.strength or not norm > 0:
            return ""
        widths = cloud_widths(sums, grid.dim)
        radius = self.radius(grid)
        if not radius:
            return _image_warning(grid, widths, cloud_volume=norm / sums["max_density"])
        return _cutoff_warning(grid, widths, radius, is_first) or _thickness_warning(self.thickness or 0, radius)


def _cos_squared(along_squared: np.ndarray, k_squared: np.ndarray, at_zero: float) -> np.ndarray:
    """Return (k.e)^2 / k^2, and `at_zero` where k is 0."""
    return np.where(k_squared > 0, along_squared / np.where(k_squared > 0, k_squared, 1), at_zero)


def _kernel_3d(k_squared: np.ndarray, along_squared: np.ndarray, radius: float) -> np.ndarray:
    """Return U / strength from k^2 and (k.e)^2, for dipoles that are cut off at `radius` unless that is 0."""
    uncut = 3 * _cos_squared(along_squared, k_squared, 1 / 3) - 1
    if not radius:
        return uncut
    x = np.sqrt(k_squared) * radius
    y = np.maximum(x, SERIES_BELOW)
    return uncut * np.where(x < y, x * x / 10, 1 + 3 * (np.cos(y) - np.sin(y) / y) / (y * y))


def _kernel_2d(k_squared: np.ndarray, along_squared: np.ndarray, e_z_squared: float, thickness: float) -> np.ndarray:
    """Return U / scale for a Gaussian layer of dipoles with no cut-off."""
    s = np.sqrt(k_squared / 2) * thickness
    anisotropy = _cos_squared(along_squared, k_squared, 0) - e_z_squared
    return 3 * e_z_squared - 1 + 3 * math.sqrt(math.pi) * s * erfcx(s) * anisotropy


def _cutoff_warning(grid: Grid, widths: list[float], radius: float, is_first: bool) -> str:
    """Return a warning if the cut-off does not suit a cloud with these standard deviations."""
    for name, width, length, kind in zip(AXES, widths, grid.lengths, grid.boundary, strict=False):
        if kind == "periodic" and width > FILLING_WIDTHS[0] * length:
            if is_first and width < FILLING_WIDTHS[1] * length:
                return (
                    f"the gas fills the periodic {name} axis, so a cut-off at {radius:.3g} leaves out real pairs. "
                    "Unless that is meant, set dipolar.cutoff = 0, and make any other sides wide."
                )
        elif CLOUD_WIDTHS * width > min(radius, length - radius):
            return (
                f"the cloud spans about {CLOUD_WIDTHS * width:.3g} along {name}, where the box is {length:.3g} and "
                f"the dipoles are cut off at {radius:.3g}. dipolar.cutoff should span the cloud, and each side of "
                "the box the cloud plus the cut-off."
            )
    return ""


def _thickness_warning(thickness: float, radius: float) -> str:
    """Return a warning if a 2-D gas is thicker than the cut-off."""
    span = CLOUD_WIDTHS * thickness / math.sqrt(2)
    if span <= radius:
        return ""
    return f"the cloud spans about {span:.3g} across the plane, and dipolar.cutoff, {radius:.3g}, should too."


def _image_warning(grid: Grid, widths: list[float], cloud_volume: float) -> str:
    """Return a warning if a 3-D cloud is close enough to its periodic images to feel them."""
    unfilled = [side for width, side in zip(widths, grid.lengths, strict=True) if width < FILLING_WIDTHS[0] * side]
    if grid.dim < 3 or not unfilled:
        return ""
    # Images act much as the box's mean density would, and more so in a long or flat box.
    error = 4 * cloud_volume / math.prod(grid.lengths) * max(unfilled) / min(unfilled)
    if error <= MAX_IMAGE_ERROR:
        return ""
    cure = "Set dipolar.cutoff, or widen" if len(unfilled) == grid.dim else "Widen"
    return (
        f"the cloud feels its periodic images, which may change the dipoles' energy by {min(error, 1):.0%}. "
        f"{cure} the sides that it does not fill."
    )
