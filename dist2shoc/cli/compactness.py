"""`dist2shoc compactness`: compare the compact schemes with the other methods."""

from typing import Any

import click

from ..pictures.charts import draw_compactness
from ..studies import compactness
from . import options, study


@click.command("compactness")
@options.out_folder("results/compactness")
@click.option("--only-split-step", is_flag=True, help="Leave out the comparison with other stencils.")
@study.shared_options
def command(quick: bool, only_split_step: bool, **study_options: Any) -> None:
    """Measure the compact schemes against `wide` and `cd` at each order, and against split-step."""
    settings = compactness.QUICK if quick else compactness.FULL
    study.run_study(
        "compactness",
        lambda machine, world, say: compactness.measure(machine, world, settings, say, not only_split_step),
        compactness.report,
        draw_compactness,
        **study_options,
    )
