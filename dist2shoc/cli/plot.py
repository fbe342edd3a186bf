"""`dist2shoc plot`: choose the pictures that suit a file or folder, and draw them.

Each _draw function yields the paths that it wrote, and None for a picture that had nothing to show.
"""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from ..diagnostics.spectra import COLUMNS
from ..errors import InputError
from ..io.field_file import is_field_file
from ..io.run_folder import RunFolder
from ..io.saved_fields import SavedField
from ..io.saved_states import has_states, verified_states, verify_state
from ..io.state_file import StateFile
from ..io.table import read_columns
from ..pictures import charts, fields, reduced_fields, scenes, study_charts
from ..studies import scaling
from ..sweeps.chart import draw_sweep
from ..sweeps.table import FILE_NAME, Sweep
from . import options

_STUDY_CHARTS = {"compactness": study_charts.draw_compactness, "projection": study_charts.draw_projection}


@click.command("plot")
@click.argument("path", type=options.PATH)
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="Default: plots/ in a run's folder; else beside the data."
)
@click.option("--no-animation", is_flag=True, help="Skip the animations.")
def command(path: Path, out: Path | None, no_animation: bool) -> None:
    """Draw a run's folder, a state file, a reduced field, a spectrum's CSV, a sweep or a study."""
    if not path.exists():
        raise InputError(f"there is no file or folder {path}")
    path = path.parent if path.name == FILE_NAME else path
    if path.suffix.lower() == ".csv":
        pictures = _draw_spectra([path], out or path.parent, path.stem)
    elif is_field_file(path):
        pictures = _draw_field(path, out or path.parent, not no_animation)
    elif not path.is_dir():
        pictures = _draw_state(verify_state(path), out or path.parent)
    elif (path / FILE_NAME).exists():
        pictures = iter([draw_sweep(Sweep.read(path), (out or path) / "sweep.png")])
    elif RunFolder(path).result_files():
        pictures = _draw_run(RunFolder(path), out or path / "plots", not no_animation)
    else:
        pictures = _draw_study(path, out or path)
    for picture in filter(None, pictures):
        click.echo(picture)


def _component_suffixes(path: Path) -> Iterator[tuple[int, str]]:
    """Return the index of each component of a state file, and the suffix of its pictures' names."""
    with StateFile(path) as state:
        return enumerate([f"-{name}" for name in state.components] or [""])


def _draw_scenes(path: Path, component: int, out: Path, prefix: str, suffix: str) -> Iterator[Path | None]:
    """Draw the vortex lines and a density surface of one component, if the state is 3-D."""
    with StateFile(path) as state:
        if state.grid.dim == 3:
            yield scenes.draw_vortex_lines(state.component_readers()[component], out / f"{prefix}tangle{suffix}.png")
            yield scenes.draw_isosurface(state.component_readers()[component], out / f"{prefix}surface{suffix}.png")


def _draw_spectra(paths: Sequence[Path], out: Path, name: str) -> Iterator[Path | None]:
    """Draw a series of spectrum files, in one picture for each component."""
    if not paths:
        return
    spectra = [read_columns(path, has_steps=False) for path in paths]
    if not all({"k", *COLUMNS} <= spectrum.keys() and len(spectrum["k"]) > 1 for spectrum in spectra):
        raise InputError(f"{paths[-1]} is not a spectrum, which has the columns k, {', '.join(COLUMNS)}")
    for column in spectra[-1]:
        if column.startswith("number"):
            suffix = column.removeprefix("number")
            yield charts.draw_spectra(spectra, out / f"{name}{suffix.replace('_', '-', 1)}.png", suffix)


def _draw_state(path: Path, out: Path) -> Iterator[Path | None]:
    """Draw the density, phase and vortices of each component of one state file."""
    for component, suffix in _component_suffixes(path):
        yield fields.draw_state(path, out / f"{path.stem}{suffix}.png", component)
        yield fields.draw_vortices([path], out / f"{path.stem}-vortices{suffix}.png", component)
        yield from _draw_scenes(path, component, out, f"{path.stem}-", suffix)


def _draw_field(path: Path, out: Path, animate: bool) -> Iterator[Path | None]:
    """Draw a reduced field, and animate it if asked."""
    field = SavedField(path)
    yield reduced_fields.draw_field(field, out / f"field-{path.stem}.png")
    if animate:
        yield reduced_fields.animate_field(field, out / f"field-{path.stem}.gif")


def _draw_run(folder: RunFolder, out: Path, animate: bool) -> Iterator[Path | None]:
    """Draw a run's observables, spectra, reduced fields, last state and vortices, and animate them if asked."""
    yield charts.draw_observables(folder.table, out / "observables.png")
    yield from _draw_spectra(folder.spectra(), out, "spectrum")
    for path in folder.fields():
        yield from _draw_field(path, out, animate)
    states = verified_states(folder.path) if has_states(folder) else []
    for component, suffix in _component_suffixes(states[-1]) if states else ():
        yield fields.draw_state(states[-1], out / f"state{suffix}.png", component)
        yield fields.draw_vortices(states, out / f"vortices{suffix}.png", component)
        yield from _draw_scenes(states[-1], component, out, "", suffix)
        if animate and len(states) > 1:
            yield fields.draw_animation(states, out / f"animation{suffix}.gif", component)


def _draw_study(folder: Path, out: Path) -> Iterator[Path | None]:
    """Draw the chart of each study whose results are in a folder."""
    has_scaling = bool(scaling.read_results(folder))
    study_names = [name for name in _STUDY_CHARTS if (folder / f"{name}.json").exists()]
    if not has_scaling and not study_names:
        raise InputError(f"{folder} holds neither a run's results nor a study")
    if has_scaling:
        yield study_charts.draw_scaling(scaling.gather(folder), out / "scaling.png")
    for name in study_names:
        yield _STUDY_CHARTS[name](json.loads((folder / f"{name}.json").read_bytes()), out / f"{name}.png")
