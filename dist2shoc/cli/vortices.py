"""`dist2shoc vortices`: list the vortices in saved states."""

from pathlib import Path

import click

from ..case.grid import AXES
from ..io.saved_diagnostics import vortices_in
from ..io.saved_states import verified_states
from ..io.state_file import StateFile
from . import options


@click.command("vortices")
@click.argument("path", type=options.PATH)
@click.option("--threshold", type=click.FloatRange(0, 1), help="Default: the run's output.vortex_threshold.")
def command(path: Path, threshold: float | None) -> None:
    """Print the vortices of a run or a state file as CSV."""
    for number, state_path in enumerate(verified_states(path)):
        with StateFile(state_path) as state:
            by_component = [(reader.name, vortices_in(reader, threshold)) for reader in state.component_readers()]
        header, dim = state.header, state.grid.dim
        if number == 0:
            columns = ["step", "time", *AXES[:dim], "charge"]
            if dim == 3:
                columns.append("total_length")
            if state.components:
                columns.append("component")
            click.echo(",".join(columns))
        for name, vortices in by_component:
            for position, charge in zip(vortices.positions.tolist(), vortices.charges.tolist(), strict=True):
                cells = [header.step, header.time, *position, charge]
                if dim == 3:
                    cells.append(vortices.length)
                if name:
                    cells.append(name)
                click.echo(",".join(map(str, cells)))
