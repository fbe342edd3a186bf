"""What the two methods of descent share: the present gradient, the symmetries that are kept, and the next direction.

The preconditioner shapes only the direction, so a search stops exactly where the residual (H - mu) psi vanishes.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from ...errors import BlowUp
from ..integrals import Sums
from .functional import EnergyFunctional, Gradient
from .line_search import Line
from .preconditioner import Preconditioner
from .state import MAX_RESIDUAL, SearchState
from .symmetries import Symmetries, find_symmetries

# The descent is at least the residual's square over the highest frequency, unless the residual lacks the symmetries.
# This share of that allows for a V above the highest frequency, and for rounding noise, which has no symmetry.
STALLED_DESCENT = 1e-4


class Descent(ABC):
    """Brings psi to a stationary state, one iteration at a time. All ranks must call each method.

    `gradient` and `symmetries` describe the present psi. Call begin() or resume() first, and after any other change to
    the fields.
    """

    def __init__(self, functional: EnergyFunctional, preconditioner: Preconditioner, state: SearchState) -> None:
        self._functional = functional
        self._preconditioner = preconditioner
        self._state = state

    def begin(self, keeps_symmetries: bool = True) -> None:
        """Start from the present psi, with no memory of earlier iterations."""
        state, functional = self._state, self._functional
        state.descent, state.step = 0.0, 1.0
        state.first_residual, state.best_residual, state.best_iteration = 0.0, MAX_RESIDUAL, state.iteration
        state.symmetries = None if keeps_symmetries else Symmetries.none(functional.model.domain.components).to_stored()
        state.mu = functional.take_gradient(functional.min_potential).mu.tolist()
        self.resume()

    def resume(self) -> None:
        """Go on from the state, psi and the direction, as a checkpoint holds them."""
        state = self._state
        if state.symmetries is None:
            self._keep(self._find_symmetries())
        else:
            self._keep(Symmetries.from_stored(state.symmetries))
            self.gradient = self._functional.take_gradient(state.mu)

    def iterate(self) -> None:
        """Choose a direction, and move psi along it."""
        state, preconditioned = self._state, self._precondition()
        self.gradient = self._move(preconditioned)
        state.mu, state.descent = self.gradient.shifts.tolist(), preconditioned["residual"]
        state.iteration += 1

    @abstractmethod
    def _move(self, preconditioned: Sums) -> Gradient:
        """Move psi, given the preconditioned residual's totals. Record the step, and return the new gradient."""

    def _find_symmetries(self) -> Symmetries:
        """Return the symmetries of the present psi. This takes the gradient anew, and drops the direction."""
        functional = self._functional
        cloud = functional.cloud()
        self.gradient, self._state.descent = functional.take_gradient(self._state.mu), 0.0
        return find_symmetries(functional, self.gradient, cloud)

    def _keep(self, symmetries: Symmetries) -> None:
        self.symmetries, self._state.symmetries = symmetries, symmetries.to_stored()

    def _precondition(self) -> Sums:
        """Replace the gradient by the preconditioned residual. If the symmetries leave none, drop some of them."""
        while True:
            sums = self._preconditioner.apply(self.gradient, self.symmetries)
            if not all(map(math.isfinite, sums.values())):
                raise BlowUp(f"the ground-state search blew up at iteration {self._state.iteration}")
            least = STALLED_DESCENT * sums["residual_square"] / self.gradient.highest_frequency
            if abs(sums["residual"]) >= least or not self.symmetries.conditions:
                return sums
            fewer = self._find_symmetries()
            self._keep(fewer if fewer.conditions < self.symmetries.conditions else Symmetries.none(len(fewer.phases)))

    def _turn_direction(self, preconditioned: Sums, beta: float) -> Line:
        """Set the direction to beta times itself, less the preconditioned residual z, and less its part along psi."""
        functional, sums, z = self._functional, self.gradient.sums, preconditioned.by_component
        norms = sums.by_component("norm")
        overlaps = beta * sums.by_component("direction_psi") - z("psi")
        squares = beta * (beta * z("direction_square") - 2 * z("direction")) + z("square")
        along_psi = functional.constraints.multipliers(overlaps, norms)
        for number, share in enumerate(along_psi.tolist()):
            direction, steepest = functional.direction.component(number), functional.gradient.component(number)
            psi = functional.psi.component(number)
            functional.hamiltonian.kernels.linear_combination(direction, beta, steepest, -1.0, psi, -share)
        squares = np.maximum(squares + along_psi * (along_psi * norms - 2 * overlaps), 0)
        return Line(functional, self.gradient, overlaps - along_psi * norms, squares)
