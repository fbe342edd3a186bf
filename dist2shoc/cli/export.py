"""`dist2shoc export`: convert saved states for ParaView."""

from pathlib import Path

import click

from ..io import xdmf
from ..io.saved_states import verified_states
from . import options


@click.command("export")
@click.argument("path", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="Default: paraview/ beside the data.")
def command(path: Path, out: Path | None) -> None:
    """Write a run or a state file as an XDMF series for ParaView."""
    states = verified_states(path)
    folder = path if path.is_dir() else path.parent
    click.echo(xdmf.export(states, out or folder / "paraview"))
