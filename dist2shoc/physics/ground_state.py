"""Searches for the ground state at a fixed norm, by gradient descent with Nesterov's momentum and restarts.

Each move is along -(H - mu) psi or a sum of such moves, so the search stops exactly where that residual vanishes,
whatever its step. With momentum the iterations grow like 1/h, where plain descent needs 1/h^2. Where V is far above
the rest of H the gradient is scaled down to match, so that a huge V does not shorten every move.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.kernels import Search
from ..backends.layout import Field
from ..backends.reductions import GROUND_STATE, OBSERVABLES, RESOLUTION
from ..backends.stability_bounds import StabilityBounds, refuse_vanishing_at_msd
from ..case.case import GroundState
from ..case.frequencies import stiffness
from ..case.section import ByComponent
from ..case.sources import Source, Sources
from ..discretization.boxes import Box
from ..errors import BlowUp, InputError, NotConverged
from . import ranges
from .constraints import Constraints
from .eigenvalues import eigenvalue_range
from .integrals import Sums, component_observables, energy_scale, total_observables, with_component_names
from .memory import SEARCH_FIELDS
from .model import Model

# Both are shares of the state's energy scale.
DEFAULT_TOLERANCE = 1e-10
LOOSEST_TOLERANCE = 0.02  # the most that the rounding floor may raise the default to; a larger residual gets a warning
# A search has stalled if, near the rounding floor, this many iterations have not cut the residual by a hundredth.
STALL_ITERATIONS, NEAR_FLOOR, PROGRESS = 2000, 10, 0.99
MAX_RESIDUAL = 1e300  # stands for infinity, which JSON lacks


@dataclass
class SearchState:
    """The scalars that a search needs to go on, beside psi and the velocity field."""

    norm: float
    iteration: int = 0
    since_restart: int = 0  # iterations since the momentum was last dropped
    mu: Any = 0.0  # a list by component, or one number for all
    velocity_norm: Any = 0.0  # the integral of |velocity|^2, likewise
    first_residual: float = 0.0
    best_residual: float = MAX_RESIDUAL
    best_iteration: int = 0
    nonlinear_shift: float = 0.0  # what the density added to the highest eigenvalue


def velocity_field(model: Model) -> Field:
    """Return the work field in which a search keeps its velocity. All ranks must call it."""
    model.workspace.set_work_fields(SEARCH_FIELDS)
    return model.workspace.work[0]


class _OffDirichletWalls(Source):
    """A field that is 0 on dirichlet walls, and 1 elsewhere."""

    def _raw(self, box: Box, time: float) -> np.ndarray:
        return ~self.grid.is_fixed(box)


class GroundStateSearch:
    """Relaxes a model's psi, one iteration at a time. All ranks must call each method.

    `potential` is V during the search, `imprint` multiplies the result, and `resumed` comes from a checkpoint.
    """

    def __init__(
        self,
        model: Model,
        settings: GroundState,
        potential: Sources,
        imprint: Sources | None = None,
        resumed: SearchState | None = None,
    ) -> None:
        self._model = model
        self._settings = settings
        self._imprint = imprint
        self.equation = equation = settings.equation_from(model.equation)
        self.potential = potential
        self._hamiltonian = model.begin_search(equation, potential.real_at(model.start))
        if "msd" in model.grid.boundary:
            refuse_vanishing_at_msd(self._hamiltonian.stability_bounds([model.start]), model.domain.real)
        bounds = self._hamiltonian.stability_bounds([model.start], linear=True)
        scheme = model.domain.scheme
        self._min_eigenvalue, self._max_eigenvalue = eigenvalue_range(model.grid, equation, scheme, bounds)
        self._max_kinetic = eigenvalue_range(model.grid, equation, scheme, StabilityBounds(0, 0))[1]
        self._min_potential = -bounds.potential_depth
        ranges.refuse_coefficients(model.domain, equation)

        self.velocity = velocity_field(model)
        self._gradient = model.workspace.work[1]
        model.workspace.advise_use(is_whole=True)
        norm = resumed.norm if resumed else self._total_norm()
        self._constraints = Constraints(settings, equation, norm)
        self.state = resumed or self._begin(norm)
        self.residual = math.inf  # |(H - mu) psi| / |psi|, in units of energy
        self._rounding_floor = 0.0
        self._energy_scale = 0.0
        self._sums = Sums([])

    @property
    def tolerance(self) -> float:
        """The residual at which the search ends."""
        reachable = max(DEFAULT_TOLERANCE * self._energy_scale, 2 * self._rounding_floor)
        return self._settings.tolerance or min(reachable, LOOSEST_TOLERANCE * self._energy_scale)

    @property
    def share_done(self) -> float:
        """How far the residual has fallen towards the tolerance, from 0 to 1 on a logarithmic scale."""
        first, best = self.state.first_residual, max(self.state.best_residual, self.tolerance)
        if first <= self.tolerance:
            return 1.0
        return min(max(math.log(first / best) / math.log(first / self.tolerance), 0), 1)

    def iterate(self) -> bool:
        """Take one iteration and return False; or return True if psi has converged."""
        state, domain = self.state, self._model.domain
        mu = np.broadcast_to(state.mu, domain.components)
        # V counts in full up to `level` above its least value.
        level = self._max_kinetic + state.nonlinear_shift
        search = Search(self._gradient, self.velocity, mu.tolist(), self._min_potential - level, 2 * level)
        self._sums = sums = self._hamiltonian.measure(self._model.start, [GROUND_STATE], search)
        # The plain residual may overflow in a huge V, until psi has left it.
        if not all(math.isfinite(value) for name, value in sums.items() if name != "residual") or not sums["norm"]:
            raise BlowUp(f"the ground-state search blew up at iteration {state.iteration}")
        # The stored gradient was taken with the last iteration's mu.
        mu_changes = self._constraints.multipliers(sums.by_component("gradient_psi"), sums.by_component("norm"))
        nonlinear_shift = self._repulsion() + sums["upper_shift"]
        highest = min(self._max_eigenvalue, self._min_potential + self._max_kinetic + level) + nonlinear_shift
        lowest = min(self._min_eigenvalue - self._attraction() - sums["lower_shift"], float((mu + mu_changes).min()))
        self._rounding_floor = float(np.finfo(domain.real).eps) * max(highest - lowest, abs(self._min_eigenvalue))
        self._energy_scale = self._energy_per_norm()
        self.residual = min(math.sqrt(sums["residual"]) / math.sqrt(sums["norm"]), MAX_RESIDUAL)
        if self.residual <= self.tolerance:
            self._refuse_collapse()
            return True
        self._give_up_if_hopeless()
        self._move(self._settings.step_fraction / (highest - lowest), mu_changes)
        state.nonlinear_shift = nonlinear_shift
        state.mu = (mu + mu_changes).astype(domain.real).tolist()
        state.iteration += 1
        return False

    def measure(self) -> Sums:
        """Return the OBSERVABLES and RESOLUTION totals of the converged state, under the equation of the search."""
        return self._hamiltonian.measure(self._model.start, [OBSERVABLES, RESOLUTION])

    def finish(self) -> dict[str, float]:
        """Apply any imprint, give psi back to the model, and return the observables of the ground state itself."""
        model, dim = self._model, self._model.grid.dim
        sums = self._hamiltonian.measure(model.start)
        result = total_observables(sums, self.equation, dim)
        result |= with_component_names(self.equation, component_observables(sums, dim))
        if self._imprint:
            self._multiply_by(self._imprint)
            self._scale_to(self.state.norm, "ground_state.imprint")
        model.backend.clear(self.velocity)
        model.backend.clear(self._gradient)
        model.workspace.set_work_fields(0)
        model.workspace.advise_use(is_whole=False)
        if self.residual > LOOSEST_TOLERANCE * self._energy_scale:
            model.warn(
                "residual",
                f"the ground state's residual, {self.residual:.3g}, is not small against its energy, "
                f"{self._energy_scale:.3g}: ground_state.tolerance is in the units of energy. Leave it out.",
            )
        del self._hamiltonian  # so that only one V takes memory
        model.end_search()
        return result | {"iterations": self.state.iteration, "residual": self.residual}

    def _total_norm(self) -> float:
        """Return the norm that the settings ask for, or else that of the guess."""
        norm = self._settings.norm
        if isinstance(norm, ByComponent):
            return sum(norm.values())
        return norm or self._hamiltonian.measure(self._model.start)["norm"]

    def _begin(self, norm: float) -> SearchState:
        """Make the guess meet the walls and the constraints, and return the state of a search at rest."""
        model = self._model
        # A wall held at any other value than 0 could not turn with the phase of a stationary state.
        if "dirichlet" in model.grid.boundary:
            self._multiply_by(Sources([_OffDirichletWalls(model.grid, "grid.boundary")] * model.domain.components))
        self._hamiltonian.zero_inside_walls(model.start)
        self._scale_to(norm, "initial.psi")
        model.backend.clear(self.velocity)
        return SearchState(norm, mu=float(model.domain.real.type(self._min_potential)))

    def _scale_to(self, norm: float, key: str) -> None:
        """Rescale the components to meet the constraints. `key` is the setting to blame if they cannot."""
        sums = self._hamiltonian.measure(self._model.start)
        if not 0 < sums["norm"] < math.inf:
            raise InputError(f"leaves a state whose norm is {sums['norm']:g}, which cannot be rescaled", key)
        peak_density = sums["max_density"] / sums["norm"] * norm
        if fault := ranges.state_fault(self._model.domain, self.equation, peak_density, in_search=True):
            raise InputError(fault, "ground_state")
        for number, scale in enumerate(self._constraints.scales(sums.by_component("norm"), key).tolist()):
            psi = self._model.workspace.psi.component(number)
            self._hamiltonian.kernels.linear_combination(psi, scale, psi, 0.0, psi, 0.0)
        self._hamiltonian.zero_inside_walls(self._model.start)

    def _multiply_by(self, factor: Sources) -> None:
        """Multiply psi by `factor`, point by point. This overwrites the gradient's field."""
        workspace = self._model.workspace
        with self._model.world.fail_together():
            workspace.load(self._gradient, factor, self._model.start)
        for number in range(workspace.domain.components):
            self._hamiltonian.kernels.multiply(workspace.psi.component(number), self._gradient.component(number))

    def _move(self, step: float, mu_changes: np.ndarray) -> None:
        """Update the velocity and psi, and rescale psi to meet the constraints.

        Each new field is a combination of psi (p), the velocity (v) and the gradient (g). It is written as three
        coefficients for each component, and the fields' overlaps give its norm before it is made.
        """
        state = self.state
        names = ("norm", "velocity_psi", "gradient_psi", "velocity_gradient", "gradient")
        pp, vp, gp, vg, gg = map(self._sums.by_component, names)
        vv = np.broadcast_to(state.velocity_norm, pp.shape)
        overlaps = np.array([[pp, vp, gp], [vp, vv, vg], [gp, vg, gg]])

        def overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return (one[:, None] * overlaps * other).sum(axis=(0, 1))

        # Both lose their parts along psi, which would break the constraints.
        ones, zeros = np.ones_like(pp), np.zeros_like(pp)
        velocity = np.array([-self._constraints.multipliers(vp, pp), ones, zeros])
        gradient = np.array([-mu_changes, zeros, ones])
        is_uphill = overlap(velocity, gradient).sum() > 0
        state.since_restart = 0 if is_uphill or not state.iteration else state.since_restart + 1
        momentum = state.since_restart / (state.since_restart + 3)  # Nesterov's schedule
        velocity = momentum * velocity - step * gradient
        moved = np.array([ones, zeros, zeros]) + momentum * velocity - step * gradient
        scales = self._constraints.scales(np.maximum(overlap(moved, moved), 0), "ground_state")

        combine = self._hamiltonian.kernels.linear_combination
        for number, (scale, mu_change) in enumerate(zip(scales.tolist(), mu_changes.tolist(), strict=True)):
            p, v, g = (field.component(number) for field in (self._model.workspace.psi, self.velocity, self._gradient))
            combine(v, momentum, g, -step, p, float(velocity[0, number]))
            combine(p, scale * (1 + step * mu_change), v, scale * momentum, g, -scale * step)
        self._hamiltonian.zero_inside_walls(self._model.start)
        state.velocity_norm = np.maximum(overlap(velocity, velocity), 0).tolist()

    def _energy_per_norm(self) -> float:
        """Return the state's energy scale per unit norm, or for a uniform state that of the box's longest wave."""
        a = min(min(component.a_along(1)) for component in self.equation.coefficients)
        longest_wave = a * (math.pi / max(self._model.grid.lengths)) ** 2
        return max(energy_scale(self._sums) / self._sums["norm"], longest_wave)

    def _power_laws(self) -> list[tuple[float, float, float]]:
        """Return each component's constant s, its constant quintic and its peak density."""
        pairs = zip(self.equation.coefficients, self._sums.components, strict=True)
        return [(component.constant_s, component.constant_quintic, sums["max_density"]) for component, sums in pairs]

    def _repulsion(self) -> float:
        """Return the most that a repulsive s and quintic raise the eigenvalue of a small perturbation."""
        return max((3 * max(-s, 0) + 5 * max(-quintic, 0) * peak) * peak for s, quintic, peak in self._power_laws())

    def _attraction(self) -> float:
        """Return the most that all attractive terms lower an eigenvalue."""
        power_law = max(0.0, *((s + quintic * peak) * peak for s, quintic, peak in self._power_laws()))
        return power_law + self._sums["attractive_frequency"]

    def _refuse_collapse(self) -> None:
        """Raise BlowUp if psi has collapsed to a spike about one point wide, which would pass for converged."""
        if self._attraction() > stiffness(self._model.grid, self.equation):
            raise BlowUp(
                f"the state collapsed to the grid's scale (peak density {self._sums['max_density']:.4g}): the "
                "attraction is too strong for a ground state at this norm, or the grid is too coarse for it"
            )

    def _give_up_if_hopeless(self) -> None:
        """Record the best residual, and raise NotConverged if the search has stalled or used all its iterations."""
        state = self.state
        state.first_residual = state.first_residual or self.residual
        if self.residual < PROGRESS * state.best_residual:
            state.best_residual = self.residual
            state.best_iteration = state.iteration
        is_near_floor = state.best_residual < NEAR_FLOOR * self._rounding_floor
        is_stalled = is_near_floor and state.iteration - state.best_iteration > STALL_ITERATIONS
        if not is_stalled and state.iteration < self._settings.max_iterations:
            return
        self._refuse_collapse()
        advice = "Raise ground_state.max_iterations or"
        if is_stalled:
            advice = f"That is the rounding floor of {self._model.domain.solver.precision} precision here; raise"
        raise NotConverged(
            f"the ground state did not converge: after {state.iteration} iterations the residual is "
            f"{self.residual:.3g}, above {self.tolerance:.3g}. {advice} ground_state.tolerance."
        )
