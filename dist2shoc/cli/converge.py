"""`dist2shoc converge`: measure the error of a case's result."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Any

import click

from ..convergence.converge import converge
from ..convergence.study import cost_text
from ..parallel import launcher
from ..simulation.setup import load_case
from . import options, run


@click.command("converge")
@click.argument("case", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="Default: results/<the case's name>-converge.")
@run.run_options
@click.option("--dry-run", is_flag=True, help="Only say what it would cost.")
@click.option("--json", "as_json", is_flag=True, help="Print the errors as JSON, and the log on standard error.")
def command(
    case: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    walltime: str | None,
    dry_run: bool,
    as_json: bool,
    **others: Any,
) -> None:
    """Run CASE, and again with its step, grid and box changed. Give each observable an error bar."""
    if dry_run:
        report = cost_text(load_case(case, overrides))
    else:
        seconds_left = run.start_clocks(walltime, others["stall_minutes"])
        with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
            folder = out or Path("results", f"{case.stem}-converge")
            result = converge(case, overrides, out=folder, walltime=seconds_left(), **others)
        report = json.dumps(result.as_json(), indent=1) if as_json else str(result)
    if not launcher.launched_rank():
        click.echo(report)
