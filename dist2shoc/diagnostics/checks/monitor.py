"""Notices a blow-up, and warns of what makes a result doubtful. Each warning comes once."""

import math

from ...backends.stability_bounds import StabilityBounds
from ...case.frequencies import strongest_attraction
from ...errors import BlowUp, InputError
from ...physics import ranges
from ...physics.hamiltonian import Sums
from ...physics.model import System
from ...physics.sample import note_seeds
from .components import watched
from .mean_fields import DipoleReach
from .resolution import Resolution
from .walls import EmptyWalls

DRIFT_WARNING = 0.01
CHECK_STEPS = (32, 500)  # between checks


class Health:
    def __init__(self, system: System, extremes: StabilityBounds, end: float) -> None:
        self._system = system
        self._extremes = extremes
        self._edits = -1
        self._norm = self._limit = math.inf
        self._conserves = False
        self._is_in_range = True
        self._walls, self._visit = EmptyWalls(system), math.inf
        self._resolution = Resolution(system, end)
        self._dipoles = DipoleReach(system)
        self._checked_step = -1
        self._sums: Sums = Sums([])

    @property
    def next_check(self) -> int:
        fewest, most = CHECK_STEPS
        return self._checked_step + int(min(max(self._visit / self._system.dt, fewest), most))

    def checked_sums(self) -> Sums:
        """Collective. The state's integrals, measured once for each step."""
        if (self._checked_step, self._edits) != (self._system.step, self._system.edits):
            self._sums = self._system.measure()
            self._check(self._sums)
            self._checked_step = self._system.step
        return self._sums

    def _take_reference(self, sums: Sums) -> None:
        grid, equation, extremes, norm = self._system.grid, self._system.equation, self._extremes, sums["norm"]
        from_walls = extremes.wall_density * math.prod(grid.lengths)
        closed = from_walls <= 1e-6 * norm and "msd" not in grid.boundary
        is_damped = any(own.damping for own in equation.coefficients)
        # Damping feeds whatever has a negative frequency.
        can_be_negative = max(extremes.potential_depth, strongest_attraction(equation), abs(equation.rotation)) > 0
        can_be_negative |= bool(equation.spin_orbit or self._system.domain.dipolar)
        can_gain = extremes.gain > 0 or (is_damped > 0 and can_be_negative)
        can_gain |= bool(equation.terms and (is_damped or not equation.terms.conserves_norm))
        self._edits, self._norm = self._system.edits, norm
        self._limit = math.inf if can_gain else 2 * norm if closed else 1e6 * (norm + from_walls)
        self._conserves = closed and not can_gain and not extremes.loss and not is_damped
        note_seeds(self._system, sums)
        self._walls = EmptyWalls(self._system, watched(self._system, sums))

    def _check(self, sums: Sums) -> None:
        """The sums are the same on every rank, so all raise together."""
        system, norm = self._system, sums["norm"]
        if self._edits != system.edits:
            if not system.step and (fault := self._range_fault(sums)):
                raise InputError(fault, "initial.psi")
            self._take_reference(sums)
        self._refuse_blow_up(sums)
        if self._is_in_range and (fault := self._range_fault(sums)):
            self._is_in_range = False
            system.warn(f"by t = {system.time:.6g} {fault}")
        if self._conserves and abs(norm - self._norm) > DRIFT_WARNING * self._norm:
            self._conserves = False
            wall = "a hard wall has closed over it, " * (
                system.potential.has_walls and system.potential.is_time_dependent
            )
            system.warn(
                f"by t = {system.time:.6g} the norm has drifted from {self._norm:.6g} to {norm:.6g}: "
                f"the state has structure at the grid's scale, {wall}or time.dt is too long"
            )
        self._resolution.check(waves := watched(system, sums))
        self._walls.check(waves)
        self._visit = self._walls.shortest_visit(waves)
        self._dipoles.check(sums)

    def _range_fault(self, sums: dict[str, float]) -> str:
        system, density = self._system, sums["max_density"]
        has_vanished = not density and 0 < self._norm < math.inf and self._edits == system.edits
        return ranges.state_fault(system.domain, system.equation, density) if density or has_vanished else ""

    def _refuse_blow_up(self, sums: dict[str, float]) -> None:
        system, norm = self._system, sums["norm"]
        if all(map(math.isfinite, sums.values())) and norm <= self._limit:
            return
        sign = f"its norm grew from {self._norm:.6g} to {norm:.6g}" if math.isfinite(norm) else "it is no longer finite"
        advice = "Use a smaller time.dt, or a finer grid if it collapses."
        if "msd" in system.grid.boundary:
            advice += " An msd wall also fails when a vortex or a dark soliton reaches it."
        raise BlowUp(f"the solution blew up by step {system.step} (t = {system.time:.6g}): {sign}. {advice}")
