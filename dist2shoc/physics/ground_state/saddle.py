"""Tests whether a stationary state is a minimum of the energy: add a little noise, and see whether descent removes it.

On a saddle a part of the noise stays, and the energy falls below that of the state. Where rounding or a loose tolerance
hides that, the part grows until the energy curves down along the steps. Those are Barzilai and Borwein's, which need no
field for a direction. So that field keeps psi, which comes back to the bit.
"""

import math

import numpy as np

from ..integrals import Sums
from .functional import EnergyFunctional, Gradient
from .preconditioner import Preconditioner
from .symmetries import Symmetries

NOISE = 0.02  # as a share of psi: enough to stand above rounding, and little enough to stay linear
# A curvature above minus this share of the energy scale counts as flat. The grid alone gives a free droplet, or the
# orientation of a vortex lattice, a slight curvature of either sign.
FLAT_CURVATURE = 1e-4
CLEARLY_LOWER = 1e-6  # as a share of the energy that the noise has added
CALM, CALM_IN_PHASE = 1e-6, 3e-2  # a test ends when the descent, a square, has fallen to this share of its first
MAX_ITERATIONS = 40
NEAR_FLOOR = 3  # times the rounding floor, below which a residual tells nothing more
EMPTY_WALL = 1e-12  # a density on a wall, as a share of the peak, that changes the energy too little to count
MAX_STEP = 50  # a step of 1 removes the stiffest modes
ESCAPE_ANGLE = 0.2  # the most by which psi leaves a saddle, in radians


class SaddleTest:
    """Looks for a change of psi that lowers the energy. All ranks must call each method."""

    def __init__(self, functional: EnergyFunctional, preconditioner: Preconditioner) -> None:
        self._functional = functional
        self._preconditioner = preconditioner
        self._all_parts = Symmetries.none(functional.model.domain.components)

    def is_saddle(self, converged: Gradient, symmetries: Symmetries) -> bool:
        """Return whether psi is a saddle, and leave it as it is. This overwrites the direction and the gradient."""
        is_saddle = self._move_below(converged, symmetries)
        self._restore()
        return is_saddle

    def leave_if_saddle(self, converged: Gradient, symmetries: Symmetries) -> bool:
        """Do the same, but move psi some way downhill from a saddle."""
        is_saddle = self._move_below(converged, symmetries)
        if is_saddle:
            functional = self._functional  # psi goes on along its difference from the saddle
            stretch = np.full(len(symmetries.phases), ESCAPE_ANGLE / NOISE)
            functional.combine(stretch, functional.direction, 1 - stretch)
            functional.rescale("ground_state")
        else:
            self._restore()
        return is_saddle

    def add_noise(self, gradient: Gradient, angle: float, parts: Symmetries | None = None, seed: int = 0) -> None:
        """Turn psi by this angle, in a smooth and random direction: by default of all its real parts."""
        noise = self._preconditioner.smooth_noise(gradient, parts or self._all_parts, seed)
        self._descend(gradient, noise, angle * self._step_per_angle(gradient, noise))

    def _restore(self) -> None:
        self._functional.model.backend.copy(self._functional.psi, self._functional.direction)

    def _move_below(self, converged: Gradient, symmetries: Symmetries) -> bool:
        """Keep psi in the direction's field, try each kind of noise on it, and return whether one led below it."""
        self._functional.model.backend.copy(self._functional.direction, self._functional.psi)
        if self._reaches_evolving_walls():
            return False
        if len(symmetries.parts) > 1 or len(symmetries.phases) > 1:  # an empty component may be weakly unstable
            return self._descend_below(converged, self._all_parts, CALM)
        # A change of phase lowers the energy of one real field only if that has nodes or an empty well, and then
        # steeply. Changes of density alone die away in far fewer steps.
        if self._descend_below(converged, self._all_parts, CALM_IN_PHASE):
            return True
        self._restore()
        return self._descend_below(converged, symmetries._replace(generators=()), CALM)

    def _reaches_evolving_walls(self) -> bool:
        """Return whether psi matters on a wall with a rule of its own. Then it need not be stationary in energy."""
        model = self._functional.model
        if not model.grid.has_evolving_walls:
            return False
        bounds = self._functional.hamiltonian.stability_bounds([model.start])
        return bounds.wall_density > EMPTY_WALL * bounds.peak_density

    def _descend_below(self, converged: Gradient, parts: Symmetries, calm: float) -> bool:
        """Return whether descent from noise shows the converged state to be a saddle, before the noise dies away."""
        self.add_noise(converged, NOISE, parts)
        gradient = self._functional.take_gradient(converged.mu)
        flat = FLAT_CURVATURE * converged.energy_scale
        left_to_gain = converged.sums["gradient"] / flat  # by the search itself, had it gone on
        margin = CLEARLY_LOWER * abs(gradient.energy - converged.energy) + left_to_gain + converged.energy_rounding
        step, first_descent = 1.0, 0.0
        for _ in range(MAX_ITERATIONS):
            steepest = self._preconditioner.apply(gradient, parts)
            descent = steepest["residual"]
            first_descent = first_descent or descent
            if descent <= max(calm * first_descent, 0) or gradient.residual < NEAR_FLOOR * gradient.rounding_floor:
                break
            step_per_angle = self._step_per_angle(gradient, steepest)
            step = min(step, MAX_STEP, NOISE * step_per_angle)
            self._descend(gradient, steepest, step)
            gradient = self._functional.take_gradient(gradient.mu)
            rise = descent - gradient.overlaps("replaced").sum()  # of the slope along the step
            uncertain = gradient.rounding_floor * step_per_angle / step
            if gradient.energy < converged.energy - margin or rise / (step * steepest["square"]) < -flat - uncertain:
                return True
            step = step * descent / rise if rise > 0 else MAX_STEP
        return False

    @staticmethod
    def _step_per_angle(gradient: Gradient, stored: Sums) -> float:
        return math.sqrt(gradient.sums["norm"]) / math.sqrt(stored["square"] or math.inf)

    def _descend(self, gradient: Gradient, stored: Sums, step: float) -> None:
        """Take `step` times the field in the gradient's place from psi, and meet the constraints again."""
        functional, z = self._functional, stored.by_component
        norms = np.maximum(gradient.sums.by_component("norm") + step * (step * z("square") - 2 * z("psi")), 0)
        scales = functional.constraints.scales(norms, "ground_state")
        functional.combine(scales, functional.gradient, -step * scales)
