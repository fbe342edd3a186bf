"""Notices a blow-up, early where the equation says that the norm cannot grow."""

import logging
import math

from ..errors import BlowUp
from ..model.stability import Extremes
from .system import System

log = logging.getLogger("dist2shoc")

DRIFT_WARNING = 0.01
CHECK_STEPS = 500  # at most, between checks


class Health:
    def __init__(self, system: System, extremes: Extremes) -> None:
        self._system = system
        self._extremes = extremes
        self._edits = -1
        self._norm = self._limit = math.inf
        self._conserves = False
        self._checked_step = -1
        self._sums: dict[str, float] = {}

    @property
    def next_check(self) -> int:
        return self._checked_step + CHECK_STEPS

    def checked_sums(self) -> dict[str, float]:
        """Collective. The state's integrals, measured once for each step."""
        if self._checked_step != self._system.step:
            self._sums = self._system.measure()
            self._check(self._sums)
            self._checked_step = self._system.step
        return self._sums

    def _take_reference(self, norm: float) -> None:
        grid, equation, extremes = self._system.grid, self._system.equation, self._extremes
        from_walls = extremes.wall_density * math.prod(high - low for low, high in grid.bounds)
        closed = from_walls <= 1e-6 * norm and "msd" not in grid.boundary
        # Damping feeds whatever has a negative frequency.
        can_be_negative = max(extremes.n, equation.s, equation.quintic, abs(equation.rotation)) > 0
        can_gain = extremes.gain > 0 or (equation.damping > 0 and can_be_negative)
        self._edits, self._norm = self._system.edits, norm
        self._limit = math.inf if can_gain else 2 * norm if closed else 1e6 * (norm + from_walls)
        self._conserves = closed and not can_gain and not extremes.loss and not equation.damping

    def _check(self, sums: dict[str, float]) -> None:
        """The sums are the same on every rank, so all raise together."""
        system, norm = self._system, sums["norm"]
        if self._edits != system.edits:
            self._take_reference(norm)
        is_finite = all(map(math.isfinite, sums.values()))
        if not is_finite or norm > self._limit:
            sign = (
                f"its norm grew from {self._norm:.6g} to {norm:.6g}"
                if math.isfinite(norm)
                else "it is no longer finite"
            )
            advice = "Use a smaller time.dt, or a finer grid if it collapses."
            if "msd" in system.grid.boundary:
                advice += " An msd wall also fails when a vortex or a dark soliton reaches it."
            raise BlowUp(f"the solution blew up by step {system.step} (t = {system.time:.6g}): {sign}. {advice}")
        if self._conserves and abs(norm - self._norm) > DRIFT_WARNING * self._norm:
            self._conserves = False
            if system.world.is_root:
                log.warning(
                    f"by t = {system.time:.6g} the norm has drifted from {self._norm:.6g} to {norm:.6g}: "
                    "the state has structure at the grid's scale, or time.dt is too long"
                )
