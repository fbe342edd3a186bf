"""Limits on the eigenvalues of H with the density frozen: the paper's, extended to unequal spacing and more terms."""

import numpy as np

from ..backends.stability_bounds import StabilityBounds
from ..case.equation import Component, Equation
from ..case.frequencies import kinetic_scales
from ..case.grid import WALLS, Grid
from ..discretization.schemes import Scheme


def eigenvalue_range(grid: Grid, equation: Equation, scheme: Scheme, bounds: StabilityBounds) -> tuple[float, float]:
    """Return a lower and an upper limit on the eigenvalues of H, over all components."""
    ranges = [component_range(grid, equation, scheme, bounds, component) for component in equation.coefficients]
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def component_range(
    grid: Grid, equation: Equation, scheme: Scheme, bounds: StabilityBounds, component: Component
) -> tuple[float, float]:
    """Return a lower and an upper limit on the eigenvalues of H for one component, by adding those of its terms."""
    spin_orbit = equation.spin_orbit_matrices(grid.dim)
    terms = []
    for axis, kinetic in enumerate(kinetic_scales(grid, component)):
        speed = float(np.linalg.norm(spin_orbit[axis], 2)) if spin_orbit[axis].any() else 0.0
        if equation.rotation and axis < 2:
            speed += abs(equation.rotation) * max(map(abs, grid.bounds[1 - axis]))
        advection = speed / grid.spacing[axis]
        # At fourth order a wall's D holds the speed across it, and the first derivative multiplies by that again.
        has_wall_term = kinetic and scheme.steps == 2 and grid.boundary[axis] in WALLS
        at_wall = advection**2 / (12 * kinetic) if has_wall_term else 0
        terms.append((scheme.min_eigenvalue * kinetic - at_wall, scheme.max_eigenvalue * kinetic))
        terms.append((-scheme.max_first_derivative * advection, scheme.max_first_derivative * advection))
    return sum(map(min, terms)) - bounds.potential_depth, sum(map(max, terms)) + bounds.potential_height
