"""Relaxation to the ground state at a fixed norm: Nesterov's momentum, with restarts.

Each move is along -(H - mu) psi or a sum of such moves, so it stops exactly where that residual
vanishes, whatever the step. Momentum makes the iterations grow like 1/h where plain descent needs 1/h^2.
Where V is far above the rest of H the move is scaled down to match, so that a huge V does not shorten every move.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backends.base import Search
from ..backends.layout import Field
from ..errors import BlowUp, InputError, NotConverged
from ..model.boxes import Box
from ..model.case import GroundState
from ..model.sources import RealSnapshot, Source
from ..model.stability import Extremes, frequency_range, stiffness
from ..model.survey import refuse_vanishing_at_msd
from . import ranges
from .integrals import from_sums, own_energy
from .system import System

# Of the state's own energy: the default tolerance, and the most that the rounding floor may raise it to.
RELATIVE_TOLERANCE, LOOSEST = 1e-10, 0.02
STALL_ITERATIONS = 2000


@dataclass
class Descent:
    """With psi and the velocity field, all that a relaxation needs to go on."""

    norm: float
    iteration: int = 0
    since_restart: int = 0
    mu: float = 0.0
    speed_squared: float = 0.0
    first_residual: float = 0.0
    best_residual: float = 1e300
    best_iteration: int = 0
    nonlinear: float = 0.0  # what the density added to the stiffest frequency


def search_fields(system: System) -> tuple[Field, Field]:
    """The velocity and the residual."""
    return system.space.stages[0], system.space.stages[1]


class _OffDirichletWalls(Source):
    """0 on them, and 1 elsewhere."""

    def _raw(self, box: Box, time: float) -> np.ndarray:
        return ~self.grid.is_fixed(box)


class Relaxation:
    """Collective throughout."""

    def __init__(self, system: System, settings: GroundState, resumed: Descent | None = None) -> None:
        self._system = system
        self._settings = settings
        self._equation = settings.equation_from(system.equation)
        given = settings.potential is not None
        source = system.potential_source(settings.potential, "ground_state.potential") if given else system.potential
        self._imprint = None if settings.imprint is None else system.source(settings.imprint, "ground_state.imprint")
        self._hamiltonian = system.other_hamiltonian(self._equation, RealSnapshot(source, system.start))
        if "msd" in system.grid.boundary:
            refuse_vanishing_at_msd(self._hamiltonian.extremes([system.start]), system.domain.real)
        extremes = self._hamiltonian.extremes([system.start], linear=True)
        self._lowest, self._highest = frequency_range(system.grid, self._equation, system.domain.scheme, extremes)
        self._highest_kinetic = frequency_range(system.grid, self._equation, system.domain.scheme, Extremes(0, 0))[1]
        self._least_potential = -extremes.n
        ranges.refuse_coefficients(system.domain, self._equation)
        system.space.expect_use(is_whole=True)
        self.velocity, self._residual = search_fields(system)
        self.descent = resumed or self._begin()
        self.residual = math.inf
        self._floor = self._energy_scale = 0.0
        self._sums: dict[str, float] = {}

    def _begin(self) -> Descent:
        system = self._system
        norm = self._settings.norm or self._hamiltonian.measure(self._system.start)["norm"]
        # A wall held at any other value than 0 could not turn with the phase of a stationary state.
        if "dirichlet" in system.grid.boundary:
            self._multiply_by(_OffDirichletWalls(system.grid, "grid.boundary"))
        self._hamiltonian.hold(self._system.start)
        self._scale_to(norm, "initial.psi")
        system.backend.clear(self.velocity)
        system.edits += 1
        return Descent(norm, mu=float(system.domain.real.type(self._least_potential)))

    def _scale_to(self, norm: float, key: str) -> None:
        sums = self._hamiltonian.measure(self._system.start)
        if not 0 < (present := sums["norm"]) < math.inf:
            raise InputError(f"leaves a state whose norm is {present:g}, which cannot be rescaled", key)
        if fault := ranges.state_fault(self._system.domain, self._equation, sums["max_density"] / present * norm, True):
            raise InputError(fault, "ground_state")
        psi = self._system.space.psi
        self._hamiltonian.kernels.combine(psi, math.sqrt(norm) / math.sqrt(present), psi, 0.0, psi, 0.0)
        self._hamiltonian.hold(self._system.start)

    def _multiply_by(self, factor: Source) -> None:
        space = self._system.space
        with self._system.world.together():
            space.load(self._residual, factor, self._system.start)
        self._hamiltonian.kernels.multiply(space.psi, self._residual)

    @property
    def tolerance(self) -> float:
        scale = self._energy_scale
        return self._settings.tolerance or min(max(RELATIVE_TOLERANCE * scale, 2 * self._floor), LOOSEST * scale)

    @property
    def share_done(self) -> float:
        """On a logarithmic scale."""
        first, best = self.descent.first_residual, max(self.descent.best_residual, self.tolerance)
        return (
            min(max(math.log(first / best) / math.log(first / self.tolerance), 0), 1) if first > self.tolerance else 1.0
        )

    def iterate(self) -> bool:
        """One iteration; True if psi had converged instead."""
        d, equation = self.descent, self._equation
        # V counts in full up to `level` above its least value.
        level = self._highest_kinetic + d.nonlinear
        search = Search(self._residual, self.velocity, d.mu, self._least_potential - level, 2 * level)
        self._sums = sums = self._hamiltonian.measure(self._system.start, search)
        # The plain residual may overflow in a huge V, until psi has left it.
        if not all(math.isfinite(value) for name, value in sums.items() if name != "residual") or not sums["norm"]:
            raise BlowUp(f"the ground-state search blew up at iteration {d.iteration}")
        norm, peak = sums["norm"], sums["max_density"]
        correction = sums["gradient_psi"] / norm  # mu less the shift that the stored gradient was taken with
        nonlinear = (3 * max(-equation.plain_s, 0) + 5 * max(-equation.plain_quintic, 0) * peak) * peak + sums[
            "raising"
        ]
        stiffest = min(self._highest, self._least_potential + self._highest_kinetic + level) + nonlinear
        stiffest -= min(self._lowest - self._attraction() - sums["lowering"], d.mu + correction)
        self._floor = float(np.finfo(self._system.domain.real).eps) * max(stiffest, abs(self._lowest))
        self._energy_scale = self._own_energy()
        self.residual = min(math.sqrt(sums["residual"]) / math.sqrt(norm), 1e300)
        if self.residual <= self.tolerance:
            self._refuse_collapse()
            return True
        self._refuse_to_go_on()

        gradient_squared = max(sums["gradient"] - correction**2 * norm, 0.0)
        uphill = sums["velocity_gradient"] - correction * sums["velocity_psi"]
        d.since_restart = 0 if uphill > 0 or not d.iteration else d.since_restart + 1
        momentum, step = d.since_restart / (d.since_restart + 3), self._settings.step_fraction / stiffest
        radial = sums["velocity_psi"] / norm
        speed_squared = max(d.speed_squared - radial**2 * norm, 0.0)

        def length_squared(of_velocity: float, of_gradient: float) -> float:
            cross = 2 * of_velocity * of_gradient * uphill
            return of_velocity**2 * speed_squared - cross + of_gradient**2 * gradient_squared

        # Both moves are at right angles to psi, so the new norm is known before the pass that makes it.
        scale = math.sqrt(d.norm / (norm + max(length_squared(momentum**2, step * (1 + momentum)), 0.0)))
        psi, combine = self._system.space.psi, self._hamiltonian.kernels.combine
        combine(self.velocity, momentum, self._residual, -step, psi, step * correction - momentum * radial)
        combine(
            psi,
            scale * (1 + step * correction),
            self.velocity,
            scale * momentum,
            self._residual,
            -scale * step,
        )
        self._hamiltonian.hold(self._system.start)
        d.nonlinear = nonlinear
        d.speed_squared = length_squared(momentum, step)
        d.mu = float(self._system.domain.real.type(d.mu + correction))
        d.iteration += 1
        return False

    def _own_energy(self) -> float:
        """Per unit norm, and free of any constant in V. A uniform state has that of the box's longest wave."""
        sums, longest = self._sums, max(high - low for low, high in self._system.grid.bounds)
        a = min(self._equation.a_along(self._system.grid.dim))
        return max(own_energy(sums) / sums["norm"], a * (math.pi / longest) ** 2)

    def _attraction(self) -> float:
        peak = self._sums["max_density"]
        return max((self._equation.plain_s + self._equation.plain_quintic * peak) * peak, 0.0) + self._sums["softening"]

    def _refuse_collapse(self) -> None:
        """On a grid a collapse ends in a spike about one point wide, which would pass for converged."""
        if self._attraction() > stiffness(self._system.grid, self._equation):
            raise BlowUp(
                f"the state collapsed to the grid's scale (peak density {self._sums['max_density']:.4g}): the "
                "attraction is too strong for a ground state at this norm, or the grid is too coarse for it"
            )

    def _refuse_to_go_on(self) -> None:
        d = self.descent
        d.first_residual = d.first_residual or self.residual
        if self.residual < 0.99 * d.best_residual:
            d.best_residual, d.best_iteration = self.residual, d.iteration
        stalled = d.iteration - d.best_iteration > STALL_ITERATIONS and d.best_residual < 10 * self._floor
        if stalled or d.iteration >= self._settings.max_iterations:
            self._refuse_collapse()
            advice = (
                f"That is the rounding floor of {self._system.domain.solver.precision} precision here; raise"
                if stalled
                else "Raise ground_state.max_iterations or"
            )
            raise NotConverged(
                f"the ground state did not converge: after {d.iteration} iterations the residual is "
                f"{self.residual:.3g}, above {self.tolerance:.3g}. {advice} ground_state.tolerance."
            )

    def finish(self) -> dict[str, float]:
        """Imprints, and returns the observables of the ground state itself."""
        system, imprint = self._system, self._imprint
        result = from_sums(self._sums, self._equation, system.grid.dim)
        if imprint:
            self._multiply_by(imprint)
            self._scale_to(self.descent.norm, "ground_state.imprint")
        for field in search_fields(system):
            system.backend.clear(field)
        system.space.expect_use(is_whole=False)
        if self.residual > LOOSEST * self._energy_scale:
            system.warn(
                f"the ground state's residual, {self.residual:.3g}, is not small against its energy, "
                f"{self._energy_scale:.3g}: ground_state.tolerance is in the units of energy. Leave it out."
            )
        del self._hamiltonian  # so that only one V takes memory
        system.needs_relaxing = False
        system.note_edit()
        return result | {"iterations": self.descent.iteration, "residual": self.residual}
