"""The two methods of descent, and the choice between them."""

from ...case.grid import Grid
from ..integrals import Sums
from .descent import Descent
from .functional import Gradient
from .line_search import search_line

MIN_SLOPE = 0.1  # a direction with less than this share of the steepest one's slope is dropped for that
FIRST_STEP, MAX_STEP = 0.3, 30  # a step of about 1 removes the error that the preconditioner models well
# While the residual does not fall, the longest step halves in this many iterations, down to one that is always stable.
PATIENCE, SAFE_STEP = 20, 0.05


class ConjugateGradients(Descent):
    """Polak and Ribiere's conjugate gradients, as in Antoine, Levitt and Tang, J. Comput. Phys. 343, 92 (2017)."""

    def _move(self, preconditioned: Sums) -> Gradient:
        state = self._state
        descent, slope_before = preconditioned["residual"], self.gradient.overlaps("direction").sum()
        beta = max((descent - state.overlap) / state.descent, 0.0) if min(descent, state.descent) > 0 else 0.0
        if beta * slope_before > (1 - MIN_SLOPE) * descent:
            beta = 0.0
        line = self._turn_direction(preconditioned, beta)
        state.overlap = search_line(line, beta * slope_before - descent, state.step)
        state.step = line.step
        return line.gradient


class BarzilaiBorwein(Descent):
    """Steps along the preconditioned residual, each as long as would have been best for the one before.

    It needs no energy, and so also works where H psi is not the gradient of one.
    """

    def _move(self, preconditioned: Sums) -> Gradient:
        state, step = self._state, FIRST_STEP
        if state.descent:
            stalled_for = state.iteration - state.best_iteration
            longest = max(MAX_STEP * 0.5 ** (stalled_for / PATIENCE), SAFE_STEP)
            before = preconditioned["direction_square"]
            removed = before + preconditioned["direction"]  # of the last direction, by the last step
            step = min(state.step * (before / removed if removed > 0 else 2), longest)
        line = self._turn_direction(preconditioned, beta=0.0)
        line.move_to(min(step, line.longest_step))
        state.step = line.step
        return line.gradient


def method_for(grid: Grid) -> type[Descent]:
    """Return the method for a grid. An evolving wall acts on the interior with no reaction, which no energy gives."""
    return BarzilaiBorwein if grid.has_evolving_walls else ConjugateGradients
