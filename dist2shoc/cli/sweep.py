"""`dist2shoc sweep`: run a case for every combination of the values of some keys."""

from pathlib import Path
from typing import Any

import click

from ..errors import Dist2shocError
from ..sweeps.sweep import sweep
from ..sweeps.table import FAILED
from . import options, run


@click.command("sweep")
@click.argument("case", type=options.PATH)
@click.option(
    "--vary", multiple=True, required=True, metavar="KEY=A,B,C", help="A key's values, as in constants.g=1,2,5."
)
@click.option("--out", type=options.PATH, metavar="DIR", help="Default: results/<the case's name>-sweep.")
@run.run_options
@options.ranks_per_run
def command(
    case: Path, vary: tuple[str, ...], out: Path | None, overrides: tuple[str, ...], walltime: str | None, **others: Any
) -> None:
    """Run CASE for every combination of some keys' values, and gather the last observables of each."""
    seconds_left = run.start_clocks(walltime, others["stall_minutes"])
    folder = out or Path("results", f"{case.stem}-sweep")
    table = sweep(case, vary, overrides, out=folder, walltime=seconds_left(), **others)
    if table.failures:
        error = Dist2shocError(f"{len(table.failures)} of {len(table['status'])} points failed. {table.failures[0]}")
        error.status = int(table["exit_status"][table["status"] == FAILED][0])
        raise error
