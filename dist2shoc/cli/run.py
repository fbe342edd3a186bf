"""`dist2shoc run`: run a case file."""

import socket
import time
from pathlib import Path
from typing import Any

import click

from ..io.progress import MODES
from ..parallel import launcher, watchdog
from ..simulation.simulation import Simulation
from ..simulation.wall_clock import parse_walltime
from . import STARTED, options


@click.command("run")
@click.argument("case", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="Where results go. Default: results/<the case's name>.")
@options.overrides
@click.option("--resume", is_flag=True, help="Continue from DIR's checkpoint, or start if nothing was saved there.")
@click.option("--overwrite", is_flag=True, help="Replace the results in DIR.")
@click.option(
    "--walltime",
    metavar="HH:MM:SS",
    help="Checkpoint and exit with status 75 before this much time has passed.",
)
@click.option(
    "--stall-minutes",
    type=click.FloatRange(min=0, min_open=True),
    metavar="M",
    help="Exit with status 76 if no step or write completes for so long. Default: 30, on several ranks.",
)
@options.machine
@click.option("--progress", type=options.words(*MODES), default="auto", help="auto: a bar on a terminal, else lines.")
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
    limit = None if walltime is None else parse_walltime(walltime)
    if stall_minutes:  # set here, so that it also covers start-up and shut-down
        watchdog.watch(60 * stall_minutes, launcher.launched_rank(), socket.gethostname())
    with watchdog.extended_limit():
        simulation = Simulation.from_case(case, overrides, **simulation_options)
    seconds_left = None if limit is None else limit - (time.monotonic() - STARTED)
    simulation.run(
        out=out or Path("results", case.stem),
        resume=resume,
        overwrite=overwrite,
        walltime=seconds_left,
        stall_minutes=stall_minutes,
    )
