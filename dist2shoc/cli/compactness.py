"""`dist2shoc compactness`: compare the compact schemes with the other methods."""

import dataclasses
from typing import Any

import click

from ..pictures.study_charts import draw_compactness
from ..studies import compactness
from . import options, study


@click.command("compactness")
@options.out_folder("results/compactness")
@click.option("--only-split-step", is_flag=True, help="Leave out the comparison with other stencils.")
@options.integrator
@study.shared_options
def command(quick: bool, only_split_step: bool, integrator: str, **study_options: Any) -> None:
    """Measure the compact schemes against `wide` and `cd` at each order, and against split-step."""
    settings = dataclasses.replace(compactness.QUICK if quick else compactness.FULL, integrator=integrator)
    study.run_study(
        "compactness",
        lambda machine, world, say: compactness.measure(machine, world, settings, say, not only_split_step),
        compactness.report,
        draw_compactness,
        **study_options,
    )
