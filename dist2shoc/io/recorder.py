"""Writes a run's results to its folder, and decides what becomes of those already there."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ..case.case import Case
from ..case.section import FileInput
from ..errors import Dist2shocError, InputError
from ..physics.ground_state import GroundStateSearch
from ..physics.model import Model
from ..warning_log import RunWarning, log
from . import disk
from .archive import Archive, Restored
from .field_file import FieldDescription, times_to_keep
from .field_files import FieldFiles
from .field_rows import Pieces
from .run_folder import RunFolder, holds_results_error
from .sharing import require_shared
from .state_saver import StateSaver
from .table import Row, Table, csv_text
from .warning_files import write_warnings

FAILURE_PATIENCE_SECONDS = 10.0  # for the other ranks to fail too, so that together they can complete a write

PutInPlace = Callable[[Path, Path], None]  # moves a complete file from its temporary name to its own


class Recorder:
    """Owns a run's folder. Old results are touched only when the first new one is ready to be written.

    `on_checkpoint` is told each complete checkpoint's step, and the seconds that it took. All ranks must call each
    method.
    """

    def __init__(
        self, model: Model, archive: Archive, case: Case, path: Path, on_checkpoint: Callable[[int, float], None]
    ) -> None:
        self.folder = RunFolder(path)
        self.checkpoint_step = -1  # of the folder's checkpoint, if it is known to hold this run's state
        self.has_table = False
        self._model = model
        self._on_root = model.world.on_root
        self._archive = archive
        self.saver = StateSaver(model, archive)
        self._field_files = FieldFiles(self.folder.require_ownership)
        self._case = case
        self._on_checkpoint = on_checkpoint
        self._is_claimed = False
        self._was_empty = False
        # What is done to the old results before the first write.
        self._table: Table | None = None
        self._must_clear = False
        self._damaged: list[Path] = []
        self._kept_through: tuple[int, float] | None = None  # the step and time of the last row
        self._new_fields: list[tuple[Path, FieldDescription, int]] = []  # with the rows that each keeps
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
            raise holds_results_error(folder.path)
        self.claim()
        if overwrite:
            self._on_root(functools.partial(refuse_to_delete_inputs, self._case, folder))
            self._must_clear = True
            return None
        if self._on_root(folder.ensemble.exists):
            raise InputError(f"cannot resume: {folder.path} holds an ensemble, and the case has no [ensemble]")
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

    def begin_field(self, name: str, description: FieldDescription) -> float:
        """Take over a reduced field's file, and return the time of the last row that is kept in it, or -inf."""
        path = self.folder.field_path(name)

        def begin() -> float:
            times = times_to_keep(path, description, self._kept_through[1] if self._kept_through else None)
            self._new_fields.append((path, description, len(times)))
            return times[-1] if len(times) else -math.inf

        return self._on_root(begin)

    def write_field(self, name: str, pieces: Pieces) -> None:
        """Append a row for the present state to a reduced field's file. Only rank 0 gets any pieces."""
        self._on_root(lambda: bool(self._prepare_folder()))
        if self._model.world.is_root:
            self._field_files.append(name, self._model.step, self._model.time, pieces)
        else:
            collections.deque(pieces, maxlen=0)

    def has_snapshot(self) -> bool:
        """Return whether the folder holds a snapshot of the present step."""
        return self._on_root(self.folder.snapshot_path(self._model.step).exists)

    def write_snapshot(self) -> None:
        """Write the present state as a snapshot."""
        path = self.folder.snapshot_path(self._model.step, self._model.step_fraction)
        self.saver.save(path, self._after_earlier_rows(path, disk.rename))

    def write_checkpoint(self, search: GroundStateSearch | None = None) -> None:
        """Write the present state, or that of an unfinished search, as the checkpoint. The one before is kept."""
        path, step = self.folder.checkpoint, self._model.step
        put_in_place = self._after_earlier_rows(path, self.folder.rotate_checkpoints)
        self.saver.save(path, put_in_place, functools.partial(self._on_checkpoint, step), search)
        self.checkpoint_step = -1 if search else step

    def _after_earlier_rows(self, path: Path, put_in_place: PutInPlace) -> PutInPlace:
        """Prepare to write a state to `path`. Return what puts it in place, once all rows so far are on the disk."""
        waits: list[Callable[[], None]] = []

        def prepare() -> None:
            table = self._prepare_folder()
            _make_parent(path)
            waits.append(self._field_files.publish())
            if table.last_step >= 0:
                waits.append(table.flush)

        def wait_and_put_in_place(partial: Path, target: Path) -> None:
            for wait in waits:
                wait()
            put_in_place(partial, target)

        self._on_root(prepare)
        return wait_and_put_in_place

    def finish_writes(self) -> None:
        """Wait until all that was asked for is on the disk, and raise the error of any write that failed."""
        self.saver.background.advance(waits=True)
        self._on_root(lambda: self._field_files.publish()())

    def salvage_writes(self) -> None:
        """After a run has failed, complete the writes of earlier states, if all ranks are here to do it."""
        background = self.saver.background
        if background.is_busy and self._model.world.all_failed(FAILURE_PATIENCE_SECONDS):
            try:
                background.advance(waits=True)
            except Dist2shocError as error:  # the run's own error comes first
                log.error(str(error))

    def close(self) -> None:
        """Save any warnings since the last write, even if the run failed, and unlock the folder."""
        if self._table:
            with contextlib.suppress(InputError):  # the run's own error says more
                self._prepare_folder()
        self.saver.background.close()
        self._field_files.close()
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
            for field in self._new_fields:
                self._field_files.add(*field)
        self._field_files.check()
        if self._saved_warnings != self._model.warnings.given:
            self._saved_warnings = list(self._model.warnings.given)
            write_warnings(self.folder.warnings, self._saved_warnings)
        return self._table


def refuse_to_delete_inputs(case: Case, folder: RunFolder) -> None:
    """Raise an InputError if the case reads one of the folder's result files."""
    results = {path.resolve() for path in folder.result_files()}
    for key, value in case.settings():
        for item in case.equation.per_component(value):
            if isinstance(item, FileInput) and item.file.resolve() in results:
                raise InputError(
                    f"--overwrite would delete {item.file}, which this case reads. Use another --out.", key
                )


def _make_parent(path: Path) -> None:
    with disk.writing(path.parent):
        path.parent.mkdir(exist_ok=True)
