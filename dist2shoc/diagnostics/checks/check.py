"""The interface of a run-time check."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from ...backends.stability_bounds import StabilityBounds
from ...physics.integrals import Sums
from ...physics.model import Model


class Check(ABC):
    """Watches a run for one kind of fault. It never changes the state. All ranks must call each method.

    `bounds` hold for the whole run, which lasts until the time `end`.
    """

    def __init__(self, model: Model, bounds: StabilityBounds, end: float) -> None:
        self._model = model
        self._bounds = bounds
        self._end = end
        self.is_active = True  # False once it has warned
        self.max_gap = math.inf  # the longest simulated time that it can wait to be called again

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
