"""`dist2shoc verify`: check this installation against the errors that the 2SHOC paper publishes."""

from pathlib import Path
from typing import Any

import click

from ..backends.choice import Machine
from ..errors import Dist2shocError
from ..io import disk
from ..io.progress import Reporter
from ..pictures.canvas import can_draw
from ..pictures.study_charts import draw_convergence
from ..studies import paper
from . import options


@click.command("verify")
@click.option(
    "--full", is_flag=True, help="Every column, with the paper's time steps. Takes about an hour on one core."
)
@click.option("--dim", "dims", type=click.IntRange(1, 3), multiple=True, help="Only the table of this dimension.")
@options.out_folder("results/verify")
@options.machine
def command(full: bool, dims: tuple[int, ...], out: Path, **machine_options: Any) -> None:
    """Recompute the paper's error tables, and print them beside the published values."""
    machine = Machine(**machine_options)
    world = machine.world()
    reporter = Reporter("auto", world.is_root)
    world.on_root(lambda: options.make_folder(out))
    tables: dict[int, list[paper.Result]] = {}
    pages = []
    for dim in dims or (1, 2, 3):
        tables[dim] = list(paper.recompute(machine, world, dim, full, reporter))
        pages.append(f"## {dim}-D: ours (published)\n\n{paper.error_table(tables[dim])}\n")
        reporter.say(pages[-1])
        world.on_root(lambda: disk.replace_text(out / "tables.md", "\n".join(pages)))
    plot = world.on_root(lambda: draw_convergence(tables, out / "convergence.png") if can_draw() else None)
    reporter.say(f"convergence plot: {plot or 'not drawn; install the `plot` extra'}")
    results = [result for table in tables.values() for result in table]
    mismatches = sum(not result.agrees for result in results)
    if mismatches:
        raise Dist2shocError(f"{mismatches} of {len(results)} columns do not match the paper")
    reporter.say(f"all {len(results)} columns match the paper: within 1 % in 1-D, and 0.1 % in 2-D and 3-D")
