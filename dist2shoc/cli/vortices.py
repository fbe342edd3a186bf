from pathlib import Path

import click

from ..analysis.saved import vortices_in
from ..io.saved_states import states_in
from ..io.state_file import StateFile
from ..model.grid import AXES
from . import options


@click.command("vortices")
@click.argument("path", type=options.PATH)
@click.option("--threshold", type=click.FloatRange(0, 1), help="Default: the run's output.vortex_threshold.")
def command(path: Path, threshold: float | None) -> None:
    """Prints the vortices of a run or a state file as CSV."""
    for number, state_path in enumerate(states_in(path)):
        with StateFile(state_path) as state:
            found, header, dim = vortices_in(state, threshold), state.header, state.grid.dim
        length = [found.length] * (dim == 3)
        if number == 0:
            click.echo(",".join(["step", "time", *AXES[:dim], "charge", *["total_length"] * len(length)]))
        for position, charge in zip(found.positions.tolist(), found.charges.tolist(), strict=True):
            click.echo(",".join(map(str, [header.step, header.time, *position, charge, *length])))
