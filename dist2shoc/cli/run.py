"""`dist2shoc run`: run a case file."""

import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..io.progress import MODES
from ..parallel import launcher, watchdog
from ..simulation.simulation import Simulation
from ..simulation.wall_clock import parse_walltime
from . import STARTED, options

run_options = options.combined(
    options.overrides,
    click.option("--resume", is_flag=True, help="Continue from DIR's checkpoint, or start if nothing was saved there."),
    click.option("--overwrite", is_flag=True, help="Replace the results in DIR."),
    click.option(
        "--walltime",
        metavar="HH:MM:SS",
        help="Checkpoint and exit with status 75 before this much time has passed.",
    ),
    click.option(
        "--stall-minutes",
        type=click.FloatRange(min=0, min_open=True),
        metavar="M",
        help="Exit with status 76 if no step or write completes for so long. Default: 30, on several ranks.",
    ),
    options.machine,
    click.option(
        "--progress", type=options.words(*MODES), default="auto", help="auto: a bar on a terminal, else lines."
    ),
)


def start_clocks(walltime: str | None, stall_minutes: float | None) -> Callable[[], float | None]:
    """Start any watch for stalls, so that it also covers start-up. Return a function that gives the seconds left."""
    limit = None if walltime is None else parse_walltime(walltime)
    if stall_minutes:
        watchdog.watch(60 * stall_minutes, launcher.launched_rank(), socket.gethostname())
    return lambda: None if limit is None else limit - (time.monotonic() - STARTED)


@click.command("run")
@click.argument("case", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="Where results go. Default: results/<the case's name>.")
@run_options
@options.ranks_per_run
def command(
    case: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    resume: bool,
    overwrite: bool,
    walltime: str | None,
    stall_minutes: float | None,
    **simulation_options: Any,
) -> None:
    """Run the case file CASE."""
    seconds_left = start_clocks(walltime, stall_minutes)
    with watchdog.extended_limit():
        simulation = Simulation.from_case(case, overrides, **simulation_options)
    simulation.run(
        out=out or Path("results", case.stem),
        resume=resume,
        overwrite=overwrite,
        walltime=seconds_left(),
        stall_minutes=stall_minutes,
    )
