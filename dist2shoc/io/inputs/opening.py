"""Turns a setting's value (a number, formula, callable, array or file) into a field source for each component."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py

from ...case.equation import Equation
from ...case.grid import Grid
from ...case.section import ByComponent, FileInput
from ...case.sources import ArraySource, Source, Sources, source_of
from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ...formulas.formula import Formula
from ..state_file import HDF5_FAULTS, DamagedFile, StateFile, open_hdf5
from .contents import Contents, FieldRequest
from .hdf5_files import hdf5_contents
from .matlab_files import old_matlab_contents
from .netcdf_files import netcdf3_contents
from .numpy_files import npy_contents, npz_contents
from .reading import read_field
from .resample import resampled_state
from .stored import StoredArray
from .text_files import text_contents

SIGNATURE_BYTES = 64  # enough of a file's start to tell its format
STATE_COORDINATE_TOLERANCE = 1e-6  # in grid spacings; a state file's coordinates are exact
# By how a file begins.
_FORMATS: dict[bytes, Callable[[FieldRequest], Contents]] = {
    b"\x93NUMPY": npy_contents,
    b"PK": npz_contents,
    b"CDF\x01": netcdf3_contents,
    b"CDF\x02": netcdf3_contents,
    b"MATLAB ": old_matlab_contents,
}
_REFUSED_FORMATS = {
    b"# Created by Octave": "Octave's own text format; write it with save -v7 or save -hdf5",
    b"Octave-1-": "Octave's own binary format; write it with save -v7 or save -hdf5",
    b"CDF\x05": "NetCDF's format CDF-5; convert it with nccopy -k netCDF-4",
    b"\x1f\x8b": "gzip's format; unpack it with gunzip",
}


def _reader_for(path: Path) -> Callable[[FieldRequest], Contents]:
    """Return the function that lists this file's arrays, chosen by the file's content."""
    try:
        with path.open("rb") as stream:
            signature = stream.read(SIGNATURE_BYTES)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if h5py.is_hdf5(path):
        return hdf5_contents
    for start, advice in _REFUSED_FORMATS.items():
        if signature.startswith(start):
            raise InputError(f"{path} is in {advice}")
    if path.suffix.lower() != ".mat" and _is_fortran_record(path, signature):
        raise InputError(f"{path} is a Fortran unformatted file, which does not say its type or shape; write text")
    # MATLAB's oldest format has no signature, but begins with small binary integers.
    default = old_matlab_contents if path.suffix.lower() == ".mat" and b"\0\0" in signature else text_contents
    return next((reader for start, reader in _FORMATS.items() if signature.startswith(start)), default)


def _is_fortran_record(path: Path, signature: bytes) -> bool:
    """Return whether a file begins with a length in four bytes, which comes again after that many."""
    marker = signature[:4]
    length = int.from_bytes(marker, "little")
    with path.open("rb") as stream:
        stream.seek(len(marker) + length)
        return length > 0 and stream.read(len(marker)) == marker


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


def _open_component(
    value: Any, grid: Grid, key: str, local_box: Box, start: float, names: Sequence[str], component: int
) -> Source:
    """Return the source of one component. That of a file has a warning if its coordinates do not fit."""
    if not isinstance(value, FileInput):
        return source_of(value, grid, key, local_box, start)
    setting = key.removesuffix(f".{names[0]}") if key.count(".") > 1 or key.startswith("psi.") else key
    request = FieldRequest(value, grid, local_box, setting.rpartition(".")[2], component, names)
    try:
        if is_state_file(value):
            stored = _read_state(request)
        elif value.component:
            raise InputError(f"{value.file} is not a state file with components, so `component` means nothing")
        else:
            stored = read_field(_reader_for(value.file)(request), request)
    except InputError as error:
        raise InputError(error.message, key) from None
    source = ArraySource(grid, f"{key} ({value.file})", stored)
    source.warning = stored.warning
    source.nan_advice = ". If that stands for no value, say what does with missing = 0."
    return source


def _read_state(request: FieldRequest) -> StoredArray:
    """Return a component of a state file's psi, which is found by its name."""
    given = request.given
    names: Sequence[str] = ()
    with contextlib.suppress(DamagedFile), StateFile(given.file) as state:
        names = state.components
    name = given.component or request.components[request.component]
    if given.component and not names:
        raise InputError(f"{given.file} is not a state file with components, so `component` means nothing")
    if names and name not in names:
        raise InputError(
            f'{given.file} has no component {name!r}; choose one of {", ".join(names)} with component = "..."'
        )
    if names:
        request = dataclasses.replace(request, component=names.index(name), components=names)
    if given.resample:
        return resampled_state(given.file, request.grid, request.component)
    request = dataclasses.replace(request, given=dataclasses.replace(given, dataset="psi"))
    return read_field(hdf5_contents(request), request, STATE_COORDINATE_TOLERANCE)


def is_state_file(value: Any) -> bool:
    """Return whether a value names the /psi of a state file, and so comes with a grid and a checksum."""
    if not isinstance(value, FileInput) or (value.dataset or "psi").lstrip("/") != "psi":
        return False
    try:
        with open_hdf5(value.file) as file:
            return "dist2shoc_version" in file.attrs and "psi" in file
    except HDF5_FAULTS:
        return False
