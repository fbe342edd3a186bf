"""Saves a run's states: from a copy of psi while the steps go on, or else at once."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..backends.layout import Field
from ..parallel.resources import has_spare_memory
from ..parallel.world import allows_threads
from ..physics.ground_state import GroundStateSearch
from ..physics.model import Model
from .archive import Archive
from .background import BackgroundWrites, write_now
from .state_writer import state_write


class StateSaver:
    """Writes state files in the order in which they are asked for. All ranks must call each method."""

    def __init__(self, model: Model, archive: Archive) -> None:
        self.background = BackgroundWrites(model.world)
        self.has_steps_to_overlap = False  # whether time steps will follow the next write
        self._model = model
        self._archive = archive
        self._copy: Field | None = None
        self._copied_state: object = None

    def save(
        self,
        path: Path,
        put_in_place: Callable[[Path, Path], None],
        on_completion: Callable[[float], None] = lambda seconds: None,
        search: GroundStateSearch | None = None,
    ) -> None:
        """Begin to write the present state, or write it whole. `on_completion` is told how many seconds it took."""
        world = self._model.world
        if self.has_steps_to_overlap and not search and self._copy_psi():
            contents = self._archive.contents(psi_on_host=self._copy)
            self.background.add(state_write(world, path, contents, put_in_place, is_in_background=True), on_completion)
            return
        self.background.advance(waits=True)
        began = time.monotonic()
        write_now(world, state_write(world, path, self._archive.contents(search), put_in_place))
        on_completion(time.monotonic() - began)

    def _copy_psi(self) -> bool:
        """Bring the copy of psi up to date, and return True; or return False if any rank cannot write from one."""
        model, psi = self._model, self._model.workspace.psi
        if not self._copy and has_spare_memory(model.world, psi.memory.nbytes):
            with contextlib.suppress(MemoryError):
                self._copy = Field(np.empty(psi.memory.shape, psi.memory.dtype), psi.layout)
            if model.world.maximum(not (self._copy and allows_threads()))[0]:
                self._copy = None
        if self._copy and self._copied_state != (state := (model.step, model.time, model.edits)):
            self.background.advance(waits=True)  # which may still be reading the copy
            model.backend.copy_to_host(self._copy.memory, psi)
            self._copied_state = state
        return self._copy is not None
