"""The steps on which an output falls, or the times within steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..case.case import Time
from ..physics.clock import ConstantStepInterval
from ..timestepping.step_counts import MAX_STEPS

MAX_EXACT_OUTPUTS = 100_000  # in a run. A shorter period is taken to mean "at every step".
SAME_TIME, ROUNDING_ULPS = 1e-9, 16  # times are the same if they are within this share of a period, and their rounding


@dataclass(frozen=True)
class Schedule:
    """The steps nearest to each multiple of `period` after the time `start`. With no period there are none."""

    period: float | None
    start: float = 0.0

    def count_through(self, interval: ConstantStepInterval, step: float) -> int:
        """Return how many outputs fall on the steps up to and including this one."""
        if self.period is None or step < 0:
            return 0
        if self.period <= interval.dt:
            return int(step) + 1
        # The interval before has had the outputs up to half of one of its steps beyond its end.
        covered_until = interval.start_time + interval.previous_dt / 2
        if step > interval.first_step or not interval.first_step:
            covered_until = max(covered_until, interval.time_at(step + 0.5))
        # A multiple that lies just there, within rounding, belongs to the next step.
        return max(1, math.ceil((covered_until - self.start) / self.period * (1 - 1e-13)))

    def next_after(self, interval: ConstantStepInterval, step: int) -> float:
        """Return the first step after this one that has an output, if dt stays as it is; infinity if none has."""
        if self.period is None or self.period > MAX_STEPS * interval.dt:
            return math.inf
        count = self.count_through(interval, step)
        due = step + 1
        if self.period > interval.dt:
            due = max(due, interval.nearest_step(self.start + count * self.period) - 1)
        while self.count_through(interval, due) == count:
            due += 1
        return due

    def is_due(self, interval: ConstantStepInterval, step: float) -> bool:
        """Return whether an output falls on this step. None falls on a fraction of one."""
        return step % 1 == 0 and self.count_through(interval, step) > self.count_through(interval, step - 1)

    def times_within(self, interval: ConstantStepInterval, step: int) -> list[float]:
        """Return the times of the outputs that lie between this step and the next."""
        return []


@dataclass(frozen=True)
class ExactSchedule(Schedule):
    """The multiples of `period` after `start` themselves, whether on a step or within one. Steps may be fractional."""

    period: float

    def count_through(self, interval: ConstantStepInterval, step: float) -> int:
        return self._count_until(interval.time_at(step), 1) if step >= 0 else 0

    def next_after(self, interval: ConstantStepInterval, step: int) -> float:
        time = self.start + self._count_until(interval.time_at(step + 1), -1) * self.period
        if time - interval.start_time > MAX_STEPS * interval.dt:
            return math.inf
        nearest = interval.nearest_step(time)
        return max(
            step + 1, nearest if self.is_due(interval, nearest) or interval.time_at(nearest) < time else nearest - 1
        )

    def is_due(self, interval: ConstantStepInterval, step: float) -> bool:
        time = interval.time_at(step)
        return self._count_until(time, 1) > self._count_until(time, -1)

    def times_within(self, interval: ConstantStepInterval, step: int) -> list[float]:
        numbers = range(self.count_through(interval, step), self._count_until(interval.time_at(step + 1), -1))
        return [self.start + number * self.period for number in numbers]

    def _count_until(self, time: float, side: int) -> int:
        """Return the number of outputs until just after a time (side 1), or until just before it (side -1)."""
        rounding = SAME_TIME * min(self.period, time - self.start or self.period) + ROUNDING_ULPS * math.ulp(time)
        return math.floor((time - self.start + side * rounding) / self.period) + 1


def output_schedule(period: float | None, time: Time, is_exact: bool) -> Schedule:
    """Return the schedule of an output in a run. If `is_exact`, the run can take outputs within its steps."""
    if is_exact and period and time.duration <= MAX_EXACT_OUTPUTS * period:
        return ExactSchedule(period, time.start)
    return Schedule(period, time.start)


def times_within(schedules: Sequence[Schedule], interval: ConstantStepInterval, step: int) -> list[float]:
    """Return the times between this step and the next at which any schedule has an output, each once and in order."""
    times: list[float] = []
    for schedule in schedules:
        steps = [step + (time - interval.time_at(step)) / interval.dt for time in times]
        # Two periods may give the same time, but for rounding.
        shared = {schedule.count_through(interval, each) for each in steps if schedule.is_due(interval, each)}
        first = schedule.count_through(interval, step) + 1
        times += [
            time for count, time in enumerate(schedule.times_within(interval, step), first) if count not in shared
        ]
    return sorted(times)
