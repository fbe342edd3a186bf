"""`dist2shoc project`: predict the parallel efficiency on many ranks from a cost model."""

from dataclasses import asdict
from typing import Any

import click

from ..pictures.study_charts import draw_projection
from ..studies import projection
from . import options, study

POSITIVE = click.FloatRange(min=0, max=1e9, min_open=True)
SIDE = click.IntRange(4, 100_000)


@click.command("project", context_settings={"show_default": True})
@click.option("--side", type=SIDE, default=2048, help="Points along a side of the cube, for strong scaling.")
@click.option("--weak-side", type=SIDE, default=512, help="The side of one rank's cube, for weak scaling.")
@click.option("--gpu-bandwidth", type=POSITIVE, default=1800.0, help="The assumed GPU's memory bandwidth, GB/s.")
@click.option("--gpu-latency", type=POSITIVE, default=20.0, help="Its latency per exchange, in microseconds.")
@click.option("--gpu-link", type=POSITIVE, default=25.0, help="Its network link, shared by all faces, GB/s.")
@options.integrator
@options.out_folder("results/projection")
@study.shared_options
def command(
    side: int,
    weak_side: int,
    gpu_bandwidth: float,
    gpu_latency: float,
    gpu_link: float,
    integrator: str,
    quick: bool,
    **study_options: Any,
) -> None:
    """Fit a model of the time per step, and project it to 1024 ranks.

    Where there is no GPU, also project the one that the --gpu options describe.
    """
    if integrator == "auto":  # which is what it chooses for the smooth problem that is timed
        integrator = "leapfrog"
    assumed = projection.assumed_gpu(gpu_bandwidth * 1e9, gpu_latency * 1e-6, gpu_link * 1e9, integrator)
    inputs = {"side": side, "weak_side": weak_side, "assumed_gpu": asdict(assumed)}
    study.run_study(
        "projection",
        lambda machine, world, say: projection.measure(machine, world, quick, say, integrator) | inputs,
        projection.report,
        draw_projection,
        **study_options,
    )
