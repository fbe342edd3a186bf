"""Decides from the wall time when a run checkpoints or stops, and how many steps it takes between clock readings."""

import math
import os
import re
import signal
import time
from dataclasses import dataclass

from .. import signals
from ..errors import InputError
from ..parallel.world import World

BATCH_SECONDS = 0.1  # the aim for a batch of steps: long against one reduction, short against a signal's notice
MAX_BATCH_GROWTH = 4  # from one batch to the next, since the timing of a few steps is rough
MIN_TIMED_SECONDS = 1e-6  # a batch may be too short for the clock
ASSUMED_DISK_RATE = 100e6  # bytes a second, until a checkpoint has been timed
ASSUMED_MIN_CHECKPOINTS = 20  # until then, at least this many are taken to fit in the job
SAFETY_FACTOR = 2  # a run stops while it has this many times what one more batch and a checkpoint need
SLURM_MARGIN = 20.0  # seconds, for its coarse clock and the requeue
# A batch may take at least this long, and this many times as long as the last, before it counts as hung.
MIN_HANG_SECONDS = 60
MIN_HANG_FACTOR = 20


def parse_walltime(text: str) -> float:
    """Return the seconds in a time limit written as in Slurm: MM:SS, HH:MM:SS or D-HH:MM:SS."""
    match = re.fullmatch(r"(?:(?:(\d{1,4})-)?(\d{1,6}):)?(\d{1,6}):(\d\d?(?:\.\d+)?)", text.strip())
    if not match:
        raise InputError(f"the wall time is written HH:MM:SS, or D-HH:MM:SS; got {text!r}")
    unit_seconds = (86400, 3600, 60, 1)
    return sum(float(count or 0) * unit for count, unit in zip(match.groups(), unit_seconds, strict=True))


@dataclass(frozen=True)
class ClockDecision:
    """What all ranks are to do after a batch of steps."""

    stop: str  # the reason to stop; empty to go on
    checkpoint: bool  # whether to write one


class WallClock:
    """Tracks a run's deadlines, signals and checkpoint interval. `walltime` is its limit in seconds, if any.

    Clocks and signals differ between ranks, so each reading is reduced to one decision that all share.
    """

    def __init__(self, world: World, walltime: float | None, checkpoint_minutes: float, state_bytes: int) -> None:
        now = time.monotonic()
        self._world = world
        self._deadline = math.inf if walltime is None else now + walltime
        job_end = os.environ.get("SLURM_JOB_END_TIME", "")
        self._job_deadline = now + int(job_end) - time.time() - SLURM_MARGIN if job_end.isdigit() else math.inf
        self._checkpoint_interval = 60 * checkpoint_minutes
        # Without a limit on this estimate, a large run would stop at once, every time that it is requeued.
        available = max(min(self._deadline, self._job_deadline) - now, 0.0)
        self._checkpoint_seconds = min(state_bytes / ASSUMED_DISK_RATE, available / ASSUMED_MIN_CHECKPOINTS)
        self._last_checkpoint = self._last_reading = now
        self.batch_steps = 1  # the steps to take before the next reading
        self.batch_timeout = math.inf  # the seconds after which they count as hung

    def reset_batch(self) -> None:
        """Go back to batches of one step, before a new kind of work whose speed is unknown."""
        self.batch_steps = 1
        self._last_reading = time.monotonic()

    def decide(self, steps_done: int, is_writing: bool = False) -> ClockDecision:
        """Return whether to stop or checkpoint after a batch, and size the next batch. All ranks must call it.

        `is_writing` says that an earlier state is still being written, which a checkpoint would have to wait for.
        """
        now = time.monotonic()
        seconds = now - self._last_reading
        self._last_reading = now
        finish = now + SAFETY_FACTOR * (seconds + (1 + is_writing) * self._checkpoint_seconds)
        signal_number, is_past_walltime, is_past_job_end, is_checkpoint_due, seconds = self._world.maximum(
            signals.received(),
            finish > self._deadline,
            finish > self._job_deadline,
            now - self._last_checkpoint >= self._checkpoint_interval and not is_writing,
            seconds,
        )
        # Steps that hang must end before the job does, or it would not be requeued.
        seconds_left = min(self._deadline, self._job_deadline) - now
        self.batch_timeout = max(seconds_left, MIN_HANG_SECONDS, MIN_HANG_FACTOR * seconds)
        steps_that_fit = int(steps_done * BATCH_SECONDS / max(seconds, MIN_TIMED_SECONDS))
        self.batch_steps = max(1, min(MAX_BATCH_GROWTH * self.batch_steps, steps_that_fit))
        stop = ""
        if signal_number:
            stop = signal.Signals(int(signal_number)).name
        elif is_past_walltime:
            stop = "the wall time"
        elif is_past_job_end:
            stop = "the end of the Slurm job"
        return ClockDecision(stop, checkpoint=bool(stop or is_checkpoint_due))

    def record_checkpoint(self, seconds: float) -> None:
        """Record that a checkpoint has just been written, and how many seconds it took."""
        self._checkpoint_seconds = seconds
        self._last_checkpoint = time.monotonic()
