import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from ..diagnostics.spectra import COLUMNS
from ..errors import InputError
from ..io.run_folder import RunFolder
from ..io.saved_states import checked, states_in
from ..io.state_file import StateFile
from ..io.table import read_columns
from ..pictures import charts, fields, scenes
from ..studies import scaling
from . import options

_STUDIES = {"compactness": charts.draw_compactness, "projection": charts.draw_projection}


@click.command("plot")
@click.argument("path", type=options.PATH)
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="Default: plots/ in a run's folder; else beside the data."
)
@click.option("--no-animation", is_flag=True, help="Skip the animation of a run's snapshots.")
def command(path: Path, out: Path | None, no_animation: bool) -> None:
    """Draws a run's folder, a state file, a spectrum's CSV or a study."""
    if not path.exists():
        raise InputError(f"there is no file or folder {path}")
    if path.suffix.lower() == ".csv":
        pictures = _spectra([path], out or path.parent, path.stem)
    elif not path.is_dir():
        pictures = _state(checked(path), out or path.parent)
    elif RunFolder(path).results():
        pictures = _run(RunFolder(path), out or path / "plots", not no_animation)
    else:
        pictures = _study(path, out or path)
    for picture in filter(None, pictures):
        click.echo(picture)


def _suffixes(path: Path) -> Iterator[tuple[int, str]]:
    """Each component has pictures of its own."""
    with StateFile(path) as state:
        return enumerate([f"-{name}" for name in state.components] or [""])


def _scenes(path: Path, number: int, out: Path, prefix: str, suffix: str) -> Iterator[Path | None]:
    with StateFile(path) as state:
        if state.grid.dim == 3:
            yield scenes.draw_tangle(state.component_readers()[number], out / f"{prefix}tangle{suffix}.png")
            yield scenes.draw_surface(state.component_readers()[number], out / f"{prefix}surface{suffix}.png")


def _spectra(paths: Sequence[Path], out: Path, name: str) -> Iterator[Path | None]:
    spectra = [read_columns(path, has_steps=False) for path in paths]
    if not all({"k", *COLUMNS} <= own.keys() and len(own["k"]) > 1 for own in spectra):
        raise InputError(f"{paths[-1]} is not a spectrum, which has the columns k, {', '.join(COLUMNS)}")
    for column in spectra[-1] if spectra else ():
        if column.startswith("number"):
            suffix = column.removeprefix("number")
            yield charts.draw_spectra(spectra, out / f"{name}{suffix.replace('_', '-', 1)}.png", suffix)


def _state(path: Path, out: Path) -> Iterator[Path | None]:
    for number, suffix in _suffixes(path):
        yield fields.draw_state(path, out / f"{path.stem}{suffix}.png", number)
        yield fields.draw_vortices([path], out / f"{path.stem}-vortices{suffix}.png", number)
        yield from _scenes(path, number, out, f"{path.stem}-", suffix)


def _run(folder: RunFolder, out: Path, animate: bool) -> Iterator[Path | None]:
    yield charts.draw_observables(folder.table, out / "observables.png")
    yield from _spectra(folder.spectra(), out, "spectrum")
    states = states_in(folder.path)
    for number, suffix in _suffixes(states[-1]):
        yield fields.draw_state(states[-1], out / f"state{suffix}.png", number)
        yield fields.draw_vortices(states, out / f"vortices{suffix}.png", number)
        yield from _scenes(states[-1], number, out, "", suffix)
        if animate and len(states) > 1:
            yield fields.draw_animation(states, out / f"animation{suffix}.gif", number)


def _study(folder: Path, out: Path) -> Iterator[Path | None]:
    has_scaling = bool(scaling.read_results(folder))
    named = [name for name in _STUDIES if (folder / f"{name}.json").exists()]
    if not has_scaling and not named:
        raise InputError(f"{folder} holds neither a run's results nor a study")
    if has_scaling:
        yield charts.draw_scaling(scaling.gather(folder), out / "scaling.png")
    for name in named:
        yield _STUDIES[name](json.loads((folder / f"{name}.json").read_bytes()), out / f"{name}.png")
