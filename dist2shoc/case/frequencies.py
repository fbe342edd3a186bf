"""The frequency scales of an equation on a grid."""

from typing import Any

from .equation import Component, Equation
from .grid import Grid

# A potential this many times the grid's kinetic frequency cannot be resolved, so on a wall it is a singularity.
_SINGULAR_RATIO = 1e3


def kinetic_scales(grid: Grid, component: Component) -> list[float]:
    """Return one component's kinetic frequency scale, a / h^2, along each axis."""
    return [a / h**2 for a, h in zip(component.a_at_grid_scale(grid.dim), grid.spacing, strict=True)]


def stiffness(grid: Grid, equation: Equation) -> float:
    """Return the kinetic frequency at the grid scale: the sum of |a| / h^2, for the component where it is largest."""
    return max(sum(map(abs, kinetic_scales(grid, component))) for component in equation.coefficients)


def strongest_attraction(equation: Equation) -> float:
    """Return the largest constant `s` or `quintic` of any component, which is positive if one attracts."""
    return max(max(component.constant_s, component.constant_quintic) for component in equation.coefficients)


def power_law_frequency(equation: Equation, density: Any) -> Any:
    """Return the largest nonlinear frequency, n d(omega)/dn, that the constant s and quintic give at this density."""
    s = max(abs(component.constant_s) for component in equation.coefficients)
    quintic = max(abs(component.constant_quintic) for component in equation.coefficients)
    return (s + 2 * quintic * density) * density


def max_potential_on_wall(grid: Grid, equation: Equation) -> float:
    """Return the size above which V on a Dirichlet wall is taken for a singularity, and ignored."""
    return _SINGULAR_RATIO * stiffness(grid, equation)
