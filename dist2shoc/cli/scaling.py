"""`dist2shoc scaling`: launch `bench` on several numbers of ranks, for a weak or strong scaling study."""

import math
import sys
from pathlib import Path
from typing import Any

import click

from ..case.case import Solver
from ..case.grid import Grid
from ..errors import InputError
from ..parallel import launcher
from ..parallel.patch import SplitRequest, choose_split, parse_split
from ..parallel.resources import allowed_cores
from ..studies.bench import UNLIMITED_SIDE
from ..studies.scaling import result_path
from . import bench, gather, options


def _default_rank_counts() -> str:
    """Return the powers of two up to the number of cores, as in "1,2,4", and at least "1,2"."""
    return ",".join(str(2**n) for n in range(max(len(allowed_cores()), 2).bit_length()))


def _adapt_split(request: SplitRequest, ranks: int) -> SplitRequest:
    """Return a split of `ranks` that keeps the requested ranks along y, or slabs if those do not divide it."""
    if not isinstance(request, tuple):
        return request
    along_y = request[1]
    return "slabs" if ranks % along_y else (ranks // along_y, along_y)


@click.command("scaling")
@click.argument("mode", type=options.words("weak", "strong"))
@click.option(
    "--ranks", default=_default_rank_counts, callback=options.whole_numbers, help="Default: 1,2,4... up to the cores."
)
@click.option("--out", type=options.PATH, metavar="DIR", help="Default: results/scaling-<mode>.")
@options.launcher_command
@bench.problem_options
@options.processors
@click.option(
    "--split",
    "splits",
    multiple=True,
    default=["auto"],
    metavar="auto|slabs|pencils|PX,PY",
    help="May be repeated, to compare.",
)
def command(
    mode: str, ranks: tuple[int, ...], out: Path | None, launcher_command: str, splits: tuple[str, ...], **settings: Any
) -> None:
    """Run `bench` on each number of ranks, and gather the results.

    In a weak study --shape is that of one rank. Each rank has one thread unless --threads says otherwise.
    PX,PY keeps its PY on other numbers of ranks, and gives way to slabs where that does not divide them.
    """
    if launcher.launched_size() > 1:
        raise InputError("`scaling` starts the launcher itself; run it without mpirun or srun")
    out = out or Path("results", f"scaling-{mode}")
    # A weak study's grid grows with the ranks, so its size never limits the split.
    shape = settings["shape"] if mode == "strong" else [UNLIMITED_SIDE] * len(settings["shape"])
    grid = Grid(shape, [(0, 1)] * len(shape))
    scheme = Solver(settings["scheme"], order=settings["order"]).laplacian
    runs = [
        choose_split(grid, count, _adapt_split(parse_split(split), count), scheme)
        for count in ranks
        for split in splits
    ]
    settings |= {
        "shape": ",".join(map(str, settings["shape"])),
        "threads": settings["threads"] or 1,
        "weak": mode == "weak",
    }
    flags = []
    for key, value in settings.items():
        flag = "--" + key.replace("_", "-")
        if value:
            flags.append(flag if value is True else f"{flag}={value}")
    for split in dict.fromkeys(runs):
        arguments = ["bench", *flags, f"--split={split[0]},{split[1]}", f"--out={result_path(out, mode, split)}"]
        status = launcher.launch(launcher_command, math.prod(split), arguments)
        if status:
            sys.exit(status)
    gather.summarise(out)
