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
    return max(sum(map(abs, kinetic_scales(grid, own))) for own in equation.coefficients)


def strongest_attraction(equation: Equation) -> float:
    """Positive if some plain s or quintic attracts."""
    return max(max(own.constant_s, own.constant_quintic) for own in equation.coefficients)


def power_law_frequency(equation: Equation, density: Any) -> Any:
    """Return the largest nonlinear frequency, n d(omega)/dn, that the constant s and quintic give at this density."""
    s, quintic = np.max(
        np.abs([(own.constant_s, own.constant_quintic) for own in equation.coefficients]), axis=0
    ).tolist()
    return (s + 2 * quintic * density) * density


def wall_limit(grid: Grid, equation: Equation) -> float:
    """A larger V on a dirichlet wall is taken for a singularity, and ignored."""
    return 1e3 * stiffness(grid, equation)
