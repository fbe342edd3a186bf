"""Warns, once, when the grid is too coarse for the state.

2SHOC's second step corrects the first by D^2 psi / 12, and the next correction would be D^3 psi / 90.
"""

import math

from ..model.grid import AXES
from .system import System

# Beyond these there is a warning: psi's own error where it is roughest, as a share of its peak;
# and the phase that the error in its kinetic energy has added up to.
SHAPE_ERROR, PHASE_ERROR = 0.015, 0.3
AIM = 1e-3  # the error at the spacing that is suggested


class Resolution:
    def __init__(self, system: System, end: float) -> None:
        self._system, self._end = system, end
        self._time = system.time
        self._phases = [0.0] * system.grid.dim
        self._has_warned = False

    def check(self, sums: dict[str, float]) -> None:
        system, elapsed, self._time = self._system, self._system.time - self._time, self._system.time
        if self._has_warned or not (sums["max_density"] > 0 and sums["norm"] > 0):
            return
        order, found = 2 * system.domain.scheme.steps, []
        # As measured on solitons and vortices; and the next term of the series.
        per_roughness, per_ripple = (1 / 8, 1 / 12) if order == 2 else (1 / 30, 1 / 90)
        for axis, (name, h) in enumerate(zip(AXES, system.grid.spacing, strict=False)):
            rate = system.equation.a / h**2 * per_ripple * sums[f"ripple_{name}"] / sums["norm"]
            self._phases[axis] += rate * elapsed
            shape = per_roughness * math.sqrt(sums[f"roughness_{name}"] / sums["max_density"])
            if shape > SHAPE_ERROR or self._phases[axis] > PHASE_ERROR:
                found.append((max(shape, self._phases[axis] + rate * (self._end - system.time)), name, h))
        if found:
            self._has_warned, (error, name, h) = True, max(found)
            system.warn(
                f"at t = {system.time:.6g} the grid is too coarse for the state: by the end, the estimated relative "
                f"error in psi is {min(error, 1):.1g}, from the spacing of {h:.3g} along {name}. "
                f"Try a spacing of {h * (AIM / error) ** (1 / order):.2g}."
            )
