"""The extreme values of a state and a potential that limit the time step."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from ..case.grid import AXES
from ..errors import InputError


@dataclass(frozen=True)
class StabilityBounds:
    """Maxima over the grid, the components and the run's time, from which the largest stable time step follows.

    N is s |psi|^2 + quintic |psi|^4 - Re V, plus the shift that the other local terms give a small perturbation.
    A minimum is stored negated, so that all fields combine by taking the maximum.
    """

    potential_depth: float = -math.inf  # N, which lowers a wave's frequency; infinite if V is not finite
    potential_height: float = -math.inf  # -N, which raises a wave's frequency
    loss: float = 0.0  # the rate of decay: -Im V, plus that of the other local terms
    gain: float = 0.0  # the rate of growth: Im V, plus that of the other local terms
    wall_rate: float = 0.0  # |psi_t / psi| one point inside an MSD wall
    wall_density: float = 0.0  # |psi|^2 on the walls of the grid
    peak_density: float = 0.0  # |psi|^2 anywhere
    nonlinear_frequency: float = 0.0  # the nonlinear part of the other local terms' frequency shift
    minus_msd_density_x: float = -math.inf  # -|psi|^2 one point inside the MSD walls of the x axis
    minus_msd_density_y: float = -math.inf  # the same for the y axis
    minus_msd_density_z: float = -math.inf  # the same for the z axis

    @classmethod
    def field_names(cls) -> tuple[str, ...]:
        """Return the names of the fields, in order."""
        return tuple(field.name for field in fields(cls))

    def values(self) -> list[float]:
        """Return the values of the fields, in order."""
        return list(vars(self).values())

    @staticmethod
    def combine(bounds: Iterable["StabilityBounds"]) -> "StabilityBounds":
        """Combine the bounds of several regions or times, by taking the maximum of each field."""
        by_field = zip(*(each.values() for each in bounds), strict=True)
        return StabilityBounds(*map(max, by_field))


def terms_not_finite() -> InputError:
    """Return the error to raise when a local term, or its derivative, is infinite or NaN."""
    return InputError(
        "its interaction, source, s or quintic, or a derivative of one, is not finite for this state. "
        "Look for a division by 0 or the root of a negative number; or rescale the units.",
        "equation",
    )


def density_overflow() -> InputError:
    """Return the error to raise when |psi|^2, or the nonlinear term, overflows."""
    return InputError("is so large that its density overflows; rescale the units", "initial.psi")


def refuse_vanishing_at_msd(bounds: StabilityBounds, real: np.dtype) -> None:
    """Raise InputError if psi is only rounding noise beside an MSD wall, whose condition divides by it."""
    precision = np.finfo(real)
    floor = max(bounds.peak_density * float(precision.eps) ** 2, float(precision.tiny))
    for axis in AXES:
        min_density = 0.0 - getattr(bounds, f"minus_msd_density_{axis}")  # a plain minus could print -0
        if min_density <= floor:
            raise InputError(
                f"msd divides by psi beside the wall, but psi vanishes beside a wall of the {axis} axis "
                f"(|psi| = {math.sqrt(min_density):.3g}). Use dirichlet for a state that decays, or move "
                "its node off the grid points.",
                "grid.boundary",
            )
