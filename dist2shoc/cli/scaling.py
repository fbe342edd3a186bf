import sys
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..parallel import launcher
from ..parallel.resources import own_cores
from ..studies.scaling import result_path
from . import bench, gather, options


def _doubling() -> str:
    return ",".join(str(2**n) for n in range(max(len(own_cores()), 2).bit_length()))


@click.command("scaling")
@click.argument("mode", type=options.words("weak", "strong"))
@click.option("--ranks", default=_doubling, callback=options.whole_numbers, help="Default: 1,2,4... up to the cores.")
@click.option("--out", type=options.PATH, metavar="DIR", help="Default: results/scaling-<mode>.")
@options.launcher_command
@bench.problem
@options.machine
def command(mode: str, ranks: tuple[int, ...], out: Path | None, launcher_command: str, **settings: Any) -> None:
    """Runs `bench` on each number of ranks, and gathers the results.

    In a weak study --shape is that of one rank. Each rank has one thread unless --threads says otherwise.
    """
    if launcher.launched_size() > 1:
        raise InputError("`scaling` starts the launcher itself; run it without mpirun or srun")
    out = out or Path("results", f"scaling-{mode}")
    settings |= {
        "shape": ",".join(map(str, settings["shape"])),
        "threads": settings["threads"] or 1,
        "weak": mode == "weak",
    }
    flags = [
        f"--{key.replace('_', '-')}" + f"={value}" * (value is not True) for key, value in settings.items() if value
    ]
    for count in ranks:
        if status := launcher.launch(
            launcher_command, count, ["bench", *flags, f"--out={result_path(out, mode, count)}"]
        ):
            sys.exit(status)
    gather.summarise(out)
