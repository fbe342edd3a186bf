"""The extreme values of a state and a potential that limit the time step."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields

import numpy as np

from ..case.grid import AXES
from ..errors import InputError


@dataclass(frozen=True)
class StabilityBounds:
    """The largest value over the grid, and over the run's time, of each of these."""

    potential_depth: float = (
        -math.inf
    )  # N = s |psi|^2 + quintic |psi|^4 - Re V, and what other local terms add for a ripple
    potential_height: float = -math.inf
    loss: float = 0.0  # -Im V
    gain: float = 0.0  # Im V
    wall_rate: float = 0.0  # |psi_t / psi| beside an MSD wall
    wall_density: float = 0.0
    peak_density: float = 0.0
    nonlinear_frequency: float = 0.0  # the other local terms' nonlinear frequency
    # Beside the MSD walls of each axis.
    minus_msd_density_x: float = -math.inf
    minus_msd_density_y: float = -math.inf
    minus_msd_density_z: float = -math.inf

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls))

    @staticmethod
    def over(parts: Iterable["StabilityBounds"]) -> "StabilityBounds":
        return StabilityBounds(*map(max, zip(*map(astuple, parts), strict=True)))


def terms_not_finite() -> InputError:
    return InputError(
        "its interaction, source, s or quintic, or a derivative of one, is not finite for this state. "
        "Look for a division by 0 or the root of a negative number; or rescale the units.",
        "equation",
    )


def density_overflow() -> InputError:
    return InputError("is so large that its density overflows; rescale the units", "initial.psi")


def refuse_vanishing_at_msd(extremes: StabilityBounds, real: np.dtype) -> None:
    """MSD divides by psi beside the wall, so that must be more than rounding noise."""
    precision = np.finfo(real)
    floor = max(extremes.peak_density * float(precision.eps) ** 2, float(precision.tiny))
    for axis in AXES:
        if (least := 0.0 - getattr(extremes, f"minus_msd_density_{axis}")) <= floor:
            raise InputError(
                f"msd divides by psi beside the wall, but psi vanishes beside a wall of the {axis} axis "
                f"(|psi| = {math.sqrt(least):.3g}). Use dirichlet for a state that decays, or move "
                "its node off the grid points.",
                "grid.boundary",
            )
