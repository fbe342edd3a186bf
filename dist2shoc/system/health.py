"""Notices a blow-up, and warns of what makes a result doubtful. Each warning comes once."""

import math

from ..errors import BlowUp, InputError
from ..model.grid import AXES
from ..model.stability import Extremes, largest_a, strongest_attraction
from ..stepping.hamiltonian import Sums
from . import ranges
from .integrals import own_energy
from .resolution import Resolution
from .system import System

DRIFT_WARNING = 0.01
CLOUD_WIDTHS = 4  # standard deviations: pairs that are further apart add some 1e-3 to the dipoles' energy
CHECK_STEPS = (32, 500)  # between checks
# The density of a wave at a dirichlet wall, as a share of the peak: the most of one that began empty, and the
# least that is worth a warning.
EMPTY_WALL, REACHED_WALL = 1e-3, 5e-4


class Health:
    def __init__(self, system: System, extremes: Extremes, end: float) -> None:
        self._system = system
        self._extremes = extremes
        self._edits = -1
        self._norm = self._limit = math.inf
        self._conserves = False
        self._is_in_range = True
        self._empty_walls: dict[tuple[int, int], float] = {}  # by axis and side: the share that means it is reached
        self._resolution = Resolution(system, end)
        self._cutoff = system.domain.dipolar.radius(system.grid) if system.domain.dipolar else 0.0
        self._checked_step = -1
        self._sums: Sums = Sums([])

    @property
    def next_check(self) -> int:
        fewest, most = CHECK_STEPS
        if not self._empty_walls or not abs(self._sums["kinetic"]) > 0:
            return self._checked_step + most
        # Often enough that no wave can bounce off a wall unseen.
        passing = 2 * self._sums["norm"] / abs(self._sums["kinetic"]) / self._system.dt
        return self._checked_step + int(min(max(passing, fewest), most))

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
        is_damped = any(own.damping for own in equation.each)
        # Damping feeds whatever has a negative frequency.
        can_be_negative = max(extremes.n, strongest_attraction(equation), abs(equation.rotation)) > 0
        can_be_negative |= bool(equation.spin_orbit or self._system.domain.dipolar)
        can_gain = extremes.gain > 0 or (is_damped > 0 and can_be_negative)
        can_gain |= bool(equation.terms and (is_damped or not equation.terms.keeps_norm))
        self._edits, self._norm = self._system.edits, norm
        self._limit = math.inf if can_gain else 2 * norm if closed else 1e6 * (norm + from_walls)
        self._conserves = closed and not can_gain and not extremes.loss and not is_damped
        shares = self._shares_at_walls(self._of_waves(sums)).items()
        self._empty_walls = {wall: max(REACHED_WALL, 100 * share) for wall, share in shares if share < EMPTY_WALL}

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
            wall = "a hard wall has closed over it, " * (system.potential.has_walls and system.potential.varies)
            system.warn(
                f"by t = {system.time:.6g} the norm has drifted from {self._norm:.6g} to {norm:.6g}: "
                f"the state has structure at the grid's scale, {wall}or time.dt is too long"
            )
        self._resolution.check(self._of_waves(sums))
        self._check_walls(self._of_waves(sums))
        if self._cutoff and norm > 0:
            self._check_cutoff(sums)

    def _of_waves(self, sums: Sums) -> Sums:
        """Without the components that have no Laplacian."""
        each = zip(sums.each, self._system.equation.each, strict=True)
        return Sums([found for found, own in each if any(own.a_along(1))])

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

    def _shares_at_walls(self, sums: dict[str, float]) -> dict[tuple[int, int], float]:
        """A wave of density n and wave number k has a density of 4 n (k h)^2 beside the wall that reflects it."""
        grid, shares = self._system.grid, {}
        if not (sums["max_density"] > 0 and sums["norm"] > 0):
            return {}
        frequency, a = own_energy(sums) / sums["norm"], largest_a(self._system.equation, grid.dim)
        for axis, (kind, h, size) in enumerate(zip(grid.boundary, grid.spacing, grid.shape, strict=True)):
            for side in (0, 1) if kind == "dirichlet" and a[axis] else ():
                factor = min(4 * max(frequency / abs(a[axis]) * h * h, size**-2), 1)
                shares[axis, side] = sums[f"beside_{AXES[axis]}{side}"] / sums["max_density"] / factor
        return shares

    def _check_walls(self, sums: dict[str, float]) -> None:
        system = self._system
        for (axis, side), share in self._shares_at_walls(sums).items():
            if share > self._empty_walls.get((axis, side), math.inf):
                self._empty_walls = {}
                system.warn(
                    f"by t = {system.time:.6g} density has reached the dirichlet wall at {AXES[axis]} = "
                    f"{system.grid.bounds[axis][side]:g} ({min(share, 1):.1g} of the peak), which began empty and "
                    "reflects it. Unless that is meant, widen grid.bounds or add an absorbing edge to V."
                )

    def _check_cutoff(self, sums: dict[str, float]) -> None:
        """It must span the cloud, and not reach the cloud's image in the next period of the transform."""
        system, radius = self._system, self._cutoff
        for name, length in zip(AXES, system.grid.lengths, strict=False):
            extent = CLOUD_WIDTHS * math.sqrt(max(sums[name * 2] / sums["norm"] - (sums[name] / sums["norm"]) ** 2, 0))
            if self._cutoff and extent > min(radius, length - radius):
                self._cutoff = 0.0
                system.warn(
                    f"at t = {system.time:.6g} the cloud spans about {extent:.3g} along {name}, where the box is "
                    f"{length:.3g} and the dipoles are cut off at {radius:.3g}. dipolar.cutoff should span the cloud, "
                    "and each side of the box the cloud plus the cut-off."
                )
