"""The lists of checks, and the monitors that call them."""

import math
from collections.abc import Callable

from ...backends.reductions import OBSERVABLES, RESOLUTION
from ...backends.stability_bounds import StabilityBounds
from ...case.case import MEAN_FIELDS, Checks
from ...case.checks import WARNING_NAMES
from ...errors import InputError, suggestion
from ...physics.ground_state import GroundStateSearch
from ...physics.integrals import Sums
from ...physics.model import Model
from ...physics.noise_level import is_noisy
from .aliasing import AliasingCheck
from .box import BoxCheck
from .check import Check, GroundStateCheck
from .ground_state_box import GroundStateBoxCheck
from .mean_fields import MeanFieldCheck
from .norm import BlowUpCheck, NormDriftCheck, SingularGrowthCheck
from .number_range import RangeCheck
from .potential_sampling import GroundStatePotentialCheck, PotentialSamplingCheck
from .resolution import GridCheck, GroundStateGridCheck
from .saddle import SaddleCheck
from .symmetry import SymmetryCheck
from .variance import VarianceCheck

# In this order: the later ones may count on sums that are finite.
CHECKS: list[type[Check]] = [
    BlowUpCheck,
    VarianceCheck,
    SingularGrowthCheck,
    RangeCheck,
    NormDriftCheck,
    AliasingCheck,
    GridCheck,
    PotentialSamplingCheck,
    BoxCheck,
    MeanFieldCheck,
]
GROUND_STATE_CHECKS: list[type[GroundStateCheck]] = [
    GroundStateGridCheck,
    GroundStatePotentialCheck,
    GroundStateBoxCheck,
    SymmetryCheck,
    SaddleCheck,
]

# Steps between checks, the least in steps that cost as much as RK4's. One check costs under two of those.
MIN_CHECK_STEPS, MAX_CHECK_STEPS = 64, 500
MAX_CHECKS_IN_A_STEP = 64


def refuse_unknown_warnings(settings: Checks) -> None:
    """Raise an InputError if a name that is to be ignored is that of no warning."""
    names = [*WARNING_NAMES, *(kind.table for kind in MEAN_FIELDS)]
    names += [kind.name for kinds in (CHECKS, GROUND_STATE_CHECKS) for kind in kinds if kind.name]
    for name in settings.ignore:
        if name not in names:
            raise InputError(f"no warning is named {name!r}. {suggestion(name, dict.fromkeys(names))}", "checks.ignore")


class Monitor:
    """Measures the state and runs the checks on it, once for each state. All ranks must call each method.

    `step_cost` gives that of the present time step, against RK4's.
    """

    def __init__(self, model: Model, bounds: StabilityBounds, end: float, step_cost: Callable[[], float]) -> None:
        self._model = model
        self._checks = [check for kind in CHECKS for check in kind.for_run(model, bounds, end)]
        self._end = end
        self._step_cost = step_cost
        self._checked_step = -1
        self._checked_edits = -1
        self._checked_time = math.nan
        self._sums = Sums([])

    @property
    def next_check(self) -> int:
        """The step number at which the state must be checked again."""
        gap = min(check.max_gap for check in self._checks if self._is_wanted(check))
        steps = max(gap / self._model.dt, MIN_CHECK_STEPS / self._step_cost())
        return int(min(self._checked_step + min(steps, MAX_CHECK_STEPS), self.deadline_step))

    @property
    def deadline(self) -> float:
        """The time by which the state must be checked again, whatever that costs. It may lie within a step."""
        gap = min(check.hard_max_gap for check in self._checks if self._is_wanted(check))
        return self._checked_time + max(gap, self._model.dt / MAX_CHECKS_IN_A_STEP)

    @property
    def deadline_step(self) -> float:
        """The number of the last step before the deadline, but at least the one after the last check."""
        steps = (self.deadline - self._model.interval.time_at(self._checked_step)) / self._model.dt
        return self._checked_step + max(steps // 1, 1) if steps < math.inf else math.inf

    def checked_sums(self) -> Sums:
        """Return the present state's totals, once the checks have seen them."""
        model = self._model
        if (self._checked_step, self._checked_edits, self._checked_time) == (model.step, model.edits, model.time):
            return self._sums
        self._sums = model.measure([OBSERVABLES, RESOLUTION])
        if self._checked_edits != model.edits and is_noisy(model, self._sums, self._end, model.check_tolerance):
            self._checks = [check for check in self._checks if not check.mistakes_noise]
        for check in self._checks:
            if self._checked_edits != model.edits:
                check.restart(self._sums)
            if self._is_wanted(check):
                model.warn(check.name, check.check(self._sums))
        self._checked_step, self._checked_edits, self._checked_time = model.step, model.edits, model.time
        return self._sums

    def _is_wanted(self, check: Check) -> bool:
        return check.is_active and self._model.warnings.wants(check.name)


class GroundStateMonitor:
    """Runs the checks of a ground state. All ranks must call each method."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._checks = [kind(model) for kind in GROUND_STATE_CHECKS]

    def note_guess(self) -> None:
        """Show the checks psi as it is before the search."""
        for check in self._checks:
            check.note_guess()

    def check(self, search: GroundStateSearch) -> None:
        """Warn of any fault in the converged state."""
        sums = search.sums
        for check in self._checks:
            if self._model.warnings.wants(check.name):
                self._model.warn(check.name, check.check(search, sums))
