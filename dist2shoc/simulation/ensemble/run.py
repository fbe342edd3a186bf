"""One run of an ensemble: rounds in which each group of ranks runs some trajectories, and rank 0 takes them in.

They are added in the order of their numbers, so the means have the same bits however the ranks share them out.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ... import signals
from ...case.case import Case
from ...errors import BlowUp, Dist2shocError, NotConverged, Stopped
from ...formatting import duration_text
from ...io.progress import Reporter
from ...io.run_folder import RunFolder
from ...io.sharing import require_shared
from ...io.writers import Callback
from ...parallel.world import World
from ...warning_log import RunWarning, WarningLog
from ..groups import Groups
from ..run import wait_for_other_groups, watched_for_stalls
from ..wall_clock import SAFETY_FACTOR, WallClock
from .keeper import Keeper
from .trajectories import Outcome, Trajectories

ROUND_SECONDS = 2.0  # the aim: long enough to even out the groups' speeds, and short against what a kill may lose
MAX_ROUND_BYTES = 1 << 27  # of the results that rank 0 receives in one round
LONG_SECONDS = 10.0  # a trajectory that takes longer runs in a folder of its own, where it has checkpoints
ROW_BYTES = 256  # about, for one row of observables


class Summary(NamedTuple):
    """What every rank learns of an ensemble."""

    table: dict[str, np.ndarray]  # the columns of observables.csv
    warnings: list[RunWarning]
    error: Dist2shocError | None  # if some trajectories have failed


@dataclasses.dataclass
class EnsembleRun:
    """Runs the trajectories that a folder lacks. `walltime` is in seconds. All ranks must call execute()."""

    case: Case
    world: World
    groups: Groups
    trajectories: Trajectories
    reporter: Reporter
    out: Path
    is_kept: bool  # whether `out` is the user's, and no temporary folder
    walltime: float | None
    stall_minutes: float | None
    callbacks: Sequence[Callback]

    def __post_init__(self) -> None:
        assert self.case.ensemble
        self._numbers = self.case.ensemble.numbers
        self._began = time.monotonic()
        self._folder = RunFolder(self.out)
        self._silent = Reporter("none", is_root=False)
        self._clock = WallClock(self.groups.world, self.walltime, math.inf, 0)
        self._seconds_each = math.inf  # that the slowest group took for a trajectory, in the last round
        self._save_seconds = 0.0

    def execute(self, resume: bool, overwrite: bool) -> Summary:
        """Run the ensemble to its end, or raise the error that has stopped it once its results so far are saved."""
        world, case = self.world, self.case
        with signals.caught(), contextlib.ExitStack() as stack:
            stack.callback(self._folder.release)
            with world.fail_together():  # before the folder is touched, so that a bad case loses nothing
                self.trajectories.try_out(case, self._numbers.start)
                fields = case.output.fields or {}
                problem = self.trajectories.problem
                descriptions = {name: problem.reduced_field(name, fields[name]).description for name in fields}
                self._keeper = Keeper(case, self._folder, descriptions)
            periods = {name: fields[name].every or case.output.observe_every for name in fields}
            self._bytes_each = self._rows(case.output.observe_every) * ROW_BYTES + sum(
                self._rows(periods[name]) * math.prod(each.shape) * each.dtype.itemsize
                for name, each in descriptions.items()
            )
            done = world.on_root(functools.partial(self._keeper.open, resume, overwrite))
            require_shared(world, self.out)
            self._introduce(done)
            try:
                self._run_rounds(self._numbers[done:])
            except Stopped as stop:
                raise Stopped(world.on_root(functools.partial(self._stop_text, stop))) from None
            return world.on_root(self._finish)

    def _rows(self, period: float | None) -> int:
        return 2 + (math.ceil(self.case.time.duration / period) if period else 0)

    def _introduce(self, done: int) -> None:
        groups, line = self.groups, f"ensemble of {len(self._numbers)} trajectories"
        if groups.total > 1:
            line += f", {groups.total} at a time on {groups.world.size} rank(s) each"
        self.reporter.say(line + (f"; {done} are done already" if done else ""))

    def _run_rounds(self, left: range) -> None:
        if left:  # the first trajectory shows its own log
            left = self._run_round(left, self.reporter)
        count = len(left)
        with self.reporter.task("trajectories") as show_progress:
            while left:
                left = self._run_round(left, self._silent)
                show_progress(1 - len(left) / count, f"{left.start - self._numbers.start} done")

    def _run_round(self, left: range, reporter: Reporter) -> range:
        """Run some of the trajectories that are left, and return the others."""
        world, groups = self.world, self.groups
        each = max(
            min(int(ROUND_SECONDS / self._seconds_each), MAX_ROUND_BYTES // (groups.total * self._bytes_each)), 1
        )
        own = left[: each * groups.total][groups.number :: groups.total]
        outcomes: list[Outcome] = []
        error, began = None, time.monotonic()
        try:
            with watched_for_stalls(groups.world, self.stall_minutes):
                for number in own:
                    outcomes.append(self._run_one(number, reporter))
        except Dist2shocError as raised:
            error = raised
        seconds = (time.monotonic() - began) / max(len(own), 1)
        wait_for_other_groups(world)
        received = list(world.stream_to_root(outcomes if groups.world.is_root else []))
        errors = [each for each in world.gather_all(error) if each]

        def take_in() -> float:
            self._keeper.add(received)
            if errors:
                self._keeper.save()
            return self._keeper.save_seconds

        self._save_seconds = world.on_root(take_in)
        if errors:
            raise min(errors, key=lambda each: isinstance(each, Stopped))
        (self._seconds_each,) = world.maximum(seconds)
        return left[each * groups.total :]

    def _run_one(self, number: int, reporter: Reporter) -> Outcome:
        self._clock.reset_batch()
        if cause := self._clock.decide(0).stop:
            raise Stopped(f"stopped by {cause}")
        folder = self._folder.trajectory_path(number)
        is_long, is_large = self._seconds_each > LONG_SECONDS, self._bytes_each * self.groups.total > MAX_ROUND_BYTES
        has_folder = (
            (self.is_kept and is_long)
            or is_large
            or self.case.output.has_files_of_its_own
            or self.groups.world.on_root(folder.exists)
        )
        used = time.monotonic() - self._began + SAFETY_FACTOR * self._save_seconds
        walltime = None if self.walltime is None else self.walltime - used
        return self.trajectories.run(
            self.case, number, folder if has_folder else None, reporter, walltime, self.callbacks
        )

    def _stop_text(self, stop: Stopped) -> str:
        """Return the message for an ensemble that has been stopped, in place of a trajectory's own."""
        cause, done = str(stop).partition(" at ")[0], self._keeper.results.progress.done
        return (
            f"{cause} with {done} of {len(self._numbers)} trajectories"
            + f" in {self.out}. Continue with --resume." * self.is_kept
        )

    def _finish(self) -> Summary:
        """Save the results, and print how the ensemble has ended."""
        keeper, progress = self._keeper, self._keeper.results.progress
        keeper.save()
        seconds = duration_text(time.monotonic() - self._began)
        self.reporter.say(
            f"means of {progress.count} trajectories after {seconds}" + f"; results in {self.out}" * self.is_kept
        )
        log = WarningLog(is_shown=True, ignored=self.case.checks.ignore)
        log.restore(keeper.warnings)
        log.repeat()
        error = None
        if progress.failures:
            has_blown_up = any(each.status == BlowUp.status for each in progress.failures)
            error = (BlowUp if has_blown_up else NotConverged)(keeper.failure_text)
        return Summary(keeper.results.table(), keeper.warnings, error)
