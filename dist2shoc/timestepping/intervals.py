"""Steps and times: runs of equal steps, and the steps on which outputs fall."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..case.case import Time
from ..errors import InputError
from .stability import DEFAULT_SHARE

MAX_STEPS = 10**12


@dataclass(frozen=True)
class ConstantStepInterval:
    """Equal steps, from the step `first` at the time `origin`. Most runs are one leg."""

    dt: float = 0.0
    origin: float = 0.0
    first: int = 0
    dt_before: float = 0.0
    # V is taken between these times only, so that no stage sees it across a switch.
    earliest: float | None = None
    latest: float | None = None
    is_cut_short: bool = False  # whether it ends on a switch, before the run does

    def time_at(self, step: float) -> float:
        return self.origin + (step - self.first) * self.dt

    def last_step(self, end: float) -> float:
        """Of the run; infinite if that lies beyond this leg."""
        return math.inf if self.is_cut_short and (self.latest or 0.0) < end else self.nearest_step(end)

    def time_for_potential(self, step: float) -> float:
        time = self.time_at(step)
        time = time if self.earliest is None else max(time, self.earliest)
        return time if self.latest is None else min(time, self.latest)

    def nearest_step(self, time: float) -> int:
        return self.first + round((time - self.origin) / self.dt)


@dataclass(frozen=True)
class Review:
    """What the last review of the time step leaves for the next. Checkpoints keep it."""

    is_given: bool | None = None  # whether the user gave the step; None if the checkpoint does not say
    is_edited: bool = True  # whether psi has been set since
    due: int = 0  # the step of the next one
    end: float = 0.0
    tolerance: float = 0.0
    first_dt: float = 0.0
    gain: float = 0.0  # the largest, as foreseen when `end` was set
    share: float = 1.0  # of the tolerance: what was left when `end` was set
    spent: float = 0.0  # of the tolerance, by the next review
    noise: float = 0.0  # in the initial state
    seeds: Sequence[int] = ()  # the components that began as noise
    duration: float = 0.0  # until the next one; 0 if that follows a switch
    accurate: float = 0.0  # the longest accurate step
    peak_density: float = 0.0


def steps_across(duration: float, dt: float, advice: str = "") -> tuple[float, int]:
    """Equal steps no longer than dt that end exactly after this time: their length and number."""
    if dt == math.inf:  # nothing limits it
        dt = duration or 1.0
    if not duration <= MAX_STEPS * dt:
        count = duration / dt if dt else math.inf
        raise InputError(f"takes {count:.3g} steps of {dt:.3g}; the limit is {MAX_STEPS:.0e}. {advice}", "time.end")
    if math.isclose(round(duration / dt) * dt, duration, rel_tol=1e-12):
        return dt, round(duration / dt)
    return duration / math.ceil(duration / dt), math.ceil(duration / dt)


def check_stable(dt: float, time: Time, bound: float, advice: str = "") -> None:
    if dt > bound and not time.allow_unstable:
        raise InputError(
            f"{dt:.6g} is above the stability bound {bound:.6g}. Leave dt out for at most "
            f"{DEFAULT_SHARE:.0%} of the bound, or set time.allow_unstable = true. {advice}".strip(),
            "time.dt",
        )


def first_leg(time: Time, bound: float, advice: str = "") -> tuple[ConstantStepInterval, str]:
    """With the given step, or else the longest that is safely stable; and how it differs from that."""
    wanted = time.dt or DEFAULT_SHARE * bound
    check_stable(wanted, time, bound, advice)
    dt, _ = steps_across(time.duration, wanted, advice)
    return ConstantStepInterval(dt, time.start), f"dt shortened from {wanted:.9g} to land on t = {time.end:g}" * (
        dt != wanted
    )


def check_continuation(time: Time, leg: ConstantStepInterval, step: int) -> str:
    """For a run that has taken some steps, and goes on with its dt. Says how that differs from what was asked for."""
    steps_across(abs(time.end - leg.origin), leg.dt)
    last, notes = leg.nearest_step(time.end), []
    if last < step:
        raise InputError(f"{time.end:g} is before the time already reached, {leg.time_at(step):.9g}", "time.end")
    if abs(leg.time_at(last) - time.end) > 1e-12 * (time.duration) and not leg.is_cut_short:
        notes.append(f"the run keeps its dt, so it ends on the nearest step, t = {leg.time_at(last):.9g}")
    if time.dt and not leg.dt <= time.dt < leg.dt * (1 + 1 / step):
        notes.append(f"time.dt = {time.dt:g} is not used: a run goes on as it began")
    return "; ".join(notes)


@dataclass(frozen=True)
class Schedule:
    """The steps nearest to each multiple of an interval after the start. With no interval, none."""

    interval: float | None
    start: float = 0.0

    def count_through(self, leg: ConstantStepInterval, step: int) -> int:
        """How many multiples fall on the steps up to this one."""
        if self.interval is None or step < 0:
            return 0
        if self.interval <= leg.dt:
            return step + 1
        # The leg before has had those up to half of one of its steps beyond its end.
        edge = leg.origin + leg.dt_before / 2
        if step > leg.first or not leg.first:
            edge = max(edge, leg.time_at(step + 0.5))
        return max(1, math.ceil((edge - self.start) / self.interval * (1 - 1e-13)))

    def next_after(self, leg: ConstantStepInterval, step: int) -> float:
        """If the leg were to go on."""
        if self.interval is None or self.interval > MAX_STEPS * leg.dt:
            return math.inf
        count = self.count_through(leg, step)
        due = step + 1
        if self.interval > leg.dt:
            due = max(due, leg.nearest_step(self.start + count * self.interval) - 1)
        while self.count_through(leg, due) == count:
            due += 1
        return due

    def is_due(self, leg: ConstantStepInterval, step: int) -> bool:
        return self.count_through(leg, step) > self.count_through(leg, step - 1)
