"""`dist2shoc gather`: turn a folder of benchmark results into a scaling table and plot."""

from pathlib import Path

import click

from ..io import disk
from ..pictures.canvas import can_draw
from ..pictures.study_charts import draw_scaling
from ..studies import scaling
from . import options


def summarise(folder: Path) -> None:
    """Write scaling.md and scaling.png from the `bench` results in a folder, and print the table."""
    studies = scaling.gather(folder)
    text = "\n".join(scaling.scaling_table(title, points) for title, points in studies.items())
    disk.replace_text(folder / "scaling.md", text)
    plot = draw_scaling(studies, folder / "scaling.png") if can_draw() else "not drawn; install the `plot` extra"
    click.echo(f"{text}\ntable: {folder / 'scaling.md'}\nplot: {plot}")


@click.command("gather")
@click.argument("folder", metavar="DIR", type=options.PATH)
def command(folder: Path) -> None:
    """Make a scaling table and plots from a folder of `bench` results."""
    summarise(folder)
