"""What `compactness` and `project` share: their options, their launch, and the writing of their results."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..backends.choice import Machine
from ..errors import InputError
from ..io import disk
from ..io.progress import Reporter
from ..parallel import launcher
from ..parallel.world import World
from ..pictures.canvas import can_draw
from . import options

Study = dict[str, Any]

shared_options = options.combined(
    click.option("--ranks", type=click.IntRange(min=2), default=2, show_default=True, help="Unless under a launcher."),
    options.launcher_command,
    click.option("--quick", is_flag=True, help="Use tiny grids, only to show that the study runs."),
    options.machine,
)


def run_study(
    name: str,
    measure: Callable[[Machine, World, Callable[[str], None]], Study],
    report: Callable[[Study], str],
    draw: Callable[[Study, Path], Path],
    out: Path,
    ranks: int,
    launcher_command: str,
    backend: str,
    threads: int | None,
    halo: str,
    split: str,
) -> None:
    """Measure a study, and write its data, report and chart to `out` as <name>.json, .md and .png.

    Halos need neighbours, so a command that was started alone starts itself again under a launcher.
    """
    if launcher.launched_size() == 1 and launcher.LAUNCHED_BY_US not in os.environ:
        sys.exit(launcher.launch(launcher_command, ranks, sys.argv[1:]))
    machine = Machine(backend, threads or 1, halo, split)
    world = machine.world()
    if world.size < 2:
        raise InputError("this study needs 2 ranks or more")
    say = Reporter("lines", world.is_root).say
    world.on_root(lambda: options.make_folder(out))
    study = measure(machine, world, say)

    def write_results() -> None:
        options.write_json(out / f"{name}.json", study)
        disk.replace_text(out / f"{name}.md", report(study))
        if can_draw():
            draw(study, out / f"{name}.png")
        say(f"\n{report(study)}\nresults in {out}")

    world.on_root(write_results)
