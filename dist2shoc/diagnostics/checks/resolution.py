"""Warns, once, when the grid is too coarse for the state.

A scheme's last step gives the last power of D in its series, and the next power would be its error.
"""

import collections
import itertools
import math
from collections.abc import Sequence

from ...case.grid import AXES
from ...discretization.schemes import OF_ANY_ORDER, ORDERS, Scheme, series_term
from ...physics.model import System
from .components import Watched

# Beyond these there is a warning: psi's own error where it is roughest, as a share of its peak;
# and the phase that the error in its kinetic energy has added up to.
SHAPE_ERROR, PHASE_ERROR = 0.015, 0.3
AIM = 1e-3  # the error at the spacing that is suggested
# By order: that error for each unit of the last power, as measured on solitons and vortices; and the cost of a step.
PER_ROUGHNESS = {2: 1 / 8, 4: 1 / 30, 6: 1 / 110, 8: 1 / 400}
STEP_COST = {2: 0.7, 4: 1, 6: 1.5, 8: 2}
WORTH_TELLING = 1.3  # a saving


class Resolution:
    def __init__(self, system: System, end: float) -> None:
        self._system, self._end, self._scheme = system, end, system.domain.scheme
        self._time = system.time
        self._phases: dict[tuple[int, int], float] = collections.defaultdict(float)  # by component and axis
        self._has_warned = False

    def check(self, waves: Sequence[Watched]) -> None:
        system, elapsed, self._time = self._system, self._system.time - self._time, self._system.time
        if self._has_warned or not waves:
            return
        if self._scheme.is_spectral:
            return self._check_highest_modes(*max((math.sqrt(w.sums["roughness_x"] / w.peak), w.name) for w in waves))
        found = []
        for wave, axis in itertools.product(waves, range(system.grid.dim)):
            if not wave.a[axis] and not wave.speeds[axis]:
                continue
            rate, roughness = self._phase_rate(wave, axis), wave.sums[f"roughness_{AXES[axis]}"] / wave.peak
            self._phases[wave.number, axis] += rate * elapsed
            shape, phase = PER_ROUGHNESS[self._scheme.order] * math.sqrt(roughness), self._phases[wave.number, axis]
            if shape > SHAPE_ERROR or phase > PHASE_ERROR:
                found.append((max(shape, phase + rate * (self._end - system.time)), axis, wave.name))
        if found:
            self._has_warned, (error, axis, name) = True, max(found)
            h = system.grid.spacing[axis]
            system.warn(
                f"at t = {system.time:.6g} the grid is too coarse for the state: by the end, the estimated relative "
                f"error in {name} is {min(error, 1):.1g}, from the spacing of {h:.3g} along {AXES[axis]}. "
                f"Try a spacing of {h * self._refinement(self._scheme, error):.2g}.{self._higher_order(error, h)}"
            )

    def _phase_rate(self, wave: Watched, axis: int) -> float:
        """The ripple is the mean of (k h)^(order + 2). A first derivative errs by one power less."""
        h, order = self._system.grid.spacing[axis], self._scheme.order
        ripple, share = max(wave.sums[f"ripple_{AXES[axis]}"] / wave.norm, 0), wave.sums["norm"] / wave.norm
        of_slope = (ripple ** (order + 1) * share) ** (1 / (order + 2)) / (order + 1) / math.comb(order, order // 2)
        return abs(wave.a[axis]) / h**2 * _first_omitted(self._scheme) * ripple + wave.speeds[axis] / h * of_slope

    def _check_highest_modes(self, error: float, name: str) -> None:
        """What lies beyond them is about as large, and falls exponentially with the points."""
        if error > SHAPE_ERROR:
            self._has_warned, factor = True, math.log(AIM) / math.log(min(error, 0.1))
            self._system.warn(
                f"at t = {self._system.time:.6g} the grid is too coarse for the state: its highest modes reach "
                f"{min(error, 1):.1g} of the peak of {name}. Try {factor:.2g} times the points along each axis."
            )

    def _refinement(self, scheme: Scheme, error: float) -> float:
        """The factor on h that would meet the aim. A further power of D is taken at its largest, which is 4."""
        gain = _first_omitted(scheme) / _first_omitted(self._scheme) * 4 ** (scheme.steps - self._scheme.steps)
        return (AIM / (error * gain)) ** (1 / scheme.order)

    def _higher_order(self, error: float, h: float) -> str:
        """A sentence, if that is the cheaper cure. The steps of a hard wall gain nothing from it."""

        def cost(scheme: Scheme) -> float:
            points_and_steps = self._refinement(scheme, error) ** -(self._system.grid.dim + 2)
            return STEP_COST[scheme.order] * scheme.max_eigenvalue * points_and_steps

        own = self._scheme
        best = min((Scheme.named(order=order) for order in ORDERS), key=cost)
        if cost(own) < WORTH_TELLING * cost(best) or self._system.potential.has_walls:
            return ""
        settings = ['solver.scheme = "2shoc"'] * (own.name not in OF_ANY_ORDER) + [f"solver.order = {best.order}"]
        return (
            f" Or set {' and '.join(settings)}, for which {h * self._refinement(best, error):.2g} would do, "
            f"in about {cost(best) / cost(own):.1g} of the time."
        )


def _first_omitted(scheme: Scheme) -> float:
    return float(abs(series_term(scheme.steps + 1)))
