"""What a run does as it goes, each on its own schedule. How steps are batched between them changes nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..case.case import Output
from ..timestepping.intervals import ConstantStepInterval, Schedule
from .recorder import Recorder

Row = dict[str, float]
Columns = dict[str, np.ndarray]
Callback = tuple[float | None, Callable[[], object]]  # with no interval, at each observation


@dataclass(frozen=True)
class Moment:
    leg: ConstantStepInterval
    step: int
    is_first: bool  # of this run, which may continue another
    is_last: bool
    wants_checkpoint: bool


class Writer(Protocol):
    """Collective."""

    @property
    def schedule(self) -> Schedule: ...
    def is_due(self, now: Moment) -> bool: ...
    def write(self) -> None: ...


class Observations:
    """Rows for the history, and for the folder's table."""

    def __init__(
        self, schedule: Schedule, observe: Callable[[], Row], history: list[Row], recorder: Recorder | None
    ) -> None:
        self.schedule, self._observe, self._history, self._recorder = schedule, observe, history, recorder
        # Made before the folder is touched, so that a bad `exact` loses nothing.
        self._first_row: Row | None = observe()
        self.last_step = -1
        if recorder:
            recorder.claim()
            self.last_step = recorder.begin_table(list(self._first_row))

    def observes(self, now: Moment) -> bool:
        return now.is_last or self.schedule.is_due(now.leg, now.step) or (now.is_first and self.last_step < 0)

    def is_due(self, now: Moment) -> bool:
        if not now.is_first:
            self._first_row = None
        return self.observes(now) and now.step > self.last_step

    def write(self) -> None:
        row = self._first_row or self._observe()
        self.last_step = int(row["step"])
        if not self._history or self._history[-1]["step"] != row["step"]:
            self._history.append(row)
        if self._recorder:
            self._recorder.observe(row)


@dataclass(frozen=True)
class Calls:
    schedule: Schedule
    call: Callable[[], object]
    observations: Observations

    def is_due(self, now: Moment) -> bool:
        # A continued run's first step has had its callbacks, and they may have changed the state.
        if now.is_first and (now.step or self.observations.last_step >= 0):
            return False
        return self.schedule.is_due(now.leg, now.step) if self.schedule.interval else self.observations.observes(now)

    def write(self) -> None:
        self.call()


@dataclass(frozen=True)
class Snapshots:
    schedule: Schedule
    recorder: Recorder

    def is_due(self, now: Moment) -> bool:
        return self.schedule.is_due(now.leg, now.step) and not (now.is_first and self.recorder.has_snapshot())

    def write(self) -> None:
        self.recorder.snapshot()


@dataclass(frozen=True)
class SpectrumFiles:
    schedule: Schedule
    take: Callable[[], Columns]
    recorder: Recorder

    def is_due(self, now: Moment) -> bool:
        return self.schedule.is_due(now.leg, now.step)

    def write(self) -> None:
        self.recorder.spectrum(self.take())


@dataclass(frozen=True)
class Checkpoints:
    schedule: Schedule
    recorder: Recorder

    def is_due(self, now: Moment) -> bool:
        wanted = now.wants_checkpoint or now.is_last or (self.schedule.is_due(now.leg, now.step) and not now.is_first)
        return wanted and self.recorder.checkpoint_step != now.step

    def write(self) -> None:
        self.recorder.checkpoint()


def writers_for(
    output: Output,
    start: float,
    observe: Callable[[], Row],
    take_spectrum: Callable[[], Columns] | None,
    history: list[Row],
    callbacks: Sequence[Callback],
    recorder: Recorder | None,
) -> list[Writer]:
    """Row and spectrum, then snapshot, then checkpoint: all that precedes a saved state is on disk before it."""
    observations = Observations(Schedule(output.observe_every, start), observe, history, recorder)
    writers: list[Writer] = [observations]
    writers += [Calls(Schedule(interval, start), call, observations) for interval, call in callbacks]
    if recorder and take_spectrum:
        writers.append(SpectrumFiles(Schedule(output.spectrum_every, start), take_spectrum, recorder))
    if recorder:
        writers.append(Snapshots(Schedule(output.snapshot_every, start), recorder))
        writers.append(Checkpoints(Schedule(output.checkpoint_every, start), recorder))
    return writers
