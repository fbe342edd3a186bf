"""Runs a ground-state search from the guess to the result, and decides when it has converged or failed."""

import functools
import math

from ...backends.reductions import OBSERVABLES, RESOLUTION
from ...case.case import GroundState
from ...case.section import ByComponent
from ...case.sources import Sources
from ...errors import BlowUp, NotConverged
from ..integrals import Sums, component_observables, total_observables, with_component_names
from ..model import Model
from .functional import EnergyFunctional
from .lowest import GUESS, Starts
from .methods import method_for
from .preconditioner import Preconditioner
from .saddle import SaddleTest
from .seams import zero_lopsided_seams
from .state import SearchState, search_fields

# These three are shares of the state's energy scale.
DEFAULT_TOLERANCE = 1e-10
LOOSEST_TOLERANCE = 0.02  # the most that the rounding floor may raise the default to; a larger residual gets a warning
START_TOLERANCE = 1e-5  # enough to compare the energies of two starts, whose error is the square of this
MAX_START_ITERATIONS = 1000  # a start that needs more is creeping along a valley, and its energy hardly changes
MAX_ESCAPES = 5  # from saddles, after the last start
# A search has stalled if, near the rounding floor, this many iterations have not cut the residual by a hundredth.
STALL_ITERATIONS, NEAR_FLOOR, PROGRESS = 200, 10, 0.99


class GroundStateSearch:
    """Relaxes a model's psi, one iteration at a time. All ranks must call each method.

    `potential` is V during the search, `imprint` multiplies the result, and `resumed` comes from a checkpoint.
    `fields` and `state` are what a checkpoint needs beside psi.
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
        self.settings = settings
        self._imprint = imprint
        self.equation = settings.equation_from(model.equation)
        self.potential = potential
        hamiltonian = model.begin_search(self.equation, potential.real_at(model.start))
        self.fields = search_fields(model, settings)
        model.workspace.advise_use(is_whole=True)
        norm = sum(settings.norm.values()) if isinstance(settings.norm, ByComponent) else settings.norm
        self.state = state = resumed or SearchState(norm or hamiltonian.measure(model.start)["norm"])

        self._functional = functional = EnergyFunctional(model, hamiltonian, settings, state.norm)
        if not resumed:
            functional.prepare_guess()
            zero_lopsided_seams(functional)
        preconditioner = Preconditioner(functional)
        self._descent = method_for(model.grid)(functional, preconditioner, state)
        self._saddle_test = SaddleTest(functional, preconditioner)
        self._starts = None
        if settings.seeks_lowest:
            self._starts = Starts(functional, self._descent, self._saddle_test, state, self.fields["lowest"])
        self._is_saddle: bool | None = None  # until it is tested
        if resumed:
            self._descent.resume()
        else:
            self._descent.begin()

    @property
    def residual(self) -> float:
        """|(H - mu) psi| / |psi|, in units of energy."""
        return self._descent.gradient.residual

    @property
    def tolerance(self) -> float:
        """The residual at which the search ends, or leaves its present start."""
        scale, floor = self._descent.gradient.energy_scale, self._descent.gradient.rounding_floor
        default = min(max(DEFAULT_TOLERANCE * scale, 2 * floor), LOOSEST_TOLERANCE * scale)
        return max(default, START_TOLERANCE * scale) if self.start else self.settings.tolerance or default

    @property
    def start(self) -> str:
        """The name of the start that is being tried, or "" if the search is on its way to the result."""
        return self._starts.present if self._starts else ""

    @property
    def share_done(self) -> float:
        """From 0 to 1: the starts that are done, and how far the residual has fallen on a logarithmic scale."""
        first, best = self.state.first_residual, max(self.state.best_residual, self.tolerance)
        fallen = math.log(first / best) / math.log(first / self.tolerance) if first > self.tolerance else 0
        stages = len(self._starts.names) + 1 if self._starts else 1
        return (len(self.state.energies) + min(max(fallen, 0), 1)) / stages

    def iterate(self) -> bool:
        """Take one iteration and return False; or return True if psi has converged."""
        has_converged = self.residual <= self.tolerance
        is_start_over = has_converged or self.state.iteration - self.state.start_iteration >= MAX_START_ITERATIONS
        if self._starts and self.start and is_start_over:
            if self.start == GUESS:
                self._refuse_collapse()
            self._starts.go_to_next()
        elif has_converged:
            self._refuse_collapse()
            return not (self._starts and self._escapes_from_saddle())
        else:
            self._give_up_if_hopeless()
            self._descent.iterate()
        return False

    def is_saddle(self) -> bool:
        """Return whether a small change of the converged state lowers its energy."""
        if self._is_saddle is None:
            gradient, symmetries = self._descent.gradient, self._descent.symmetries
            self._is_saddle = self._is_stationary and self._saddle_test.is_saddle(gradient, symmetries)
        return self._is_saddle

    @functools.cached_property
    def sums(self) -> Sums:
        """The OBSERVABLES and RESOLUTION totals of the converged state, under the equation of the search."""
        return self._functional.hamiltonian.measure(self._model.start, [OBSERVABLES, RESOLUTION])

    def finish(self) -> dict[str, float]:
        """Apply any imprint, give psi back to the model, and return the observables of the ground state itself."""
        model, functional, dim = self._model, self._functional, self._model.grid.dim
        sums = self.sums
        result = total_observables(sums, self.equation, dim)
        result |= with_component_names(self.equation, component_observables(sums, dim))
        result |= {"iterations": self.state.iteration, "residual": self.residual}
        result |= {
            f"energy from {name}": math.nan if each is None else each for name, each in self.state.energies.items()
        }
        if self._imprint:
            functional.multiply_by(self._imprint)
            functional.rescale("ground_state.imprint")
        if not self._is_stationary:
            scale = self._descent.gradient.energy_scale
            model.warn(
                "residual",
                f"the ground state's residual, {self.residual:.3g}, is not small against its energy, "
                f"{scale:.3g}: ground_state.tolerance is in the units of energy. Leave it out.",
            )
        for field in (functional.gradient, *self.fields.values()):
            model.backend.clear(field)
        # So that only one V takes memory, and the preconditioner none.
        del functional, self._functional, self._descent, self._saddle_test, self._starts, self.fields
        model.workspace.set_work_fields(0)
        model.workspace.advise_use(is_whole=False)
        model.end_search()
        return result

    @property
    def _is_stationary(self) -> bool:
        """Whether the residual is small against the state's energy, whatever the tolerance."""
        return self.residual <= LOOSEST_TOLERANCE * self._descent.gradient.energy_scale

    def _escapes_from_saddle(self) -> bool:
        """Move psi downhill and begin again, if it is a saddle. Return whether that happened."""
        if self.state.escapes == MAX_ESCAPES or not self._is_stationary:
            return False
        if not self._saddle_test.leave_if_saddle(self._descent.gradient, self._descent.symmetries):
            self._is_saddle = False
            return False
        self.state.escapes += 1
        self._descent.begin(keeps_symmetries=False)
        return True

    def _refuse_collapse(self) -> None:
        """Raise BlowUp if psi has collapsed to a spike."""
        gradient = self._descent.gradient
        if self._functional.has_collapsed(gradient):
            raise BlowUp(
                f"the state collapsed to the grid's scale (peak density {gradient.sums['max_density']:.4g}): with "
                "this attraction there is no ground state at this norm, or the grid is too coarse for it. Lower the "
                "norm or the attraction. A metastable state may need a wider guess"
            )

    def _give_up_if_hopeless(self) -> None:
        """Record the best residual, and raise NotConverged if the search has stalled or used all its iterations."""
        state = self.state
        state.first_residual = state.first_residual or self.residual
        if self.residual < PROGRESS * state.best_residual:
            state.best_residual = self.residual
            state.best_iteration = state.iteration
        is_near_floor = state.best_residual < NEAR_FLOOR * self._descent.gradient.rounding_floor
        is_stalled = is_near_floor and state.iteration - state.best_iteration > STALL_ITERATIONS
        if not is_stalled and state.iteration < self.settings.max_iterations:
            return
        self._refuse_collapse()
        advice = "Raise ground_state.max_iterations or"
        if is_stalled:
            advice = f"That is the rounding floor of {self._model.domain.solver.precision} precision here; raise"
        if self.start and not is_stalled:
            raise NotConverged(
                f"the search for the lowest state did not end: after {state.iteration} iterations it has finished "
                f"{len(state.energies)} start(s). Raise ground_state.max_iterations, which counts those of all starts."
            )
        raise NotConverged(
            f"the ground state did not converge: after {state.iteration} iterations the residual is "
            f"{self.residual:.3g}, above {self.tolerance:.3g}. {advice} ground_state.tolerance."
        )
