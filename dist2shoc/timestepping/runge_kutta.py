"""What explicit Runge-Kutta methods share: their stability limit, and the cost of their stages."""

import functools
import math
from typing import ClassVar

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case
from ..case.frequencies import power_law_frequency, stiffness
from ..case.sources import Sources
from ..errors import InputError
from ..physics.eigenvalues import component_range
from .stepper import TimeStepper, Traffic
from .traffic import halo_traffic, mean_field_traffic, total_traffic

DOMINANT_POTENTIAL = 4  # a V that is this many times the other frequencies is worth telling the user about
OUTLINE_POINTS = 65  # on each side of the rectangle that holds the eigenvalues
REGION_POINTS, BISECTIONS = 1025, 30  # these give the stability region's outline to six digits


class RungeKutta(TimeStepper):
    """An explicit Runge-Kutta method with as many stages as its order, each of them one `stage` kernel.

    A subclass sets `name`, `order`, `stage_times` and `imaginary_limit`, and writes launches().
    """

    imaginary_limit: ClassVar[float]  # how far the stability region reaches along the imaginary axis
    radius_range: ClassVar[tuple[float, float]] = (0.0, 3.0)  # between which it ends, throughout the left half plane

    @classmethod
    def validate(cls, case: Case) -> None:
        if cls.imaginary_limit <= 0:
            raise InputError(f"{cls.name} amplifies undamped waves at any step", "solver.integrator")

    def max_stable_dt(self, bounds: StabilityBounds) -> float:
        limits = []
        for component in self.equation.coefficients:
            low, high = component_range(self.grid, self.equation, self.scheme, bounds, component)
            limits.append(self._stable_dt_for(low, high, component.damping, bounds))
        return min(limits)

    def stability_advice(self, bounds: StabilityBounds) -> str:
        advice = potential_advice(self, bounds)
        if advice and not self.equation.terms and bounds.potential_height >= max(bounds.potential_depth, bounds.loss):
            advice += " For a hard wall, write inf, which costs nothing."
        return advice

    def traffic(self, backend_type: type[Backend], domain: Domain, potential: Sources) -> Traffic:
        stage = [halo_traffic(backend_type, domain, self.equation), mean_field_traffic(domain, self.mean_fields)]
        return total_traffic(stage * self.order)

    def _stable_dt_for(self, low: float, high: float, damping: float, bounds: StabilityBounds) -> float:
        """Return the longest stable step for a component on which H has eigenvalues from `low` to `high`."""
        if not damping and not bounds.loss:
            fastest = max(-low, high, bounds.wall_rate)
            return self.imaginary_limit / fastest if fastest > 0 else math.inf
        # The eigenvalues of H fill a rectangle. Its outline, turned by the damping, must lie in the stability region.
        along = np.linspace(0, 1, OUTLINE_POINTS)
        sides = [end - 1j * bounds.loss * along for end in (low, high)]
        outline = np.concatenate([*sides, low + (high - low) * along - 1j * bounds.loss])
        rates = np.append(-1j * (1 - 1j * damping) * outline, 1j * bounds.wall_rate)
        # Growth that the equation itself has is no instability.
        rates = np.minimum(rates.real, 0) + 1j * rates.imag
        rates = rates[rates != 0]
        radii = np.interp(abs(np.angle(rates)), *_stability_region(self.order, self.radius_range))
        return float(np.min(radii / abs(rates), initial=math.inf))


@functools.cache
def _stability_region(order: int, radius_range: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return angles from the imaginary to the negative real axis, and how far the stability region reaches at each."""
    angles = np.linspace(math.pi / 2, math.pi, REGION_POINTS)
    directions = 1j * np.exp(1j * (angles - math.pi / 2))  # so that the first is exactly imaginary
    taylor_terms = [1 / math.factorial(power) for power in range(order, -1, -1)]
    inside, outside = (np.full(angles.shape, radius) for radius in radius_range)
    for _ in range(BISECTIONS):
        radius = (inside + outside) / 2
        is_stable = abs(np.polyval(taylor_terms, radius * directions)) <= 1
        inside = np.where(is_stable, radius, inside)
        outside = np.where(is_stable, outside, radius)
    return angles, inside


def potential_advice(stepper: TimeStepper, bounds: StabilityBounds) -> str:
    """Return a sentence if V is far above the kinetic and nonlinear frequencies, and so sets an explicit step."""
    nonlinear = power_law_frequency(stepper.equation, bounds.peak_density) + bounds.nonlinear_frequency
    others = max(stepper.scheme.max_eigenvalue * stiffness(stepper.grid, stepper.equation), nonlinear)
    potential = max(bounds.potential_depth, bounds.potential_height, bounds.loss)
    if not 0 < DOMINANT_POTENTIAL * others <= potential:
        return ""
    cause, size = "The potential", "|V|"
    if stepper.equation.terms:
        cause, size = "V or another local term", "its frequency"
    return f"{cause} sets the step: {size} reaches {potential:.3g}, and divides it by {potential / others:.3g}."
