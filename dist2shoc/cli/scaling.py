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
from ..parallel.resources import own_cores
from ..studies.scaling import result_path
from . import bench, gather, options


def _doubling() -> str:
    return ",".join(str(2**n) for n in range(max(len(own_cores()), 2).bit_length()))


def _fitted(wish: SplitRequest, ranks: int) -> SplitRequest:
    if not isinstance(wish, tuple):
        return wish
    return "slabs" if ranks % wish[1] else (ranks // wish[1], wish[1])


@click.command("scaling")
@click.argument("mode", type=options.words("weak", "strong"))
@click.option("--ranks", default=_doubling, callback=options.whole_numbers, help="Default: 1,2,4... up to the cores.")
@click.option("--out", type=options.PATH, metavar="DIR", help="Default: results/scaling-<mode>.")
@options.launcher_command
@bench.problem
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
    """Runs `bench` on each number of ranks, and gathers the results.

    In a weak study --shape is that of one rank. Each rank has one thread unless --threads says otherwise.
    PX,PY keeps its PY on other numbers of ranks, and gives way to slabs where that does not divide them.
    """
    if launcher.launched_size() > 1:
        raise InputError("`scaling` starts the launcher itself; run it without mpirun or srun")
    out = out or Path("results", f"scaling-{mode}")
    # In a weak study the grid is made to fit.
    shape = settings["shape"] if mode == "strong" else [1 << 20] * len(settings["shape"])
    grid = Grid(shape, [(0, 1)] * len(shape))
    scheme = Solver(settings["scheme"], order=settings["order"]).stencil
    runs = [
        choose_split(grid, count, _fitted(parse_split(split), count), scheme) for count in ranks for split in splits
    ]
    settings |= {
        "shape": ",".join(map(str, settings["shape"])),
        "threads": settings["threads"] or 1,
        "weak": mode == "weak",
    }
    flags = [
        f"--{key.replace('_', '-')}" + f"={value}" * (value is not True) for key, value in settings.items() if value
    ]
    for split in dict.fromkeys(runs):
        arguments = ["bench", *flags, f"--split={split[0]},{split[1]}", f"--out={result_path(out, mode, split)}"]
        if status := launcher.launch(launcher_command, math.prod(split), arguments):
            sys.exit(status)
    gather.summarise(out)
