"""The largest stable step. For RK4 it is the paper's bound, extended to unequal spacing and the extra terms."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..backends.stability_bounds import StabilityBounds
from ..case.dipolar import Dipolar
from ..case.equation import Component, Equation
from ..case.frequencies import kinetic_scales, power_law_frequency, stiffness
from ..case.grid import WALLS, Grid
from ..discretization.schemes import Scheme

DEFAULT_SHARE = 0.8  # of the bound, for a new step
KEPT_SHARE = 0.9  # up to which one is kept


def with_dipoles(extremes: StabilityBounds, dipolar: Dipolar | None, components: int) -> StabilityBounds:
    """A ripple feels U times the density, beside the Phi that V holds already."""
    if not dipolar:
        return extremes
    attraction, repulsion = (limit * components * extremes.peak_density for limit in dipolar.limits)
    nonlinear_frequency = extremes.nonlinear_frequency + max(attraction, repulsion)
    return replace(
        extremes,
        potential_depth=extremes.potential_depth + attraction,
        potential_height=extremes.potential_height + repulsion,
        nonlinear_frequency=nonlinear_frequency,
    )


def peak_frequency(equation: Equation, sums: Mapping[str, float]) -> float:
    """The highest nonlinear frequency in a state that has been measured."""
    return power_law_frequency(equation, sums["max_density"]) + sums["nonlinear_frequency"]


def eigenvalue_range(grid: Grid, equation: Equation, scheme: Scheme, extremes: StabilityBounds) -> tuple[float, float]:
    """Limits on the eigenvalues of H, with the density frozen."""
    lows, highs = zip(*(_range_of(grid, equation, scheme, extremes, own) for own in equation.coefficients), strict=True)
    return min(lows), max(highs)


def _range_of(
    grid: Grid, equation: Equation, scheme: Scheme, extremes: StabilityBounds, own: Component
) -> tuple[float, float]:
    limits = []
    for axis, (kinetic, matrix) in enumerate(
        zip(kinetic_scales(grid, own), equation.spin_orbit_matrices(grid.dim), strict=True)
    ):
        speed = float(np.linalg.norm(matrix, 2)) if matrix.any() else 0.0
        speed += abs(equation.rotation) * max(map(abs, grid.bounds[1 - axis])) if equation.rotation and axis < 2 else 0
        drift = speed / grid.spacing[axis]
        # At fourth order a wall's D holds the speed across it, and the slope multiplies that by it again.
        at_wall = drift**2 / (12 * kinetic) if kinetic and scheme.steps == 2 and grid.boundary[axis] in WALLS else 0
        limits += [
            (scheme.min_eigenvalue * kinetic - at_wall, scheme.max_eigenvalue * kinetic),
            (-scheme.max_first_derivative * drift, scheme.max_first_derivative * drift),
        ]
    return sum(map(min, limits)) - extremes.potential_depth, sum(map(max, limits)) + extremes.potential_height


def step_bound(grid: Grid, equation: Equation, scheme: Scheme, extremes: StabilityBounds) -> float:
    if scheme.is_spectral:  # its local half steps are RK4's, where there are other terms than V, s and quintic
        local = max(extremes.potential_depth, extremes.potential_height, extremes.loss) if equation.terms else 0
        return min(resonant_step(grid, equation, extremes), 5 / local if local > 0 else math.inf)
    return min(
        _bound(*_range_of(grid, equation, scheme, extremes, own), own.damping, extremes)
        for own in equation.coefficients
    )


def resonant_step(grid: Grid, equation: Equation, extremes: StabilityBounds) -> float:
    """A split step that turns some wave by pi is in time with it, and lets the nonlinearity feed it."""
    nonlinear = power_law_frequency(equation, extremes.peak_density) + extremes.nonlinear_frequency
    return math.pi / fastest if (fastest := math.pi**2 * stiffness(grid, equation) + 2 * nonlinear) else math.inf


def _bound(low: float, high: float, damping: float, extremes: StabilityBounds) -> float:
    if not damping and not extremes.loss:
        return math.sqrt(8) / fastest if (fastest := max(-low, high, extremes.wall_rate)) > 0 else math.inf
    # The eigenvalues of H fill a rectangle; its outline, turned by the damping, must be in RK4's region.
    along = np.linspace(0, 1, 65)
    outline = np.concatenate(
        [end - 1j * extremes.loss * along for end in (low, high)] + [low + (high - low) * along - 1j * extremes.loss]
    )
    rates = np.append(-1j * (1 - 1j * damping) * outline, 1j * extremes.wall_rate)
    # Growth that the equation itself has is no instability.
    rates = np.minimum(rates.real, 0) + 1j * rates.imag
    rates = rates[rates != 0]
    return float(np.min(_region_radius(rates / abs(rates)) / abs(rates), initial=math.inf))


def potential_advice(grid: Grid, equation: Equation, scheme: Scheme, extremes: StabilityBounds) -> str:
    """A sentence, if V is what makes the bound low."""
    nonlinear = power_law_frequency(equation, extremes.peak_density) + extremes.nonlinear_frequency
    own = max(scheme.max_eigenvalue * stiffness(grid, equation), nonlinear)
    largest = max(extremes.potential_depth, extremes.potential_height, extremes.loss)
    if not 0 < 4 * own <= largest or (scheme.is_spectral and not equation.terms):
        return ""
    advice = " For a hard wall, write inf, which costs nothing." * (
        largest == extremes.potential_height and not scheme.is_spectral
    )
    return f"The potential sets the step: |V| reaches {largest:.3g}, and divides it by {largest / own:.3g}.{advice}"


def _region_radius(directions: np.ndarray) -> np.ndarray:
    """How far RK4's stability region reaches along each direction in the left half plane."""
    inside, outside = np.full(directions.shape, 2.5), np.full(directions.shape, 3.0)
    for _ in range(50):
        radius = (inside + outside) / 2
        z = radius * directions
        stable = abs(1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) <= 1
        inside, outside = np.where(stable, radius, inside), np.where(stable, outside, radius)
    return inside
