"""Lists the arrays in an HDF5 file, with the conventions of NetCDF 4, MATLAB 7.3 and Octave."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ..state_file import HDF5_FAULTS, MAX_TRANSFER_BYTES, open_hdf5, refuse_newer_format
from .contents import Contents, FieldRequest, Storage, Variable
from .unpacking import netcdf_attributes, packing_attributes

_NON_NUMERIC_CLASSES = (b"char", b"cell", b"struct", b"string", b"table", b"function_handle")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"  # its dataset holds no coordinates
MAX_LISTED = 2000  # datasets; in a file with more, only the one that is named and those beside it are looked at


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Open the file, and turn its errors into InputError. Each read reopens it, so that it never stays open."""
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    except HDF5_FAULTS as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _read(path: Path, name: str, is_reversed: bool, box: Box) -> np.ndarray:
    """Return a box of a dataset."""
    stored_box = box[::-1] if is_reversed else box
    with _opened(path) as file:
        dataset = file[name]
        values = np.empty(boxes.shape_of(stored_box), dataset.dtype)
        planes = max(1, MAX_TRANSFER_BYTES // max(values[:1].nbytes, 1))
        for first in range(0, len(values), planes):
            piece = boxes.with_axis(stored_box, 0, stored_box[0][first : first + planes])
            values[first : first + planes] = dataset[boxes.slices(piece)]
    return values.T if is_reversed else values


def hdf5_contents(request: FieldRequest) -> Contents:
    """Return the datasets of an HDF5 file."""
    with _opened(request.path) as file:
        refuse_newer_format(file, request.path)
        variables = {}
        for path, dataset in _datasets(file, request.given.dataset or ""):
            if name := _name_of(path, dataset):
                variables[name] = _variable(request.path, path, dataset)
        return Contents(variables)


def _datasets(file: h5py.File, wanted: str) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield the path and the dataset of those at the top, those beside the wanted ones, and then of the others.

    Links are followed, which HDF5's own visit does not do.
    """
    beside = [name.strip(" /").rpartition("/")[0] for name in wanted.split(",")]
    groups, seen, count = ["", *beside], set(), 0
    for number, prefix in enumerate(groups):
        group = file.get(prefix or "/")
        if not isinstance(group, h5py.Group) or (number > len(beside) and (group in seen or count > MAX_LISTED)):
            continue
        seen.add(group)
        for key in group:
            count += 1
            item, path = group.get(key), f"{prefix}/{key}".lstrip("/")
            if isinstance(item, h5py.Dataset):
                yield path, item
            elif item is not None and not key.startswith("#"):  # MATLAB's own begin with #
                groups.append(path)


def _is_octave_value(path: str, dataset: h5py.Dataset) -> bool:
    """Return whether a dataset holds an Octave variable, which is a group of `type` and `value`."""
    return path.endswith("/value") and "OCTAVE_NEW_FORMAT" in dataset.parent.attrs


def _name_of(path: str, dataset: h5py.Dataset) -> str:
    """Return the name by which the program that wrote a dataset knows it, or "" if it holds no array of its own."""
    attributes = dataset.attrs
    if not dataset.shape or not dataset.size or _BARE_DIMENSION in str(attributes.get("NAME")):
        return ""
    if "MATLAB_class" in attributes:
        is_numeric = np.bytes_(attributes["MATLAB_class"]) not in _NON_NUMERIC_CLASSES
        return path.replace("/", ".") if is_numeric and not attributes.get("MATLAB_empty") else ""
    return path.removesuffix("/value").replace("/value/", ".") if _is_octave_value(path, dataset) else path


def _variable(file_path: Path, path: str, dataset: h5py.Dataset) -> Variable:
    if "MATLAB_class" in dataset.attrs or _is_octave_value(path, dataset):  # they store the axes in reverse
        return Variable(dataset.shape[::-1], functools.partial(_read, file_path, path, True), Storage.COLUMN_MAJOR)
    dimensions = _nexus_axes(path, dataset) or [_dimension_name(axis) for axis in dataset.dims]
    # Elsewhere, `scale_factor` on floats is more likely a cosmologist's than a packing.
    is_netcdf = "_NCProperties" in dataset.file.attrs or "_Netcdf4Coordinates" in dataset.attrs
    attributes = packing_attributes(dataset.attrs.get) if dataset.dtype.kind in "iu" else {}
    attributes = netcdf_attributes(dataset.attrs.get, dataset.dtype) if is_netcdf else attributes
    read = functools.partial(_read, file_path, path, False)
    return Variable(dataset.shape, read, dimensions=dimensions, attributes=attributes, is_label=dataset.is_scale)


def _nexus_axes(path: str, dataset: h5py.Dataset) -> list[str]:
    """Return the paths of a dataset's coordinates, if its group lists them as NeXus does; or else an empty list."""
    group, name = path.rpartition("/")[::2]
    signal, axes = (
        [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in np.ravel(attribute)]
        for attribute in (dataset.parent.attrs.get("signal", name), dataset.parent.attrs.get("axes", []))
    )
    is_listed = signal == [name] and len(axes) == dataset.ndim and name not in axes
    return [f"{group}/{axis}".lstrip("/") for axis in axes] if is_listed else []


def _dimension_name(axis: Any) -> str:
    """Return the path of an axis's first dimension scale, or else its label."""
    with contextlib.suppress(RuntimeError, OSError, KeyError, ValueError):  # a copied dataset's scales may dangle
        if len(axis) and axis[0].name:
            return axis[0].name.lstrip("/")
    return axis.label
