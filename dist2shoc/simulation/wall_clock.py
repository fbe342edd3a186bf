"""Wall time: how many steps to take between readings of the clock, and when to checkpoint or stop."""

import math
import os
import re
import signal
import time
from dataclasses import dataclass

from .. import signals
from ..errors import InputError
from ..parallel.world import World

BATCH_SECONDS = 0.1
ASSUMED_DISK_RATE = 100e6  # bytes a second, until a checkpoint has been timed
SLURM_MARGIN = 20.0  # seconds, for its coarse clock and the requeue


def parse_walltime(text: str) -> float:
    """Slurm's forms that have a colon."""
    match = re.fullmatch(r"(?:(?:(\d{1,4})-)?(\d{1,6}):)?(\d{1,6}):(\d\d?(?:\.\d+)?)", text.strip())
    if not match:
        raise InputError(f"the wall time is written HH:MM:SS, or D-HH:MM:SS; got {text!r}")
    return sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))


@dataclass(frozen=True)
class Verdict:
    stop: str  # why; empty to go on
    checkpoint: bool


class WallClock:
    """Clocks and signals differ between ranks, so each consultation ends in one shared verdict."""

    def __init__(self, world: World, walltime: float | None, checkpoint_minutes: float, state_bytes: int) -> None:
        now = time.monotonic()
        self._world = world
        self._deadline = math.inf if walltime is None else now + walltime
        job_end = os.environ.get("SLURM_JOB_END_TIME", "")
        self._job_deadline = now + int(job_end) - time.time() - SLURM_MARGIN if job_end.isdigit() else math.inf
        self._interval = 60 * checkpoint_minutes
        # A guess must not eat the job, or a large run would stop at once, every time that it is requeued.
        available = max(min(self._deadline, self._job_deadline) - now, 0.0)
        self._checkpoint_seconds = min(state_bytes / ASSUMED_DISK_RATE, available / 20)
        self._last_checkpoint = self._last_reading = now
        self.batch = 1
        self.next_batch_within = math.inf

    def restart(self) -> None:
        """For a new kind of work, whose speed is unknown."""
        self.batch, self._last_reading = 1, time.monotonic()

    def consult(self, done: int) -> Verdict:
        """Collective, after `done` steps or iterations."""
        now = time.monotonic()
        seconds, self._last_reading = now - self._last_reading, now
        finish = now + 2 * (seconds + self._checkpoint_seconds)
        caught, late, job_late, due, seconds = self._world.maximum(
            signals.received(),
            finish > self._deadline,
            finish > self._job_deadline,
            now - self._last_checkpoint >= self._interval,
            seconds,
        )
        # Steps that hang must end before the job does, or it would not be requeued.
        self.next_batch_within = max(min(self._deadline, self._job_deadline) - now, 60, 20 * seconds)
        self.batch = max(1, min(4 * self.batch, int(done * BATCH_SECONDS / max(seconds, 1e-6))))
        if caught:
            return Verdict(signal.Signals(int(caught)).name, True)
        stop = "the wall time" if late else "the end of the Slurm job" if job_late else ""
        return Verdict(stop, bool(stop or due))

    def checkpointed(self, seconds: float) -> None:
        self._checkpoint_seconds = seconds
        self._last_checkpoint = time.monotonic()
