"""The time loop and the outputs that fall on its steps."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ..model.timeline import Schedule, Timeline
from ..units import duration_text
from .health import Health
from .observables import Observer

if TYPE_CHECKING:
    from .run import Run

HEALTH_STEPS = 500  # at most, between looks for a blow-up

Callback = tuple[float | None, Callable[[], object]]  # with no interval, at each observation


@dataclasses.dataclass
class TimeLoop:
    """Steps in batches from one output to the next. How steps are batched cannot change them."""

    run: "Run"
    timeline: Timeline
    observer: Observer
    health: Health
    callbacks: Sequence[Callback]

    def __post_init__(self) -> None:
        output, dt = self.run.engine.case.output, self.timeline.dt
        intervals = (output.observe_every, output.snapshot_every, output.checkpoint_every)
        self.observe, self.snapshot, self.checkpoint = (Schedule(interval, dt) for interval in intervals)
        self.calls = [(Schedule(interval, dt), call) for interval, call in self.callbacks]
        self.checked_step = self.last_row = -1

    def go(self, save_start: bool) -> None:
        engine, recorder, pace, last = self.run.engine, self.run.recorder, self.run.pace, self.timeline.steps
        first = engine.step
        self._begin(save_start)
        began = time.monotonic()
        schedules = [self.observe, self.snapshot, self.checkpoint, *(schedule for schedule, _ in self.calls)]

        def rate() -> str:
            done = engine.case.grid.points * (engine.step - first)
            return f"{done / (time.monotonic() - began) / 1e6:.4g} M point-steps/s"

        pace.restart()
        with self.run.reporter.task("evolving") as update:
            while engine.step < last:
                due = min(schedule.next_after(engine.step) for schedule in schedules)
                count = int(min(last, due, engine.step + pace.batch, self.checked_step + HEALTH_STEPS)) - engine.step
                engine.advance(count)
                verdict = pace.look(count)
                self._outputs(verdict.checkpoint or self.checkpoint.is_due(engine.step))
                update((engine.step - first) / (last - first), f"t = {engine.time:.5g}, {rate()}")
                if verdict.stop and engine.step < last:
                    raise self.run.stopped(verdict.stop, f"step {engine.step} of {last} (t = {engine.time:.9g})")
        took = f" in {duration_text(time.monotonic() - began)}, {rate()}" if last > first else ""
        self.run.reporter.say(
            f"reached t = {engine.time:.9g}{took}" + (f"; results in {recorder.folder.path}" if recorder else "")
        )

    def _begin(self, save_start: bool) -> None:
        """The first row is made before the folder is touched, so that a bad `exact` loses nothing."""
        recorder = self.run.recorder
        columns = list(self.observer.row(self._checked_sums()))
        if recorder:
            recorder.claim()
            self.last_row = recorder.begin_table(columns)
        self._outputs(save_start, is_first=True)

    def _checked_sums(self) -> dict[str, float]:
        engine = self.run.engine
        if self.checked_step != engine.step:
            self.sums = engine.measure()
            self.health.check(self.sums)
            self.checked_step = engine.step
        return self.sums

    def _outputs(self, checkpoint: bool, is_first: bool = False) -> None:
        """Row, then snapshot, then checkpoint: whichever state a run resumes from, all before it is on disk."""
        engine, recorder = self.run.engine, self.run.recorder
        step, is_last = engine.step, engine.step == self.timeline.steps
        observes = is_last or self.observe.is_due(step) or (is_first and self.last_row < 0)
        # A continued run's first step has had its callbacks, and they may have changed the state.
        calls = [call for at, call in self.calls if (at.is_due(step) if at.interval else observes)]
        calls = [] if is_first and (step or self.last_row >= 0) else calls
        snapshot = self.snapshot.is_due(step)
        if observes or calls or checkpoint or snapshot or step >= self.checked_step + HEALTH_STEPS:
            self._checked_sums()
        if observes and step > self.last_row:
            row, self.last_row = self.observer.row(self.sums), step
            if not self.run.rows or self.run.rows[-1]["step"] != step:
                self.run.rows.append(row)
            if recorder:
                recorder.observe(row)
        for call in calls:
            call()
        if recorder and snapshot and not (is_first and recorder.has_snapshot()):
            recorder.snapshot()
        if recorder and (checkpoint or is_last) and recorder.checkpoint_step != step:
            recorder.checkpoint()
