"""The list of run-time checks, and the monitor that calls them at intervals."""

import math

from ...backends.reductions import OBSERVABLES, RESOLUTION
from ...backends.stability_bounds import StabilityBounds
from ...physics.integrals import Sums
from ...physics.model import Model
from .check import Check
from .mean_fields import MeanFieldCheck
from .norm import BlowUpCheck, NormDriftCheck
from .number_range import RangeCheck
from .resolution import HighestModesCheck, TruncationErrorCheck
from .walls import WallCheck

# In this order: the later ones may count on sums that are finite.
CHECKS: list[type[Check]] = [
    BlowUpCheck,
    RangeCheck,
    NormDriftCheck,
    TruncationErrorCheck,
    HighestModesCheck,
    WallCheck,
    MeanFieldCheck,
]

# Steps between checks. One costs about as much as a step.
MIN_CHECK_STEPS, MAX_CHECK_STEPS = 32, 500


class Monitor:
    """Measures the state and runs the checks on it, once for each state. All ranks must call each method."""

    def __init__(self, model: Model, bounds: StabilityBounds, end: float) -> None:
        self._model = model
        self._checks = [check for kind in CHECKS for check in kind.for_run(model, bounds, end)]
        self._checked_step = -1
        self._checked_edits = -1
        self._checked_time = math.nan
        self._sums = Sums([])

    @property
    def next_check(self) -> int:
        """The step number at which the state must be checked again."""
        gap = min(check.max_gap for check in self._checks if check.is_active)
        return self._checked_step + int(min(max(gap / self._model.dt, MIN_CHECK_STEPS), MAX_CHECK_STEPS))

    def checked_sums(self) -> Sums:
        """Return the present state's totals, once the checks have seen them."""
        model = self._model
        if (self._checked_step, self._checked_edits, self._checked_time) == (model.step, model.edits, model.time):
            return self._sums
        self._sums = model.measure([OBSERVABLES, RESOLUTION])
        if self._checked_edits != model.edits:
            for check in self._checks:
                check.restart(self._sums)
        for check in self._checks:
            if check.is_active and (warning := check.check(self._sums)):
                check.is_active = False
                model.warn(warning)
        self._checked_step, self._checked_edits, self._checked_time = model.step, model.edits, model.time
        return self._sums
