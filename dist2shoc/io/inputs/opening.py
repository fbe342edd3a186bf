"""Any field as a source. A file's format is told from its content."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import h5py
import numpy as np

from ...case.equation import Equation
from ...case.grid import AXES, Grid
from ...case.section import ByComponent, FileInput
from ...case.sources import ArraySource, Source, Sources, source_of
from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ...formulas.formula import Formula
from ..state_file import HDF5_FAULTS, DamagedFile, StateFile, open_hdf5
from .hdf5_files import open_hdf5_field
from .matlab_files import open_old_matlab
from .numpy_files import open_npy, open_npz
from .resample import resampled
from .stored import Request, Stored
from .text_files import open_text

_RESAMPLE = "To interpolate it onto this grid, add resample = true."


def _reader(value: FileInput) -> Callable[[Request], Stored]:
    path = value.file
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if value.resample:
        if not is_state_file(value):
            raise InputError(f"resample needs the psi of a checkpoint or snapshot, which {path} is not")
        return lambda request: resampled(path, request.grid, request.component)
    if start.startswith(b"\x93NUMPY"):
        return open_npy
    if start.startswith(b"PK"):
        return open_npz
    if h5py.is_hdf5(path):
        return open_hdf5_field
    if start.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's own format; write it with save -v7")
    # The oldest format has no signature, but begins with small binary integers.
    is_matlab = start.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0\0" in start)
    return open_old_matlab if is_matlab else open_text


def open_sources(value: Any, equation: Equation, grid: Grid, key: str, own: Box, start: float = 0.0) -> Sources:
    """For a checked field: one for all components, a table, or an array or file with a first axis for them."""
    names = equation.names
    if isinstance(value, ByComponent):
        equation.refuse_unknown_components(value, key)
        values = equation.per_component(value, Formula("1" if key.endswith("imprint") else "0"))
        return Sources(
            _open(item, grid, f"{key}.{name}", own, start, (name,), 0) for name, item in zip(names, values, strict=True)
        )
    shapes = [(len(names), *shape) for shape in (grid.shape, boxes.shape_of(own))]
    if equation.components and tuple(getattr(value, "shape", ())) in shapes:
        return Sources(source_of(value[number], grid, key, own, start) for number in range(len(names)))
    if isinstance(value, FileInput):
        return Sources(_open(value, grid, key, own, start, names, number) for number in range(len(names)))
    return Sources([source_of(value, grid, key, own, start)] * len(names))


def _place_in(value: FileInput, names: Sequence[str], number: int) -> tuple[int, int]:
    """The component's index in the file, and how many that should have. A state file knows them by name."""
    stored: Sequence[str] = ()
    if is_state_file(value):
        with contextlib.suppress(DamagedFile), StateFile(value.file) as state:
            stored = state.components
    if not stored and value.component:
        raise InputError(f"{value.file} is not a state file with components, so `component` means nothing")
    if stored and (name := value.component or names[number]) not in stored:
        raise InputError(
            f'{value.file} has no component {name!r}; choose one of {", ".join(stored)} with component = "..."'
        )
    return (stored.index(name), len(stored)) if stored else (number, len(names))


def _open(value: Any, grid: Grid, key: str, own: Box, start: float, names: Sequence[str], number: int) -> Source:
    if not isinstance(value, FileInput):
        return source_of(value, grid, key, own, start)
    try:
        role, place = key.rpartition(".")[2], _place_in(value, names, number)
        stored = _reader(value)(Request(value.file, value.dataset, grid, own, role, *place))
    except InputError as error:
        raise InputError(error.message, key) from None
    key, cure = f"{key} ({value.file})", f" {_RESAMPLE}" * is_state_file(value)
    if cure and stored.shape != grid.shape:
        raise InputError(f"has the shape {stored.shape}, but the grid is {grid.shape}.{cure}", key)
    source = ArraySource(grid, key, stored)
    for axis, name in enumerate(AXES[: grid.dim]):
        ours = [grid.coordinates(axis, range(n, n + 1))[0] for n in (0, grid.shape[axis] - 1)]
        theirs, slack = stored.ends.get(name, ours), grid.spacing[axis] * (1e-6 if cure else 0.05)
        if max(abs(ours[0] - theirs[0]), abs(ours[1] - theirs[1])) > slack and not source.warning:
            source.warning = (
                f"its {name} runs from {theirs[0]:.9g} to {theirs[1]:.9g}, but the grid's from {ours[0]:.9g} to "
                f"{ours[1]:.9g}. It is taken point for point, and so stretched or moved.{cure}"
            )
    if stored.x_array and _x_is_second(value, grid, stored.x_array):
        source.warning = (
            f"its {stored.x_array} varies along the second index, as meshgrid makes it, but fields are indexed "
            '(x, y, z). So x and y are swapped. Save it from ndgrid, or from meshgrid with indexing="ij".'
        )
    return source


def _x_is_second(value: FileInput, grid: Grid, name: str) -> bool:
    corner = (range(2), range(2), *grid.box[2:]) if grid.dim == 3 else (range(2), grid.box[1])
    x = _reader(value)(Request(value.file, name, grid, corner, name)).read(corner)
    return bool(np.all(x[0, 0] == x[1, 0]) and np.all(x[0, 0] != x[0, 1]))


def is_state_file(value: Any) -> bool:
    """Whether an input is the /psi of a state file, and so has a grid and a checksum."""
    if not isinstance(value, FileInput) or (value.dataset or "psi").lstrip("/") != "psi":
        return False
    try:
        with open_hdf5(value.file) as file:
            return "dist2shoc_version" in file.attrs and "psi" in file
    except HDF5_FAULTS:
        return False
