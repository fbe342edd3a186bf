"""Moves psi along a direction, to where the energy stops falling.

The search goes by the energy's slope alone. Near the minimum the energy itself changes by less than its rounding.
"""

import math

import numpy as np

from .functional import EnergyFunctional, Gradient

MAX_ANGLE = 0.4  # by which one move may turn psi, in radians; within it the energy is near a parabola
# A step is taken if it leaves this share of the slope. A step that the secant has corrected gets a looser test.
FIRST_SLOPE, LATER_SLOPE = 0.03, 0.2
MAX_TRIALS = 6
MAX_GROWTH = 10  # of the step, from one trial to the next


class Line:
    """The states psi + step * direction, each rescaled to meet the constraints. All ranks must move together.

    `overlaps` and `squares` are the direction's with psi and with itself, by component. `gradient` follows psi.
    """

    def __init__(
        self, functional: EnergyFunctional, gradient: Gradient, overlaps: np.ndarray, squares: np.ndarray
    ) -> None:
        self._functional = functional
        self._norms, self._overlaps, self._squares = gradient.sums.by_component("norm"), overlaps, squares
        self._scales = np.ones_like(overlaps)
        self.gradient = gradient
        self.step = 0.0
        self.longest_step = MAX_ANGLE * math.sqrt(self._norms.sum()) / math.sqrt(squares.sum() or self._norms.sum())

    @property
    def slope(self) -> float:
        """Half the energy's derivative by the step, once psi has been moved."""
        return float(self._scales @ self.gradient.overlaps("direction"))

    def move_to(self, step: float) -> None:
        """Set psi to the state at this step, and take its gradient."""
        functional = self._functional
        norms = np.maximum(self._norms + step * (2 * self._overlaps + step * self._squares), 0)
        scales = functional.constraints.scales(norms, "ground_state")
        ratios = np.divide(scales, self._scales, out=np.zeros_like(scales), where=self._scales > 0)
        functional.combine(ratios, functional.direction, scales * (step - self.step))
        self.step, self._scales, self.gradient = step, scales, functional.take_gradient(self.gradient.mu)


def search_line(line: Line, first_slope: float, step: float) -> float:
    """Move psi to the least energy on a line, trying `step` first.

    Return the overlap of the new residual with the preconditioned one that the direction was made from.
    """
    line.move_to(min(step, line.longest_step))
    # Only this first gradient meets the preconditioned residual. That and the direction add up to a multiple of the
    # direction before, whose overlap with the residual grows from 0 in proportion to the step.
    overlap_per_step = (line.gradient.overlaps("replaced").sum() + line.slope) / line.step
    downhill, uphill = (0.0, first_slope), None
    for trial in range(MAX_TRIALS - 1 if first_slope < 0 else 0):  # only rounding makes the first slope positive
        here = line.step, line.slope
        is_flat = abs(line.slope) <= (LATER_SLOPE if trial else FIRST_SLOPE) * -first_slope
        if is_flat or (line.slope < 0 and line.step == line.longest_step):
            break
        beyond = min(_secant(downhill, here), MAX_GROWTH * line.step, line.longest_step)
        downhill, uphill = (downhill, here) if line.slope > 0 else (here, uphill)
        line.move_to(_secant(downhill, uphill) if uphill else beyond)
    return float(overlap_per_step * line.step - line.slope)


def _secant(one: tuple[float, float], later: tuple[float, float]) -> float:
    """Return the step at which the slope would be 0, from two steps with their slopes; infinity if it is not rising."""
    rise = later[1] - one[1]
    return one[0] - one[1] / rise * (later[0] - one[0]) if rise > 0 else math.inf
