"""Options and output that several commands share."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..backends.choice import BACKENDS, HALO_MODES
from ..io import disk
from ..parallel import launcher

PATH = click.Path(path_type=Path, readable=False)
COUNT = click.IntRange(min=1)

Decorator = Callable[[Any], Any]


def combined(*decorators: Decorator) -> Decorator:
    """Return one decorator that adds all of these options, in this order."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def words(*choices: str) -> click.Choice:
    """Return the type of an option that takes one of these words, in upper or lower case."""
    return click.Choice(choices, case_sensitive=False)


def whole_numbers(context: click.Context, parameter: click.Parameter, text: str) -> tuple[int, ...]:
    """Parse an option such as "64,64,128" or "64x64" into positive integers. This is a click callback."""
    if not re.fullmatch(r"\s*[1-9]\d{0,14}(\s*[,x ]\s*[1-9]\d{0,14})*\s*", text):
        raise click.BadParameter(f"should be positive whole numbers joined by commas; got {text!r}.")
    return tuple(map(int, re.findall(r"\d+", text)))


split = click.option(
    "--split",
    default="auto",
    metavar="auto|slabs|pencils|PX,PY",
    help="Ranks along x and y, in 3-D. auto keeps slabs unless pencils are clearly better.",
)
processors = combined(
    click.option(
        "--backend",
        type=words("auto", *BACKENDS),
        default="auto",
        help="auto takes cuda, else cpu, else numpy.",
    ),
    click.option("--threads", type=COUNT, help="Threads per rank on the cpu back end. Default: its share of cores."),
    click.option(
        "--halo",
        type=words(*HALO_MODES),
        default="auto",
        help="Send a GPU's halos from device memory, or through the host.",
    ),
)
machine = combined(processors, split)
integrator = click.option(
    "--integrator", type=words("rk4", "leapfrog", "auto"), default="rk4", show_default=True, help="The time stepper."
)
ranks_per_run = click.option(
    "--ranks-per-run",
    type=COUNT,
    metavar="N",
    help="Ranks to each grid of an ensemble or a sweep. Default: the fewest that hold it, unless some would idle.",
)
overrides = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override a key, as in time.end=20."
)
launcher_command = click.option(
    "--launcher", "launcher_command", default=launcher.default_command, help="Default: 'mpirun -n {ranks}'."
)


def out_folder(default: str) -> Decorator:
    """Return the --out option, with this folder as its default."""
    return click.option("--out", type=PATH, default=default, show_default=True, metavar="DIR", help="Where results go.")


def make_folder(folder: Path) -> None:
    """Create a folder and its parents, unless it exists."""
    with disk.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def write_json(path: Path, data: Any) -> None:
    """Write data as indented JSON, replacing the file atomically."""
    disk.replace_text(path, json.dumps(data, indent=1) + "\n")
