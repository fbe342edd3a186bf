"""What a run writes to its folder, and what becomes of the results already there."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ..case.case import Case
from ..case.section import FileInput
from ..errors import InputError
from ..physics.ground_state import Relaxation
from ..physics.model import System
from . import disk
from .archive import Archive, Restored
from .run_folder import RunFolder
from .sharing import require_shared
from .table import Row, Table, csv_text


class Recorder:
    """Collective throughout. Old results are touched only when the first new one is ready to be written."""

    def __init__(self, system: System, case: Case, path: Path, checkpointed: Callable[[float], None]) -> None:
        """`checkpointed` is told how many seconds each checkpoint took."""
        self._system = system
        self._on_root = system.world.on_root
        self._case = case
        self._checkpointed = checkpointed
        self.folder = RunFolder(path)
        self._archive = Archive(system, case)
        self._table: Table | None = None
        self._to_clear = self._found_empty = self._is_claimed = False
        self._damaged: list[Path] = []
        self._keep_through = -1
        self.checkpoint_step = -1
        self.has_table = False

    def inspect(self, resume: bool, overwrite: bool, continues: bool) -> Restored | None:
        """Decides what becomes of results already there. `continues` says that this system wrote them."""
        folder = self.folder
        self._found_empty = not self._on_root(folder.results)
        if self._found_empty:
            return None
        if not (resume or overwrite or continues):
            raise InputError(f"{folder.path} already holds results. Use --resume, --overwrite or another --out.")
        self.claim()
        if overwrite:
            self._on_root(self._protect_inputs)
            self._to_clear = True
            return None
        restored = None if continues else self._archive.restore(folder)
        if restored:
            self._damaged = restored.damaged
            if restored.path == folder.checkpoint and not restored.descent:
                self.checkpoint_step = self._system.step
        if continues or restored:
            self._keep_through = self._system.step
        return restored

    def _protect_inputs(self) -> None:
        doomed = {path.resolve() for path in self.folder.results()}
        for key, value in self._case.settings():
            for item in self._case.equation.per_component(value):
                if isinstance(item, FileInput) and item.file.resolve() in doomed:
                    raise InputError(
                        f"--overwrite would delete {item.file}, which this case reads. Use another --out.", key
                    )

    def claim(self) -> None:
        if self._is_claimed:
            return
        self._on_root(self.folder.claim)
        require_shared(self._system.world, self.folder.path)
        self._is_claimed = True
        if self._found_empty and self._on_root(self.folder.results):
            raise InputError(f"another job wrote to {self.folder.path} while this one was starting")
        self._found_empty = False

    def _ready(self) -> Table:
        """On rank 0, before any write."""
        self.folder.require_ownership()
        if self._table is None:
            if self._to_clear:
                self.folder.clear()
            for path in self._damaged:
                self.folder.set_aside(path)
            self._table = Table(self.folder.table, self._keep_through)
        return self._table

    def begin_table(self, columns: list[str]) -> int:
        """Returns the step of the last row that is already there, or -1."""

        def begin() -> int:
            self._ready().settle(columns)
            return self._ready().last_step

        last_step = self._on_root(begin)
        self.has_table = True
        return last_step

    def observe(self, row: Row) -> None:
        self._on_root(lambda: self._ready().append(row))

    def snapshot(self) -> None:
        path = self.folder.snapshot(self._system.step)

        def prepare() -> None:
            self._ready().flush()
            with disk.writing(path.parent):
                path.parent.mkdir(exist_ok=True)

        self._on_root(prepare)
        self._archive.save(path)

    def spectrum(self, columns: Mapping[str, np.ndarray]) -> None:
        path, when = self.folder.spectrum(self._system.step), {"step": self._system.step, "time": self._system.time}

        def write() -> None:
            self._ready()
            with disk.writing(path.parent):
                path.parent.mkdir(exist_ok=True)
            disk.replace_text(path, csv_text({**when, **columns}))

        self._on_root(write)

    def has_snapshot(self) -> bool:
        return self._on_root(self.folder.snapshot(self._system.step).exists)

    def checkpoint(self, relaxation: Relaxation | None = None) -> None:
        began = time.monotonic()

        def prepare() -> None:
            table = self._ready()
            if table.last_step >= 0:
                table.flush()

        self._on_root(prepare)
        self._archive.save(self.folder.checkpoint, self.folder.rotate_in, relaxation)
        self.checkpoint_step = -1 if relaxation else self._system.step
        self._checkpointed(time.monotonic() - began)
