"""What a run writes and calls as it goes, each on its own schedule. None of it changes the time steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..case.case import Output
from ..diagnostics.diagnostic import Row
from ..physics.clock import ConstantStepInterval
from ..physics.model import Model
from .field_files import OutputField
from .field_rows import FieldSink
from .recorder import Recorder
from .schedule import Schedule
from .table import SAME_TIME

Spectrum = dict[str, np.ndarray]  # by column
Callback = tuple[float | None, Callable[[], object]]  # its period and its function; with no period, at each observation


@dataclass(frozen=True)
class RunPosition:
    """Where a run stands, as far as a writer needs to know."""

    interval: ConstantStepInterval
    step: float  # fractional, for an output within a step
    is_first: bool = False  # of this run, which may continue another
    is_last: bool = False
    wants_checkpoint: bool = False

    def is_on(self, schedule: Schedule) -> bool:
        """Return whether the schedule has an output at this step."""
        return schedule.is_due(self.interval, self.step)


class Writer(Protocol):
    """One kind of output. All ranks must call each method."""

    @property
    def schedule(self) -> Schedule:
        """The steps at which the run must pause for it."""

    def is_due(self, now: RunPosition) -> bool:
        """Return whether it has something to write at this step."""

    def write(self) -> None:
        """Write its output for the present state."""


class Observations:
    """Adds rows of observables to the history, and to the folder's table if there is one."""

    def __init__(
        self, schedule: Schedule, observe: Callable[[], Row], history: list[Row], recorder: Recorder | None
    ) -> None:
        self.schedule = schedule
        self.last_step = -1  # of the last row written
        self._observe = observe
        self._history = history
        self._recorder = recorder
        # Made before the folder is touched, so that a bad output.exact loses nothing.
        self._first_row: Row | None = observe()
        if recorder:
            recorder.claim()
            self.last_step = recorder.begin_table(list(self._first_row))

    def has_row_at(self, now: RunPosition) -> bool:
        """Return whether the table should have a row for this step."""
        return now.is_last or now.is_on(self.schedule) or (now.is_first and self.last_step < 0)

    def is_due(self, now: RunPosition) -> bool:
        if not now.is_first:
            self._first_row = None
        return self.has_row_at(now) and now.step > self.last_step

    def write(self) -> None:
        row = self._first_row or self._observe()
        self.last_step = int(row["step"])
        if not self._history or self._history[-1]["time"] != row["time"]:
            self._history.append(row)
        if self._recorder:
            self._recorder.write_row(row)


@dataclass(frozen=True)
class CallbackCalls:
    """Calls a script's function, on its own schedule or else with each observation."""

    schedule: Schedule
    function: Callable[[], object]
    observations: Observations

    def is_due(self, now: RunPosition) -> bool:
        # A continued run's first step has had its callbacks, and they may have changed the state.
        if now.is_first and (now.step or self.observations.last_step >= 0):
            return False
        return now.is_on(self.schedule) if self.schedule.period else self.observations.has_row_at(now)

    def write(self) -> None:
        self.function()


class FieldRows:
    """Writes the rows of a reduced field: on its own schedule, or else with each observation."""

    def __init__(
        self, schedule: Schedule, model: Model, name: str, field: OutputField, has_own_period: bool, sink: FieldSink
    ) -> None:
        self.schedule = schedule
        self._has_own_period = has_own_period
        self._name = name
        self._sink = sink
        self._field = field.field
        self._dtype = field.description.dtype
        self._kept_until = sink.begin_field(name, field.description)
        self._model = model

    def is_due(self, now: RunPosition) -> bool:
        if now.is_first and math.isclose(self._kept_until, self._model.time, rel_tol=SAME_TIME):
            return False
        is_an_end = now.is_last or (now.is_first and self._kept_until == -math.inf)
        return now.is_on(self.schedule) or (is_an_end and not self._has_own_period)

    def write(self) -> None:
        peaks = [0.0]

        def in_stored_precision() -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
            for where, values in self._field.pieces():
                peaks.append(np.max(abs(values), initial=0, where=np.isfinite(values)))
                with np.errstate(over="ignore"):
                    stored = values.astype(self._dtype)
                yield where, stored

        self._sink.write_field(self._name, in_stored_precision())
        limits, (peak,) = np.finfo(self._dtype), self._model.world.maximum(max(peaks))
        if peak and not float(limits.tiny / limits.eps) < peak < float(limits.max):
            self._model.warn(
                "output", f'{self._field.plan.key} is out of its precision\'s range; set precision = "double".'
            )


@dataclass(frozen=True)
class Snapshots:
    """Writes psi to a new file each time."""

    schedule: Schedule
    recorder: Recorder

    def is_due(self, now: RunPosition) -> bool:
        return now.is_on(self.schedule) and not (now.is_first and self.recorder.has_snapshot())

    def write(self) -> None:
        self.recorder.write_snapshot()


@dataclass(frozen=True)
class SpectrumFiles:
    """Writes the spectra to a new file each time."""

    schedule: Schedule
    take_spectrum: Callable[[], Spectrum]
    recorder: Recorder

    def is_due(self, now: RunPosition) -> bool:
        return now.is_on(self.schedule)

    def write(self) -> None:
        self.recorder.write_spectrum(self.take_spectrum())


@dataclass(frozen=True)
class Checkpoints:
    """Replaces the checkpoint: on its schedule, when the wall clock asks, and at the end."""

    schedule: Schedule
    recorder: Recorder

    def is_due(self, now: RunPosition) -> bool:
        is_wanted = now.wants_checkpoint or now.is_last or (now.is_on(self.schedule) and not now.is_first)
        return is_wanted and self.recorder.checkpoint_step != now.step

    def write(self) -> None:
        self.recorder.write_checkpoint()


def writers_for(
    output: Output,
    schedule_for: Callable[[float | None], Schedule],
    observe: Callable[[], Row],
    take_spectrum: Callable[[], Spectrum] | None,
    history: list[Row],
    callbacks: Sequence[Callback],
    recorder: Recorder | None,
    fields: Sequence[Writer],
) -> list[Writer]:
    """Return all writers but that of checkpoints, in an order that puts all that precedes a snapshot on disk first."""
    observations = Observations(schedule_for(output.observe_every), observe, history, recorder)
    writers: list[Writer] = [observations]
    writers += [CallbackCalls(schedule_for(period), function, observations) for period, function in callbacks]
    writers += fields
    if recorder and take_spectrum:
        writers.append(SpectrumFiles(schedule_for(output.spectrum_every), take_spectrum, recorder))
    if recorder:
        writers.append(Snapshots(schedule_for(output.snapshot_every), recorder))
    return writers
