"""converge: the function that scripts and the command line both use to measure a result's error."""

import dataclasses
import functools
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import signals
from ..backends.choice import Machine
from ..case.case import Case, Time
from ..errors import InputError
from ..io import disk
from ..io.progress import Reporter
from ..io.run_folder import RunFolder, holds_results_error, refuse_impossible_resume
from ..io.scratch import folder_or_scratch
from ..parallel.patch import parse_split
from ..pictures.canvas import can_draw
from ..simulation.setup import load_case
from ..simulation.simulation import Simulation
from ..simulation.wall_clock import parse_walltime
from .chart import draw_errors
from .error_bars import Convergence
from .runs import OWN_RUN, Runner
from .study import Study, cost_text, refuse_random


def converge(
    case: str | os.PathLike[str] | Simulation,
    overrides: Iterable[str] = (),
    *,
    end: float | None = None,
    dt: float | None = None,
    tolerance: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | str | None = None,
    stall_minutes: float | None = None,
    backend: str | None = None,
    threads: int | None = None,
    halo: str | None = None,
    split: str | Sequence[int] | None = None,
    progress: str | None = None,
    comm: Any = None,
) -> Convergence:
    """Run a case, run it again with its step, its grid and its box changed, and return the errors of its result.

    Under MPI every rank must call it. It costs about 10, 15 or 20 times the case alone, in 1, 2 or 3 dimensions.

    Parameters
    ----------
    case : str, path or Simulation
        A case file, or a simulation. That is run anew from its start, without any callbacks, and is itself left as it
        is. If `psi` has been assigned, on one rank and before any step, that is the start.
    overrides : iterable of str
        Changes to a case file's keys, such as "time.end=20".
    end, dt, tolerance : float, optional
        As for `Simulation.run`. By default they are the case file's, or those of the simulation's last run.
    out : str or path, optional
        A folder for each run's results, the errors and their picture. By default a temporary one is used.
    resume, overwrite, walltime, stall_minutes
        As for `Simulation.run`. The wall time is that of all runs together.
    backend, threads, halo, split, progress, comm
        As for `Simulation`. By default they are the simulation's own.

    Returns
    -------
    Convergence
        `psi` has the relative errors from the "grid", the "step" and the "box", and `observables` each one's `value`
        and `error`. `status` says whether they can be trusted. Print it for a table with advice.

    Raises
    ------
    InputError, BlowUp, NotConverged, Stopped
        On all ranks together.
    """
    refuse_impossible_resume(out, resume, overwrite)
    machine, mode = Machine(), "auto"
    if isinstance(case, Simulation):
        if list(overrides):
            raise InputError("overrides apply to a case file; give a simulation `end`, `dt` or `tolerance`")
        settings, machine, mode, own_world = case._description(needs_end=end is None)
        comm = own_world if comm is None else comm
    given = {"backend": backend, "threads": threads, "halo": halo, "split": parse_split(split)}
    machine = dataclasses.replace(machine, **_given(given))
    world = machine.world(comm)
    if not isinstance(case, Simulation):
        settings = world.on_root(functools.partial(load_case, Path(case), overrides))
    refuse_random(settings)
    time = Time(**dict(settings.time) | _given({"end": end, "dt": dt, "tolerance": tolerance}))
    reporter = Reporter(progress or mode, world.is_root)
    seconds = parse_walltime(walltime) if isinstance(walltime, str) else walltime
    with signals.caught(), folder_or_scratch(world, out) as folder:
        runner = Runner(machine, world, reporter, folder, resume, overwrite, seconds, stall_minutes)
        return _measure(dataclasses.replace(settings, time=time), runner, saves=out is not None)


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _measure(case: Case, runner: Runner, saves: bool) -> Convergence:
    """Make the study, and write its errors and their picture if it `saves` them."""
    has_results = runner.world.on_root(RunFolder(runner.out / OWN_RUN).result_files)
    if has_results and not (runner.resume or runner.overwrite):
        raise holds_results_error(runner.out)
    runner.reporter.say(cost_text(case))
    study = Study(case, runner)
    result = study.measure()

    def save() -> None:
        disk.replace_text(runner.out / "convergence.json", json.dumps(result.as_json(), indent=1) + "\n")
        if can_draw():
            draw_errors(result, study.outcomes, runner.out / "convergence.png")
        runner.reporter.say(f"\nresults in {runner.out}\n")

    if saves:
        runner.world.on_root(save)
    return result
