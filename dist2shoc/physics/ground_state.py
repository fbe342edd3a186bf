"""Relaxation to the ground state at a fixed norm: Nesterov's momentum, with restarts.

Each move is along -(H - mu) psi or a sum of such moves, so it stops exactly where that residual
vanishes, whatever the step. Momentum makes the iterations grow like 1/h where plain descent needs 1/h^2.
Where V is far above the rest of H the move is scaled down to match, so that a huge V does not shorten every move.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.kernels import Search
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds, refuse_vanishing_at_msd
from ..case.case import GroundState
from ..case.frequencies import stiffness
from ..case.section import ByComponent
from ..case.sources import Source, Sources
from ..discretization.boxes import Box
from ..errors import BlowUp, InputError, NotConverged
from ..timestepping.stability import eigenvalue_range
from . import ranges
from .constraints import Constraints
from .hamiltonian import Sums
from .integrals import by_component, from_sums, own_energy
from .model import System, search_potential

# Of the state's own energy: the default tolerance, and the most that the rounding floor may raise it to.
RELATIVE_TOLERANCE, LOOSEST = 1e-10, 0.02
STALL_ITERATIONS = 2000


@dataclass
class Descent:
    """With psi and the velocity field, all that a relaxation needs to go on."""

    norm: float
    iteration: int = 0
    since_restart: int = 0
    mu: Any = 0.0  # a list by component, or one number for all; and so is the next
    speed_squared: Any = 0.0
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
        source = search_potential(settings, system.equation, system.potential, system.potential_source)
        self._imprint = None if settings.imprint is None else system.source(settings.imprint, "ground_state.imprint")
        self._hamiltonian = system.other_hamiltonian(self._equation, source.real_at(system.start))
        if "msd" in system.grid.boundary:
            refuse_vanishing_at_msd(self._hamiltonian.extremes([system.start]), system.domain.real)
        extremes = self._hamiltonian.extremes([system.start], linear=True)
        self._lowest, self._highest = eigenvalue_range(system.grid, self._equation, system.domain.scheme, extremes)
        self._highest_kinetic = eigenvalue_range(
            system.grid, self._equation, system.domain.scheme, StabilityBounds(0, 0)
        )[1]
        self._least_potential = -extremes.potential_depth
        ranges.refuse_coefficients(system.domain, self._equation)
        system.space.advise_use(is_whole=True)
        self.velocity, self._residual = search_fields(system)
        self._constraints = Constraints(
            settings, self._equation, total := resumed.norm if resumed else self._total_norm()
        )
        self.descent = resumed or self._begin(total)
        self.residual = math.inf
        self._floor = self._energy_scale = 0.0
        self._sums = Sums([])

    def _total_norm(self) -> float:
        if isinstance(norm := self._settings.norm, ByComponent):
            return sum(norm.values())
        return norm or self._hamiltonian.measure(self._system.start)["norm"]

    def _begin(self, norm: float) -> Descent:
        system = self._system
        # A wall held at any other value than 0 could not turn with the phase of a stationary state.
        if "dirichlet" in system.grid.boundary:
            self._multiply_by(Sources([_OffDirichletWalls(system.grid, "grid.boundary")] * system.domain.components))
        self._hamiltonian.zero_inside_walls(self._system.start)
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
        for number, scale in enumerate(self._constraints.scales(sums.by_component("norm"), key).tolist()):
            psi = self._system.space.psi.component(number)
            self._hamiltonian.kernels.linear_combination(psi, scale, psi, 0.0, psi, 0.0)
        self._hamiltonian.zero_inside_walls(self._system.start)

    def _multiply_by(self, factor: Sources) -> None:
        space = self._system.space
        with self._system.world.fail_together():
            space.load(self._residual, factor, self._system.start)
        for number in range(space.domain.components):
            self._hamiltonian.kernels.multiply(space.psi.component(number), self._residual.component(number))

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
        d, real = self.descent, self._system.domain.real
        shifts = np.broadcast_to(d.mu, self._system.domain.components)
        # V counts in full up to `level` above its least value.
        level = self._highest_kinetic + d.nonlinear
        search = Search(self._residual, self.velocity, shifts.tolist(), self._least_potential - level, 2 * level)
        self._sums = sums = self._hamiltonian.measure(self._system.start, search)
        # The plain residual may overflow in a huge V, until psi has left it.
        if not all(math.isfinite(value) for name, value in sums.items() if name != "residual") or not sums["norm"]:
            raise BlowUp(f"the ground-state search blew up at iteration {d.iteration}")
        # Each mu, less the shift that the stored gradient was taken with.
        corrections = self._constraints.along_psi(sums.by_component("gradient_psi"), sums.by_component("norm"))
        nonlinear = self._repulsion() + sums["upper_shift"]
        stiffest = min(self._highest, self._least_potential + self._highest_kinetic + level) + nonlinear
        stiffest -= min(self._lowest - self._attraction() - sums["lower_shift"], float((shifts + corrections).min()))
        self._floor = float(np.finfo(real).eps) * max(stiffest, abs(self._lowest))
        self._energy_scale = self._own_energy()
        self.residual = min(math.sqrt(sums["residual"]) / math.sqrt(sums["norm"]), 1e300)
        if self.residual <= self.tolerance:
            self._refuse_collapse()
            return True
        self._refuse_to_go_on()
        self._move(self._settings.step_fraction / stiffest, corrections)
        d.nonlinear = nonlinear
        d.mu = (shifts + corrections).astype(real).tolist()
        d.iteration += 1
        return False

    def _move(self, step: float, corrections: np.ndarray) -> None:
        """Each new field is a sum of psi, the velocity and the gradient, so its norm is known before it is made."""
        d, names = self.descent, ("norm", "velocity_psi", "gradient_psi", "velocity_gradient", "gradient")
        pp, vp, gp, vg, gg = map(self._sums.by_component, names)
        overlaps = np.array([[pp, vp, gp], [vp, np.broadcast_to(d.speed_squared, pp.shape), vg], [gp, vg, gg]])
        ones, zeros = np.ones_like(pp), np.zeros_like(pp)
        # Without the parts that would change what is held.
        velocity, gradient = (
            np.array([-self._constraints.along_psi(vp, pp), ones, zeros]),
            np.array([-corrections, zeros, ones]),
        )

        def overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return (one[:, None] * overlaps * other).sum(axis=(0, 1))

        d.since_restart = 0 if overlap(velocity, gradient).sum() > 0 or not d.iteration else d.since_restart + 1
        momentum = d.since_restart / (d.since_restart + 3)
        velocity = momentum * velocity - step * gradient
        moved = np.array([ones, zeros, zeros]) + momentum * velocity - step * gradient
        scales = self._constraints.scales(np.maximum(overlap(moved, moved), 0), "ground_state")
        combine = self._hamiltonian.kernels.linear_combination
        for number, (scale, correction) in enumerate(zip(scales.tolist(), corrections.tolist(), strict=True)):
            psi, own, residual = (
                field.component(number) for field in (self._system.space.psi, self.velocity, self._residual)
            )
            combine(own, momentum, residual, -step, psi, float(velocity[0, number]))
            combine(psi, scale * (1 + step * correction), own, scale * momentum, residual, -scale * step)
        self._hamiltonian.zero_inside_walls(self._system.start)
        d.speed_squared = np.maximum(overlap(velocity, velocity), 0).tolist()

    def _own_energy(self) -> float:
        """Per unit norm, and free of any constant in V. A uniform state has that of the box's longest wave."""
        sums, longest = self._sums, max(self._system.grid.lengths)
        a = min(min(own.a_along(1)) for own in self._equation.coefficients)
        return max(own_energy(sums) / sums["norm"], a * (math.pi / longest) ** 2)

    def _with_peaks(self) -> list[tuple[float, float, float]]:
        """Each component's s, quintic and peak density."""
        each = zip(self._equation.coefficients, self._sums.each, strict=True)
        return [(own.constant_s, own.constant_quintic, sums["max_density"]) for own, sums in each]

    def _repulsion(self) -> float:
        return max((3 * max(-s, 0) + 5 * max(-quintic, 0) * peak) * peak for s, quintic, peak in self._with_peaks())

    def _attraction(self) -> float:
        return (
            max(0.0, *((s + quintic * peak) * peak for s, quintic, peak in self._with_peaks()))
            + self._sums["attractive_frequency"]
        )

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
        sums = self._hamiltonian.measure(system.start) if system.domain.scheme.is_spectral else self._sums
        result = from_sums(sums, self._equation, system.domain) | by_component(sums, self._equation, system.grid.dim)
        if imprint:
            self._multiply_by(imprint)
            self._scale_to(self.descent.norm, "ground_state.imprint")
        for field in search_fields(system):
            system.backend.clear(field)
        system.space.advise_use(is_whole=False)
        if self.residual > LOOSEST * self._energy_scale:
            system.warn(
                f"the ground state's residual, {self.residual:.3g}, is not small against its energy, "
                f"{self._energy_scale:.3g}: ground_state.tolerance is in the units of energy. Leave it out."
            )
        del self._hamiltonian  # so that only one V takes memory
        system.needs_relaxing = False
        system.note_edit()
        return result | {"iterations": self.descent.iteration, "residual": self.residual}
