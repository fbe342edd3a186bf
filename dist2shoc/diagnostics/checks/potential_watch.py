"""Notices when a script changes an array that V has already been read from."""

from collections.abc import Callable

from ...physics.model import Model

_WARNING = (
    "the array that was given as V, or one that its callable reads, has changed, but V is read only once and the run "
    "goes on with the old values. Call Simulation.refresh_potential() after each change, or give V as a function of t."
)


class PotentialWatch:
    """Compares V with its source whenever a script may have changed that. All ranks must call each method."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._calls = 0
        self._has_unseen_call = False

    def look(self) -> None:
        """Warn if the source has changed."""
        self._has_unseen_call = False
        if self._model.warnings.wants("potential") and self._model.has_stale_potential():
            self._model.warn("potential", f"by t = {self._model.time:.6g} {_WARNING}")

    def after(self, callback: Callable[[], object]) -> Callable[[], None]:
        """Return a function that calls the callback, and looks after the 1st, 2nd, 4th, 8th call and so on."""

        def call() -> None:
            callback()
            self._calls += 1
            self._has_unseen_call = True
            if self._calls.bit_count() == 1:  # a look costs several steps
                self.look()

        return call

    def finish(self) -> None:
        """Look once more, if a callback has been called since the last time."""
        if self._has_unseen_call:
            self.look()
