"""`dist2shoc spectrum`: compute the kinetic-energy and number spectra of a saved state."""

import functools
from pathlib import Path
from typing import Any

import click

from ..backends.choice import Machine
from ..io.saved_diagnostics import spectrum_in
from ..io.saved_states import list_states
from ..io.table import csv_text
from . import options


@click.command("spectrum")
@click.argument("path", type=options.PATH)
@options.machine
def command(path: Path, **machine_options: Any) -> None:
    """Print the spectra of a state file, or of a run's last state, as CSV."""
    machine = Machine(**machine_options)
    world = machine.world()
    states = world.on_root(functools.partial(list_states, path))
    columns = spectrum_in(states[-1], machine, world)
    if world.is_root:
        click.echo(csv_text(columns), nl=False)
