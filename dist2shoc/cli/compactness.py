from typing import Any

import click

from ..pictures.charts import draw_compactness
from ..studies import compactness
from . import options, study


@click.command("compactness")
@options.out_folder("results/compactness")
@study.shared_options
def command(quick: bool, **settings: Any) -> None:
    """Measures the compact schemes against `wide` and `cd`, at each order."""
    chosen = compactness.QUICK if quick else compactness.FULL
    study.conduct(
        "compactness",
        lambda machine, world, say: compactness.measure(machine, world, chosen, say),
        compactness.report,
        draw_compactness,
        **settings,
    )
