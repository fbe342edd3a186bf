"""Turns a setting's value (a number, formula, callable, array or file) into a field source for each component."""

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
from .stored import FieldRequest, StoredArray
from .text_files import open_text

SIGNATURE_BYTES = 64  # enough of a file's start to tell its format
# How far, in grid spacings, a file's first and last coordinates may be from the grid's without a warning.
STATE_COORDINATE_TOLERANCE = 1e-6  # a state file's are exact
USER_COORDINATE_TOLERANCE = 0.05  # those in other files may have been rounded


def _reader_for(value: FileInput) -> Callable[[FieldRequest], StoredArray]:
    """Return the function that opens this file, chosen by the file's content."""
    path = value.file
    try:
        with path.open("rb") as stream:
            signature = stream.read(SIGNATURE_BYTES)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if value.resample:
        if not is_state_file(value):
            raise InputError(f"resample needs the psi of a checkpoint or snapshot, which {path} is not")
        return lambda request: resampled(path, request.grid, request.component)
    if signature.startswith(b"\x93NUMPY"):
        return open_npy
    if signature.startswith(b"PK"):
        return open_npz
    if h5py.is_hdf5(path):
        return open_hdf5_field
    if signature.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's own format; write it with save -v7")
    # The oldest format has no signature, but begins with small binary integers.
    is_matlab = signature.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0\0" in signature)
    return open_old_matlab if is_matlab else open_text


def open_sources(value: Any, equation: Equation, grid: Grid, key: str, local_box: Box, start: float = 0.0) -> Sources:
    """Return a source for each component, from the validated value of the setting `key`. `start` is the first time.

    The value is one field for all components, a table by name, or an array or file with a first axis for them.
    """
    names = equation.names
    if isinstance(value, ByComponent):
        equation.refuse_unknown_components(value, key)
        fields = equation.per_component(value, Formula("1" if key.endswith("imprint") else "0"))
        return Sources(
            _open_component(field, grid, f"{key}.{name}", local_box, start, (name,), 0)
            for name, field in zip(names, fields, strict=True)
        )
    components = range(len(names))
    stacked_shapes = [(len(names), *shape) for shape in (grid.shape, boxes.shape_of(local_box))]
    if equation.components and tuple(getattr(value, "shape", ())) in stacked_shapes:
        return Sources(source_of(value[component], grid, key, local_box, start) for component in components)
    if isinstance(value, FileInput):
        return Sources(_open_component(value, grid, key, local_box, start, names, index) for index in components)
    return Sources([source_of(value, grid, key, local_box, start)] * len(names))


def _locate_component(value: FileInput, names: Sequence[str], component: int) -> tuple[int, int]:
    """Return a component's index in the file, and how many the file should hold. A state file is searched by name."""
    stored_names: Sequence[str] = ()
    if is_state_file(value):
        with contextlib.suppress(DamagedFile), StateFile(value.file) as state:
            stored_names = state.components
    if not stored_names:
        if value.component:
            raise InputError(f"{value.file} is not a state file with components, so `component` means nothing")
        return component, len(names)
    name = value.component or names[component]
    if name not in stored_names:
        raise InputError(
            f'{value.file} has no component {name!r}; choose one of {", ".join(stored_names)} with component = "..."'
        )
    return stored_names.index(name), len(stored_names)


def _open_component(
    value: Any, grid: Grid, key: str, local_box: Box, start: float, names: Sequence[str], component: int
) -> Source:
    """Return the source of one component. For a file, give it a warning if the file's coordinates do not fit."""
    if not isinstance(value, FileInput):
        return source_of(value, grid, key, local_box, start)
    try:
        setting = key.rpartition(".")[2]
        index, count = _locate_component(value, names, component)
        stored = _reader_for(value)(FieldRequest(value.file, value.dataset, grid, local_box, setting, index, count))
    except InputError as error:
        raise InputError(error.message, key) from None
    key = f"{key} ({value.file})"
    is_state = is_state_file(value)
    advice = " To interpolate it onto this grid, add resample = true." if is_state else ""
    if is_state and stored.shape != grid.shape:
        raise InputError(f"has the shape {stored.shape}, but the grid is {grid.shape}.{advice}", key)
    source = ArraySource(grid, key, stored)
    tolerance = STATE_COORDINATE_TOLERANCE if is_state else USER_COORDINATE_TOLERANCE
    for axis, name in enumerate(AXES[: grid.dim]):
        first, last = (grid.coordinates(axis, range(end, end + 1))[0] for end in (0, grid.shape[axis] - 1))
        file_first, file_last = stored.coordinate_ends.get(name, (first, last))
        if max(abs(first - file_first), abs(last - file_last)) > grid.spacing[axis] * tolerance and not source.warning:
            source.warning = (
                f"its {name} runs from {file_first:.9g} to {file_last:.9g}, but the grid's from {first:.9g} to "
                f"{last:.9g}. It is taken point for point, and so stretched or moved.{advice}"
            )
    if stored.x_mesh_name and _x_varies_along_second_axis(value, grid, stored.x_mesh_name):
        source.warning = (
            f"its {stored.x_mesh_name} varies along the second index, as meshgrid makes it, but fields are indexed "
            '(x, y, z). So x and y are swapped. Save it from ndgrid, or from meshgrid with indexing="ij".'
        )
    return source


def _x_varies_along_second_axis(value: FileInput, grid: Grid, name: str) -> bool:
    """Return whether the file's array `name`, of x at every point, changes along its second axis and not its first."""
    corner = (range(2), range(2), *grid.box[2:]) if grid.dim == 3 else (range(2), grid.box[1])
    x = _reader_for(value)(FieldRequest(value.file, name, grid, corner, name)).read(corner)
    return bool(np.all(x[0, 0] == x[1, 0]) and np.all(x[0, 0] != x[0, 1]))


def is_state_file(value: Any) -> bool:
    """Return whether a value names the /psi of a state file, and so comes with a grid and a checksum."""
    if not isinstance(value, FileInput) or (value.dataset or "psi").lstrip("/") != "psi":
        return False
    try:
        with open_hdf5(value.file) as file:
            return "dist2shoc_version" in file.attrs and "psi" in file
    except HDF5_FAULTS:
        return False
