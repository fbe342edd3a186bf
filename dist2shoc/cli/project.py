from dataclasses import asdict
from typing import Any

import click

from ..pictures.charts import draw_projection
from ..studies import projection
from . import options, study

POSITIVE = click.FloatRange(min=0, max=1e9, min_open=True)
SIDE = click.IntRange(4, 100_000)


@click.command("project", context_settings={"show_default": True})
@click.option("--side", type=SIDE, default=2048, help="Of the cube in the strong projection.")
@click.option("--weak-side", type=SIDE, default=512, help="Of one rank's cube in the weak projection.")
@click.option("--gpu-bandwidth", type=POSITIVE, default=1800.0, help="Assumed where there is no GPU: copy GB/s.")
@click.option("--gpu-latency", type=POSITIVE, default=20.0, help="Likewise: microseconds for one exchange.")
@click.option(
    "--gpu-link", type=POSITIVE, default=25.0, help="Likewise: GB/s of a rank's one link, which all its faces share."
)
@options.out_folder("results/projection")
@study.shared_options
def command(
    side: int,
    weak_side: int,
    gpu_bandwidth: float,
    gpu_latency: float,
    gpu_link: float,
    quick: bool,
    **settings: Any,
) -> None:
    """Fits a model of the time per step, and projects it to 1024 ranks."""
    assumed = projection.assumed_gpu(gpu_bandwidth * 1e9, gpu_latency * 1e-6, gpu_link * 1e9)
    asked = {"side": side, "weak_side": weak_side, "assumed_gpu": asdict(assumed)}
    study.conduct(
        "projection",
        lambda machine, world, say: projection.measure(machine, world, quick, say) | asked,
        projection.report,
        draw_projection,
        **settings,
    )
