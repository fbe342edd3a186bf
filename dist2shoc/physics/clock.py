"""The relation between step numbers and times."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class ConstantStepInterval:
    """A stretch of a run in which all time steps are equal. Most runs have only one."""

    dt: float = 0.0
    start_time: float = 0.0
    first_step: int = 0
    previous_dt: float = 0.0
    # V is evaluated between these times only, so that no stage sees it from the other side of a jump.
    earliest: float | None = None
    latest: float | None = None
    ends_on_event: bool = False  # whether it ends where V(t) jumps, before the run does

    def time_at(self, step: float) -> float:
        """Return the time at a step number, which may be fractional."""
        return self.start_time + (step - self.first_step) * self.dt

    def nearest_step(self, time: float) -> int:
        """Return the number of the step that would fall nearest to a time."""
        return self.first_step + round((time - self.start_time) / self.dt)

    def last_step(self, end: float) -> float:
        """Return the last step of a run that ends at this time, or infinity if that lies beyond this interval."""
        if self.ends_on_event and (self.latest or 0.0) < end:
            return math.inf
        return self.nearest_step(end)

    def time_for_potential(self, step: float) -> float:
        """Return the time at which V is evaluated for a step number, which may be fractional."""
        time = self.time_at(step)
        if self.earliest is not None:
            time = max(time, self.earliest)
        if self.latest is not None:
            time = min(time, self.latest)
        return time
