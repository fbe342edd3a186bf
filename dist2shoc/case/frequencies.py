"""The frequency scales of an equation on a grid."""

from typing import Any

import numpy as np

from .equation import Component, Equation
from .grid import Grid


def kinetic_scales(grid: Grid, own: Component) -> list[float]:
    """a / h^2 along each axis."""
    return [a / h**2 for a, h in zip(own.a_along(grid.dim), grid.spacing, strict=True)]


def stiffness(grid: Grid, equation: Equation) -> float:
    """The kinetic frequency at the grid's scale."""
    return max(sum(map(abs, kinetic_scales(grid, own))) for own in equation.each)


def strongest_attraction(equation: Equation) -> float:
    """Positive if some plain s or quintic attracts."""
    return max(max(own.plain_s, own.plain_quintic) for own in equation.each)


def nonlinear_frequency(equation: Equation, density: Any) -> Any:
    """At most, how much the phase's rate changes as the logarithm of the density does; less the `terms`' swing."""
    s, quintic = np.max(np.abs([(own.plain_s, own.plain_quintic) for own in equation.each]), axis=0).tolist()
    return (s + 2 * quintic * density) * density


def wall_limit(grid: Grid, equation: Equation) -> float:
    """A larger V on a dirichlet wall is taken for a singularity, and ignored."""
    return 1e3 * stiffness(grid, equation)
