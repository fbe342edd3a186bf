"""The table [dipolar], and the interaction in Fourier space."""

import math
from typing import Any, ClassVar

import numpy as np

from ..discretization.boxes import Box
from ..errors import InputError
from .grid import AXES, Grid
from .section import NonNegative, Number, Positive, Section, setting
from .wave_numbers import wave_numbers

MOST_RINGING = 1.09  # by which a cut-off multiplies U
TAIL = 9  # widths of a Gaussian, beyond which it is below rounding
MOST_THICKNESSES = 1e4  # in a cut-off


class Dipolar(Section):
    """The interaction of aligned dipoles: U(k) = strength (3 cos^2 - 1), with the total density."""

    table: ClassVar[str] = "dipolar"

    strength: Number = setting("g_dd.")
    direction: tuple[Number, Number, Number] = setting("Of the dipoles.", (0, 0, 1))
    cutoff: NonNegative | None = setting(
        "Their range; 0 for no limit. Default: half the shortest walled side, and 0 on a periodic grid.", None
    )
    thickness: Positive | None = setting("In 2-D, where it is required: the oscillator length across the plane.", None)

    def refuse_unsuitable(self, grid: Grid) -> None:
        if grid.dim == 1:
            raise InputError("needs a 2-D or 3-D grid", "dipolar")
        if (grid.dim == 2) != (self.thickness is not None):
            raise InputError("is required in 2-D" if grid.dim == 2 else "is only for a 2-D grid", "dipolar.thickness")
        if not any(self.direction):
            raise InputError("should not be 0", "dipolar.direction")
        for name, kind in zip(AXES, grid.boundary, strict=False):
            if kind not in ("periodic", "dirichlet"):
                raise InputError(
                    f"would miss the density beyond the {kind} walls along {name}; use dirichlet or periodic", "dipolar"
                )
        if self.thickness and self.radius(grid) > MOST_THICKNESSES * self.thickness:
            raise InputError(f"is over {MOST_THICKNESSES:g} times the thickness; set it to 0", "dipolar.cutoff")

    def radius(self, grid: Grid) -> float:
        walled = [length for length, kind in zip(grid.lengths, grid.boundary, strict=True) if kind != "periodic"]
        return min(walled, default=0) / 2 if self.cutoff is None else self.cutoff

    @property
    def scale(self) -> float:
        """Of U, on this grid's density."""
        return self.strength / (math.sqrt(2 * math.pi) * self.thickness if self.thickness else 1)

    @property
    def limits(self) -> tuple[float, float]:
        """The most that U attracts and repels."""
        attracts, repels = (1, 2) if self.scale > 0 else (2, 1)
        return attracts * abs(self.scale), repels * MOST_RINGING * abs(self.scale)

    def kernel(self, grid: Grid, modes: Box) -> Any:
        """U at these modes."""
        e, radius = np.divide(self.direction, math.hypot(*self.direction)), self.radius(grid)
        k, signed = wave_numbers(grid, modes), wave_numbers(grid, modes, for_first_derivative=True)
        squared: Any = sum(own**2 for own in k)
        # The highest mode has no sign, so it counts as the mean of both.
        unsigned = sum((own**2 - part**2) * n**2 for own, part, n in zip(k, signed, e, strict=False))
        along: Any = sum(map(np.multiply, signed, e)) ** 2 + unsigned
        if not self.thickness:
            return self.strength * _in_space(squared, along, radius)
        if not radius:
            return self.scale * _in_plane(squared, along, e[2] ** 2, self.thickness)
        # The density's Gaussian across the plane is integrated out. With a cut-off, the trapezoid rule is exact.
        step = 2 * math.pi / (radius + TAIL * self.thickness)
        return self.strength * sum(
            math.exp(-((across * self.thickness) ** 2) / 2)
            * (step / math.pi / (1 if across else 2))
            * _in_space(squared + across**2, along + (across * e[2]) ** 2, radius)
            for across in np.arange(0, TAIL / self.thickness, step)
        )


def _share(along: np.ndarray, squared: np.ndarray, at_zero: float) -> np.ndarray:
    return np.divide(along, squared, out=np.full(squared.shape, at_zero, float), where=squared > 0)


def _in_space(squared: np.ndarray, along: np.ndarray, radius: float) -> np.ndarray:
    """From k^2 and (k.e)^2."""
    bare = 3 * _share(along, squared, 1 / 3) - 1
    if not radius:
        return bare
    x = np.sqrt(squared) * radius
    y = np.maximum(x, 0.01)  # below which the terms would cancel
    return bare * np.where(x < y, x * x / 10, 1 + 3 * (np.cos(y) - np.sin(y) / y) / (y * y))


def _in_plane(squared: np.ndarray, along: np.ndarray, upright: float, thickness: float) -> np.ndarray:
    from scipy.special import erfcx

    s = np.sqrt(squared / 2) * thickness
    return 3 * upright - 1 + 3 * math.sqrt(math.pi) * s * erfcx(s) * (_share(along, squared, 0) - upright)
