"""The steps on which an output falls."""

import math
from dataclasses import dataclass

from ..physics.clock import ConstantStepInterval
from ..timestepping.step_counts import MAX_STEPS


@dataclass(frozen=True)
class Schedule:
    """The steps nearest to each multiple of `period` after the time `start`. With no period there are none."""

    period: float | None
    start: float = 0.0

    def count_through(self, interval: ConstantStepInterval, step: int) -> int:
        """Return how many outputs fall on the steps up to and including this one."""
        if self.period is None or step < 0:
            return 0
        if self.period <= interval.dt:
            return step + 1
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

    def is_due(self, interval: ConstantStepInterval, step: int) -> bool:
        """Return whether an output falls on this step."""
        return self.count_through(interval, step) > self.count_through(interval, step - 1)
