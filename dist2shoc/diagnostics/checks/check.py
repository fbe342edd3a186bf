"""The interfaces of the checks: of a run, and of a ground state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ...backends.stability_bounds import StabilityBounds
from ...physics.ground_state import GroundStateSearch
from ...physics.integrals import Sums
from ...physics.model import Model


class Check(ABC):
    """Watches a run for one kind of fault. It never changes the state. All ranks must call each method.

    `bounds` hold for the whole run, which lasts until the time `end`. What must outlast the run, to a resumed or a
    continued one, goes into the model's `check_memory`, as values that JSON can hold.
    """

    name = "check"  # of its warning; a check is not called if that is ignored, or has been given
    mistakes_noise = False  # for a fault; if so, it is not called where noise is a part of the physics

    def __init__(self, model: Model, bounds: StabilityBounds, end: float) -> None:
        self._model = model
        self._bounds = bounds
        self._end = end
        self.is_active = True  # False if it has nothing to watch
        self.max_gap = math.inf  # the longest simulated time that it can wait to be called again
        self.hard_max_gap = math.inf  # likewise, but kept even if that takes more checks than a run can afford

    @classmethod
    def for_run(cls, model: Model, bounds: StabilityBounds, end: float) -> Sequence["Check"]:
        """Return the instances of this check that a run needs, which may be none or several."""
        return [cls(model, bounds, end)]

    def restart(self, sums: Sums) -> None:  # noqa: B027
        """Take the present state as the reference. It is called at a run's start, and whenever psi has been set."""

    @abstractmethod
    def check(self, sums: Sums) -> str:
        """Return a warning about the present state, or "". Raise an error to stop the run.

        `sums` holds its OBSERVABLES and RESOLUTION totals. They are the same on every rank, so all ranks agree.
        """


class GroundStateCheck(ABC):
    """Looks for one kind of fault in a ground state, before any imprint. All ranks must call each method."""

    name: ClassVar[str]  # of its warning

    def __init__(self, model: Model) -> None:
        self._model = model

    def note_guess(self) -> None:  # noqa: B027
        """Look at psi before the search. A resumed search skips this, so the findings go into `check_memory`."""

    @abstractmethod
    def check(self, search: GroundStateSearch, sums: Sums) -> str:
        """Return a warning about the converged state, or "". `sums` are those of the equation that was minimised."""
