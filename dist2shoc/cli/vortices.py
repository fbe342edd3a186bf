from pathlib import Path

import click

from ..case.grid import AXES
from ..io.saved_diagnostics import vortices_in
from ..io.saved_states import states_in
from ..io.state_file import StateFile
from . import options


@click.command("vortices")
@click.argument("path", type=options.PATH)
@click.option("--threshold", type=click.FloatRange(0, 1), help="Default: the run's output.vortex_threshold.")
def command(path: Path, threshold: float | None) -> None:
    """Prints the vortices of a run or a state file as CSV."""
    for number, state_path in enumerate(states_in(path)):
        with StateFile(state_path) as state:
            each = [
                ([reader.name] * bool(reader.name), vortices_in(reader, threshold))
                for reader in state.component_readers()
            ]
        header, dim = state.header, state.grid.dim
        if number == 0:
            last = ["total_length"] * (dim == 3) + ["component"] * bool(state.components)
            click.echo(",".join(["step", "time", *AXES[:dim], "charge", *last]))
        for name, found in each:
            for position, charge in zip(found.positions.tolist(), found.charges.tolist(), strict=True):
                cells = [header.step, header.time, *position, charge, *[found.length] * (dim == 3), *name]
                click.echo(",".join(map(str, cells)))
