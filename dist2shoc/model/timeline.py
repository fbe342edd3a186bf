"""Steps and times: the choice of dt, and the steps on which outputs fall."""

import math
from dataclasses import dataclass

from ..errors import InputError
from .case import Time
from .stability import DEFAULT_SHARE

MAX_STEPS = 10**12


@dataclass(frozen=True)
class Timeline:
    dt: float
    steps: int
    note: str = ""  # how this differs from what was asked for


def _is_whole(end: float, dt: float) -> bool:
    if end / dt > MAX_STEPS:
        raise InputError(f"{end:g} takes {end / dt:.3g} steps of {dt:.3g}; the limit is {MAX_STEPS:.0e}", "time.end")
    return math.isclose(round(end / dt) * dt, end, rel_tol=1e-12)


def check_stable(dt: float, time: Time, bound: float) -> None:
    if dt > bound and not time.allow_unstable:
        raise InputError(
            f"{dt:.6g} is above the stability bound {bound:.6g}. Leave dt out for "
            f"{DEFAULT_SHARE:.0%} of the bound, or set time.allow_unstable = true.",
            "time.dt",
        )


def plan_timeline(time: Time, bound: float) -> Timeline:
    """The steps of a new run."""
    dt = time.dt or DEFAULT_SHARE * bound
    check_stable(dt, time, bound)
    if _is_whole(time.end, dt):
        return Timeline(dt, round(time.end / dt))
    steps = math.ceil(time.end / dt)
    return Timeline(time.end / steps, steps, f"dt shortened from {dt:.9g} to land on t = {time.end:g}")


def continue_timeline(time: Time, dt: float, step: int) -> Timeline:
    """The steps of a run that has already taken some, and so keeps its dt."""
    notes = []
    if not _is_whole(time.end, dt):
        notes.append(f"the run keeps its dt, so it ends on the nearest step, t = {round(time.end / dt) * dt:.9g}")
    if time.dt and not dt <= time.dt < dt * (1 + 1 / step):
        notes.append(f"time.dt = {time.dt:g} is not used: a run keeps the dt that it began with")
    steps = round(time.end / dt)
    if steps < step:
        raise InputError(f"{time.end:g} is before the time already reached, {step * dt:.9g}", "time.end")
    return Timeline(dt, steps, "; ".join(notes))


@dataclass(frozen=True)
class Schedule:
    """The steps nearest to each multiple of an interval. With no interval, none."""

    interval: float | None
    dt: float

    @property
    def _steps_apart(self) -> float:
        return min(max((self.interval or 0) / self.dt, 1.0), 2.0 * MAX_STEPS)

    def _step_of(self, multiple: int) -> int:
        return math.floor(multiple * self._steps_apart + 0.5)

    def count_through(self, step: int) -> int:
        """How many fall on the steps from 0 to this one."""
        if self.interval is None:
            return 0
        count = max(math.floor(step / self._steps_apart) - 1, 0)
        while self._step_of(count) <= step:
            count += 1
        return count

    def next_after(self, step: int) -> float:
        return math.inf if self.interval is None else self._step_of(self.count_through(step))

    def is_due(self, step: int) -> bool:
        return self.next_after(step - 1) == step
