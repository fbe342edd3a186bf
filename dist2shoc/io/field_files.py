"""The files of all of a run's reduced fields, which rank 0 writes on a thread."""

import collections
import functools
import hashlib
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..case.field_output import FieldOutput
from ..diagnostics.reduced_field import ReducedField, ReductionPlan
from ..errors import Dist2shocError
from ..formulas.formula import Formula
from ..physics.model import Model
from .background import Job, Worker
from .field_file import FieldDescription, FieldFile

MAX_QUEUED_BYTES = 1 << 27  # of rows that wait for the disk; with more, the run waits too
MAX_QUEUED_JOBS = 10_000
# New rows are published this often, so that a run can be watched; but never for more than a small share of the time.
PUBLISH_SECONDS, PUBLISH_SHARE = 5.0, 0.05


def stored_type(plan: ReductionPlan, settings: FieldOutput) -> np.dtype:
    """Return the type of the values in a reduced field's file."""
    real = np.dtype(np.float32 if (settings.precision or plan.domain.solver.precision) == "single" else np.float64)
    return np.result_type(real, np.complex64) if plan.is_complex else real


class OutputField(NamedTuple):
    """What computes a reduced field, and the description of its file."""

    field: ReducedField
    description: FieldDescription


def output_field(model: Model, name: str, settings: FieldOutput) -> OutputField:
    """Return one of a case's reduced fields. All ranks must call it."""
    plan = ReductionPlan.of_field(model.domain, model.output_formulas, name, settings)
    formula = model.output_formulas.read(settings.formula, settings.is_in_momentum_space)
    return OutputField(ReducedField(model, plan), _describe(plan, settings, formula))


def _describe(plan: ReductionPlan, settings: FieldOutput, formula: Formula) -> FieldDescription:
    """Return the description of the file for a reduced field, given its parsed formula."""
    dtype = stored_type(plan, settings)
    places: dict[str, Any] = {selection.axis.name: selection.coordinates() for selection in plan.selections}
    rules = [(selection.rule.kind, float(selection.rule.value)) for selection in plan.selections]
    operations = [(node.name, *node.keywords) if node.name else complex(node.value) for node in formula.tree.walk()]
    meaning = repr((settings.space, dtype.str, rules, operations))
    return FieldDescription(
        coordinates={name: place for name, place in places.items() if np.ndim(place)},
        cuts={name: place for name, place in places.items() if isinstance(place, float)},
        dtype=dtype,
        attributes={
            "formula": settings.formula,
            "space": settings.space,
            "integrated": " ".join(name for name, place in places.items() if place is None),
        },
        identity=hashlib.sha256(meaning.encode()).hexdigest(),
    )


class FieldFiles:
    """Queues the work on the files, in order. After an error nothing more is written, and check() raises it.

    `require_ownership` raises an error if the folder is no longer this job's.
    """

    def __init__(self, require_ownership: Callable[[], None]) -> None:
        self._require_ownership = require_ownership
        self._worker = Worker()
        self._files: dict[str, FieldFile] = {}
        self._queued: collections.deque[tuple[Future[Any], int]] = collections.deque()
        self._queued_bytes = 0
        self._error: Dist2shocError | None = None
        self._next_publication = 0.0

    def add(self, path: Path, description: FieldDescription, rows: int) -> None:
        """Take over a field's file, and keep its first `rows`."""
        self._files[path.stem] = FieldFile(path, description, rows)

    def _submit(self, job: Job, size: int = 0) -> Future[Any]:
        def unless_failed() -> None:
            try:
                if not self._error:
                    job()
            except Dist2shocError as error:
                self._error = error

        self._queued.append((future := self._worker.submit(unless_failed), size))
        self._queued_bytes += size
        while self._queued and (
            self._queued[0][0].done() or self._queued_bytes > MAX_QUEUED_BYTES or len(self._queued) > MAX_QUEUED_JOBS
        ):
            oldest, oldest_size = self._queued.popleft()
            self._queued_bytes -= oldest_size
            oldest.result()
        return future

    def append(self, name: str, step: int, now: float, pieces: Iterable[tuple[tuple[slice, ...], np.ndarray]]) -> None:
        """Add a row to a field's file. It takes all the pieces, whatever becomes of them."""
        file = self._files[name]
        self._submit(functools.partial(file.begin_row, step, now))
        for where, values in pieces:
            self._submit(functools.partial(file.write, where, values), values.nbytes)
        self._submit(file.end_row)
        self._submit(lambda: self._publish() if time.monotonic() > self._next_publication else None)

    def _publish(self) -> None:
        began = time.monotonic()
        for file in self._files.values():
            self._require_ownership()
            file.publish()
        self._next_publication = time.monotonic() + max(PUBLISH_SECONDS, (time.monotonic() - began) / PUBLISH_SHARE)

    def publish(self) -> Callable[[], None]:
        """Begin to put all rows so far on the disk. Return a function that waits for that, on any thread."""
        future = self._submit(self._publish)

        def wait() -> None:
            future.result()
            self.check()

        return wait

    def check(self) -> None:
        """Raise the error of any write that has failed."""
        if self._error:
            raise self._error

    def close(self) -> None:
        """Publish what can be, and delete the hidden copies."""
        self._submit(self._publish)
        for file in self._files.values():
            self._worker.submit(file.close).result()
        self._worker.close()
