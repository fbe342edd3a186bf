"""Writes a run's results to its folder, and decides what becomes of those already there."""

import contextlib
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ..case.case import Case
from ..case.section import FileInput
from ..errors import InputError
from ..physics.ground_state import GroundStateSearch
from ..physics.model import Model
from ..warning_log import RunWarning
from . import disk
from .archive import Archive, Restored
from .run_folder import RunFolder
from .sharing import require_shared
from .table import Row, Table, csv_text
from .warning_files import write_warnings


class Recorder:
    """Owns a run's folder. Old results are touched only when the first new one is ready to be written.

    `on_checkpoint` is told how many seconds each checkpoint took. All ranks must call each method.
    """

    def __init__(
        self, model: Model, archive: Archive, case: Case, path: Path, on_checkpoint: Callable[[float], None]
    ) -> None:
        self.folder = RunFolder(path)
        self.checkpoint_step = -1  # of the folder's checkpoint, if it is known to hold this run's state
        self.has_table = False
        self._model = model
        self._on_root = model.world.on_root
        self._archive = archive
        self._case = case
        self._on_checkpoint = on_checkpoint
        self._is_claimed = False
        self._was_empty = False
        # What is done to the old results before the first write.
        self._table: Table | None = None
        self._must_clear = False
        self._damaged: list[Path] = []
        self._kept_through: tuple[int, float] | None = None  # the step and time of the last row
        self._saved_warnings: list[RunWarning] | None = None

    def inspect(self, resume: bool, overwrite: bool, continues: bool) -> Restored | None:
        """Decide what becomes of the results already in the folder, and restore the model from them if it resumes.

        `continues` says that this model wrote them itself, in an earlier run.
        """
        folder = self.folder
        self._was_empty = not self._on_root(folder.result_files)
        if self._was_empty:
            return None
        if not (resume or overwrite or continues):
            raise InputError(f"{folder.path} already holds results. Use --resume, --overwrite or another --out.")
        self.claim()
        if overwrite:
            self._on_root(self._refuse_to_delete_inputs)
            self._must_clear = True
            return None
        restored = None if continues else self._archive.restore(folder)
        if restored:
            self._damaged = restored.damaged
            if restored.path == folder.checkpoint and not restored.search:
                self.checkpoint_step = self._model.step
        if continues or restored:
            self._kept_through = self._model.step, self._model.time
        return restored

    def claim(self) -> None:
        """Lock the folder against other jobs, and check that all ranks see it."""
        if self._is_claimed:
            return
        self._on_root(self.folder.claim)
        require_shared(self._model.world, self.folder.path)
        self._is_claimed = True
        if self._was_empty and self._on_root(self.folder.result_files):
            raise InputError(f"another job wrote to {self.folder.path} while this one was starting")

    def begin_table(self, columns: list[str]) -> int:
        """Give observables.csv these columns, and return the step of the last row that it already has, or -1."""

        def begin() -> int:
            table = self._prepare_folder()
            table.rewrite_once(columns)
            return table.last_step

        last_step = self._on_root(begin)
        self.has_table = True
        return last_step

    def write_row(self, row: Row) -> None:
        """Append a row to observables.csv."""
        self._on_root(lambda: self._prepare_folder().append(row))

    def write_spectrum(self, columns: Mapping[str, np.ndarray]) -> None:
        """Write the present step's spectrum, from its columns."""
        model = self._model
        path = self.folder.spectrum_path(model.step, model.step_fraction)

        def write() -> None:
            self._prepare_folder()
            _make_parent(path)
            disk.replace_text(path, csv_text({"step": model.step, "time": model.time, **columns}))

        self._on_root(write)

    def has_snapshot(self) -> bool:
        """Return whether the folder holds a snapshot of the present step."""
        return self._on_root(self.folder.snapshot_path(self._model.step).exists)

    def write_snapshot(self) -> None:
        """Write the present state as a snapshot, once all rows before it are on disk."""
        path = self.folder.snapshot_path(self._model.step, self._model.step_fraction)

        def prepare() -> None:
            self._prepare_folder().flush()
            _make_parent(path)

        self._on_root(prepare)
        self._archive.save(path)

    def write_checkpoint(self, search: GroundStateSearch | None = None) -> None:
        """Write the present state, or that of an unfinished search, as the checkpoint. The one before is kept."""
        began = time.monotonic()

        def prepare() -> None:
            table = self._prepare_folder()
            if table.last_step >= 0:
                table.flush()

        self._on_root(prepare)
        self._archive.save(self.folder.checkpoint, self.folder.rotate_checkpoints, search)
        self.checkpoint_step = -1 if search else self._model.step
        self._on_checkpoint(time.monotonic() - began)

    def close(self) -> None:
        """Save any warnings since the last write, even if the run failed, and unlock the folder."""
        if self._table:
            with contextlib.suppress(InputError):  # the run's own error says more
                self._prepare_folder()
        self.folder.release()

    def _prepare_folder(self) -> Table:
        """On rank 0, before any write: deal with the old results if that is still to do, and return the table."""
        self.folder.require_ownership()
        if self._table is None:
            if self._must_clear:
                self.folder.clear()
            for path in self._damaged:
                self.folder.mark_damaged(path)
            self._table = Table(self.folder.table, self._kept_through)
            self.folder.discard_after(self._kept_through[0] if self._kept_through else -1)
        if self._saved_warnings != self._model.warnings.given:
            self._saved_warnings = list(self._model.warnings.given)
            write_warnings(self.folder.warnings, self._saved_warnings)
        return self._table

    def _refuse_to_delete_inputs(self) -> None:
        results = {path.resolve() for path in self.folder.result_files()}
        for key, value in self._case.settings():
            for item in self._case.equation.per_component(value):
                if isinstance(item, FileInput) and item.file.resolve() in results:
                    raise InputError(
                        f"--overwrite would delete {item.file}, which this case reads. Use another --out.", key
                    )


def _make_parent(path: Path) -> None:
    with disk.writing(path.parent):
        path.parent.mkdir(exist_ok=True)
