"""sweep: the function that scripts and the command line both use to run a case for many values of its keys."""

import contextlib
import dataclasses
import functools
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

from .. import signals
from ..backends.choice import Machine
from ..case.case import Case
from ..case.names import NAMING_TABLES
from ..case.toml_text import decode
from ..errors import Dist2shocError, InputError, Stopped
from ..io import disk
from ..io.progress import Reporter
from ..io.run_folder import RunFolder, holds_results_error, refuse_impossible_resume
from ..io.scratch import folder_or_scratch
from ..io.sharing import require_shared
from ..io.table import read_columns
from ..parallel.patch import parse_split
from ..parallel.world import World
from ..pictures.canvas import can_draw
from ..simulation.groups import Groups, into_groups
from ..simulation.run import wait_for_other_groups
from ..simulation.setup import load_case
from ..simulation.simulation import Simulation
from ..simulation.wall_clock import WallClock, parse_walltime
from ..warning_log import log
from .chart import draw_sweep
from .points import Point, Variations, points_of
from .table import FAILED, FILE_NAME, FINISHED, UNFINISHED, PointResult, Sweep

CLAIMS = ".claims"  # begins the name of the folder in which groups of ranks mark the points that they take


def sweep(
    case: str | os.PathLike[str],
    vary: Variations,
    overrides: Iterable[str] = (),
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | str | None = None,
    stall_minutes: float | None = None,
    ranks_per_run: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    halo: str = "auto",
    split: str | Sequence[int] | None = None,
    progress: str = "auto",
    comm: Any = None,
) -> Sweep:
    """Run a case for every combination of the values of some keys, and return the last observables of each.

    Under MPI every rank must call it. A point that fails does not stop the others: it is logged, and is in the table.

    Parameters
    ----------
    case : str or path
        The case file.
    vary : dict of str to sequence, or sequence of str
        The values of each key, as in ``{"constants.g": [1, 2, 5]}`` or ``["constants.g=1,2,5"]``.
    overrides : iterable of str
        Changes to other keys, for all points, such as "time.end=20".
    out : str or path, optional
        The folder for sweep.csv, its picture, and a folder for each point. By default a temporary one is used.
    resume, overwrite, walltime, stall_minutes
        As for `Simulation.run`. The wall time is that of all points together. On resuming, values may be added.
    ranks_per_run, backend, threads, halo, split, progress, comm
        As for `Simulation`.

    Returns
    -------
    Sweep
        The columns of sweep.csv by name, the same on every rank, and the `failures`.

    Raises
    ------
    InputError, Stopped
        On all ranks together: the first if no point's case is valid, and the second at a signal or the wall time.
    """
    refuse_impossible_resume(out, resume, overwrite)
    seconds = parse_walltime(walltime) if isinstance(walltime, str) else walltime
    deadline = None if seconds is None else time.monotonic() + seconds
    points = points_of(vary)
    machine = Machine(backend, threads, halo, parse_split(split))
    world = machine.world(comm)
    reporter = Reporter(progress, world.is_root)
    cases = world.on_root(functools.partial(_read_cases, Path(case), list(overrides), points))
    valid = [each for each in cases if isinstance(each, Case)]
    groups = into_groups(world, machine, valid, len(valid), ranks_per_run)
    with (
        signals.caught(),
        folder_or_scratch(world, out) as folder,
        _claimed(world, folder, resume or overwrite) as claims,
    ):
        earlier = world.on_root(functools.partial(_begin_table, points, folder, resume))
        reporter.say(f"sweep of {len(points)} points, {groups.total} at a time on {groups.world.size} rank(s) each")
        own_reporter = Reporter(progress, groups.world.is_root)
        options = {"resume": resume, "overwrite": overwrite, "stall_minutes": stall_minutes}
        worker = _Worker(groups, ranks_per_run, own_reporter, folder, claims, deadline, options)
        worker.run_unclaimed(points, cases)
        wait_for_other_groups(world)
        results, stops = zip(*world.gather_all((worker.results, worker.stop)), strict=True)
        by_number = dict(enumerate(earlier)) | {number: result for each in results for number, result in each.items()}
        table = Sweep.of(points, list(by_number.values()))
        stop = next(filter(None, stops), "")
        world.on_root(functools.partial(_finish, table, folder, draws=out is not None and not stop))
    if stop:
        done = sum(table["status"] != UNFINISHED)
        raise Stopped(f"{stop} with {done} of {len(points)} points in {folder}. Continue with --resume.")
    if out is not None:
        reporter.say(f"results in {folder / FILE_NAME}")
    return table


def _read_cases(path: Path, overrides: Sequence[str], points: Sequence[Point]) -> list[Case | InputError]:
    """Return each point's case, or why it has none. If none has one, raise the first reason."""
    cases: list[Case | InputError] = []
    for point in points:
        try:
            cases.append(load_case(path, [*overrides, *point.overrides]))
        except InputError as error:
            is_varied = any(str(error).startswith(f"--set {key}") for key in point.values)
            cases.append(InputError(str(error).replace("--set", "--vary", is_varied)))
    if all(isinstance(each, InputError) for each in cases):
        raise next(each for each in cases if isinstance(each, InputError))
    _refuse_unused_names(path, overrides, points)
    return cases


def _refuse_unused_names(path: Path, overrides: Sequence[str], points: Sequence[Point]) -> None:
    """Raise an InputError if a constant is varied that nothing else mentions, as a misspelt one would be."""
    texts = [decode(path.read_bytes(), path), *overrides, *{text for point in points for text in point.values.values()}]
    for table, _, name in (key.partition(".") for key in points[0].values):
        is_mentioned = re.compile(rf"(?<!\w){re.escape(normalize('NFKC', name))}(?!\w)").search
        if table in NAMING_TABLES and not is_mentioned(normalize("NFKC", " ".join(texts))):
            raise InputError(f"the case never mentions {name}, so every value would give the same", "vary")


@contextlib.contextmanager
def _claimed(world: World, path: Path, may_hold_results: bool) -> Iterator[Path]:
    """Lock the sweep's folder within the block, and yield a new, empty folder in it for this job's claims."""
    folder = RunFolder(path)

    def claim() -> Path:
        folder.claim()
        if folder.result_files():
            raise InputError(f"{path} holds a single run, and no sweep. Use another --out.")
        if disk.exists(path / FILE_NAME) and not may_hold_results:
            raise holds_results_error(path)
        with disk.writing(path):
            for old in path.glob(f"{CLAIMS}-*"):
                shutil.rmtree(old, ignore_errors=True)
            (claims := path / f"{CLAIMS}-{secrets.token_hex(4)}").mkdir()
        return claims

    with contextlib.ExitStack() as stack:
        stack.callback(folder.release)
        claims = world.on_root(claim)
        if world.is_root:
            stack.callback(shutil.rmtree, claims, ignore_errors=True)
        require_shared(world, path)
        yield claims


def _begin_table(points: Sequence[Point], folder: Path, resume: bool) -> list[PointResult]:
    """Write the table as it stands before any point is run, with what an earlier job has finished; return its rows."""
    earlier = Sweep.read(folder).results_by_folder() if resume and disk.exists(folder / FILE_NAME) else {}
    results = [earlier.get(point.folder_name, PointResult()) for point in points]
    Sweep.of(points, results).write(folder)
    return results


def _finish(table: Sweep, folder: Path, draws: bool) -> None:
    table.write(folder)
    for failure in table.failures:
        log.warning(f"a point has failed: {failure}")
    if draws and can_draw():
        draw_sweep(table, folder / "sweep.png")


@dataclasses.dataclass
class _Worker:
    """Runs, on one group of ranks, each point that no other group has taken. `options` are those of Simulation.run."""

    groups: Groups
    ranks_per_run: int | None
    reporter: Reporter
    folder: Path
    claims: Path
    deadline: float | None
    options: dict[str, Any]

    def __post_init__(self) -> None:
        self.results: dict[int, PointResult] = {}  # by the point's number
        self.stop = ""  # why it has stopped early

    @property
    def _seconds_left(self) -> float | None:
        return None if self.deadline is None else self.deadline - time.monotonic()

    def run_unclaimed(self, points: Sequence[Point], cases: Sequence[Case | InputError]) -> None:
        """Run points until none is left. The largest grids come first, so that the groups end at about one time."""
        world = self.groups.world
        sizes = [each.grid.points if isinstance(each, Case) else 0 for each in cases]
        for number in sorted(range(len(points)), key=lambda number: -sizes[number]):
            try:
                if not world.on_root(functools.partial(self._claim, number)):
                    continue
                result = self._run(points[number], cases[number])
            except Stopped as stop:
                self.stop = str(stop).partition(" at ")[0].partition(" with ")[0]
                return
            except Dist2shocError as error:
                result = PointResult(FAILED, error.status, str(error))
            self.results[number] = result
            notes = "".join(f", warning [{name}]" for name in result.warnings)
            self.reporter.say(f"{', '.join(points[number].overrides)}: {result.status}{notes}")

    def _claim(self, number: int) -> bool:
        """Return whether this group is the first to ask for a point. Making a folder is atomic between hosts too."""
        with disk.writing(self.claims), contextlib.suppress(FileExistsError):
            (self.claims / str(number)).mkdir()
            return True
        return False

    def _run(self, point: Point, case: Case | InputError) -> PointResult:
        if isinstance(case, InputError):
            raise case
        world, folder = self.groups.world, RunFolder(self.folder / point.folder_name)
        if cause := WallClock(world, self._seconds_left, float("inf"), 0).decide(0).stop:
            raise Stopped(f"stopped by {cause}")
        machine = dataclasses.asdict(self.groups.machine)
        simulation = Simulation.from_case(
            case, comm=world, progress="none", ranks_per_run=self.ranks_per_run, **machine
        )
        simulation.run(out=folder.path, walltime=self._seconds_left, **self.options)
        columns = world.on_root(functools.partial(read_columns, folder.table))
        last_row = {name: int(values[-1]) if name == "step" else float(values[-1]) for name, values in columns.items()}
        return PointResult(FINISHED, 0, "", list(dict.fromkeys(each.name for each in simulation.warnings)), last_row)
