"""Checks that the grid is fine enough for the state."""

import collections
import itertools
import math
from collections.abc import Sequence

from ...backends.stability_bounds import StabilityBounds
from ...case.grid import AXES
from ...discretization.schemes import OF_ANY_ORDER, ORDERS, FourierSeries, Scheme, series_term
from ...physics.integrals import Sums
from ...physics.model import Model
from .check import Check
from .components import MonitoredComponent, monitored_components

MAX_SHAPE_ERROR = 0.015  # in psi where it is roughest, as a share of its peak
MAX_PHASE_ERROR = 0.3  # radians that the error in its kinetic energy has added up to
TARGET_ERROR = 1e-3  # at the spacing that a warning suggests
# By order: the shape error for each unit of the highest difference, as measured on solitons and vortices.
ERROR_PER_DIFFERENCE = {2: 1 / 8, 4: 1 / 30, 6: 1 / 110, 8: 1 / 400}
STEP_COST = {2: 0.7, 4: 1, 6: 1.5, 8: 2}  # by order, as measured on a CPU
MIN_SAVING = 1.3  # that makes a higher order worth suggesting
MAX_EXTRAPOLATED = 0.1  # higher modes than this say nothing of how fast the spectrum falls


class HighestModesCheck(Check):
    """Takes a Fourier series' highest modes as its error: what lies beyond them is about as large."""

    @classmethod
    def for_run(cls, model: Model, bounds: StabilityBounds, end: float) -> Sequence[Check]:
        return [cls(model, bounds, end)] if isinstance(model.domain.scheme, FourierSeries) else []

    def check(self, sums: Sums) -> str:
        components = monitored_components(self._model, sums)
        errors = [(math.sqrt(each.sums["roughness_x"] / each.peak_density), each.name) for each in components]
        error, name = max(errors, default=(0, ""))
        if not error > MAX_SHAPE_ERROR:
            return ""
        # The error falls exponentially with the number of points.
        factor = math.log(TARGET_ERROR) / math.log(min(error, MAX_EXTRAPOLATED))
        return (
            f"at t = {self._model.time:.6g} the grid is too coarse for the state: its highest modes reach "
            f"{min(error, 1):.1g} of the peak of {name}. Try {factor:.2g} times the points along each axis."
        )


class TruncationErrorCheck(Check):
    """Estimates the first power of D that a finite-difference scheme omits, from the last one that it keeps."""

    def __init__(self, model: Model, bounds: StabilityBounds, end: float) -> None:
        super().__init__(model, bounds, end)
        self._scheme = model.domain.scheme
        self._last_time = model.time
        self._phase_errors: dict[tuple[int, int], float] = collections.defaultdict(float)  # by component and axis

    @classmethod
    def for_run(cls, model: Model, bounds: StabilityBounds, end: float) -> Sequence[Check]:
        return [] if isinstance(model.domain.scheme, FourierSeries) else [cls(model, bounds, end)]

    def check(self, sums: Sums) -> str:
        model = self._model
        elapsed = model.time - self._last_time
        self._last_time = model.time
        faults = []
        for component, axis in itertools.product(monitored_components(model, sums), range(model.grid.dim)):
            if not component.a[axis] and not component.speeds[axis]:
                continue
            rate = self._phase_error_rate(component, axis)
            self._phase_errors[component.number, axis] += rate * elapsed
            phase_error = self._phase_errors[component.number, axis]
            highest_difference = math.sqrt(component.sums[f"roughness_{AXES[axis]}"] / component.peak_density)
            shape_error = ERROR_PER_DIFFERENCE[self._scheme.order] * highest_difference
            if shape_error > MAX_SHAPE_ERROR or phase_error > MAX_PHASE_ERROR:
                faults.append((max(shape_error, phase_error + rate * (self._end - model.time)), axis, component.name))
        if not faults:
            return ""
        error, axis, name = max(faults)
        h = model.grid.spacing[axis]
        return (
            f"at t = {model.time:.6g} the grid is too coarse for the state: by the end, the estimated relative "
            f"error in {name} is {min(error, 1):.1g}, from the spacing of {h:.3g} along {AXES[axis]}. "
            f"Try a spacing of {h * self._refinement(self._scheme, error):.2g}.{self._higher_order_advice(error, h)}"
        )

    def _phase_error_rate(self, component: MonitoredComponent, axis: int) -> float:
        """Return the error in a component's mean frequency that the derivatives along one axis make."""
        h, order = self._model.grid.spacing[axis], self._scheme.order
        moment = max(component.sums[f"high_moment_{AXES[axis]}"] / component.norm, 0)  # the mean of (k h)^(order + 2)
        share = component.sums["norm"] / component.norm
        # A first derivative errs by one power of k h less.
        lower_moment = (moment ** (order + 1) * share) ** (1 / (order + 2))
        of_first = lower_moment / (order + 1) / math.comb(order, order // 2)
        of_second = _first_omitted(self._scheme) * moment
        return abs(component.a[axis]) / h**2 * of_second + component.speeds[axis] / h * of_first

    def _refinement(self, scheme: Scheme, error: float) -> float:
        """Return the factor on h with which `scheme` would meet the target, where the present one has this error."""
        # Each further power of D is taken at its largest, which is 4.
        ratio = _first_omitted(scheme) / _first_omitted(self._scheme) * 4 ** (scheme.steps - self._scheme.steps)
        return (TARGET_ERROR / (error * ratio)) ** (1 / scheme.order)

    def _higher_order_advice(self, error: float, h: float) -> str:
        """Return advice to raise the order if that is cheaper than a finer grid; otherwise, or with hard walls, ""."""

        def cost(scheme: Scheme) -> float:
            points_times_steps = self._refinement(scheme, error) ** -(self._model.grid.dim + 2)
            return STEP_COST[scheme.order] * scheme.max_eigenvalue * points_times_steps

        present = self._scheme
        best = min((Scheme.named(order=order) for order in ORDERS), key=cost)
        if cost(present) < MIN_SAVING * cost(best) or self._model.potential.has_walls:
            return ""
        settings = f"solver.order = {best.order}"
        if present.name not in OF_ANY_ORDER:
            settings = f'solver.scheme = "2shoc" and {settings}'
        return (
            f" Or set {settings}, for which {h * self._refinement(best, error):.2g} would do, "
            f"in about {cost(best) / cost(present):.1g} of the time."
        )


def _first_omitted(scheme: Scheme) -> float:
    """Return the size of the first coefficient in the series for h^2 psi'' that a scheme leaves out."""
    return float(abs(series_term(scheme.steps + 1)))
