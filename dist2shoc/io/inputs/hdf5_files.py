"""Reads fields from HDF5 files, and from MATLAB's format 7.3, which is HDF5 with the axes reversed."""

import contextlib
from collections.abc import Iterator

import h5py
import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ..state_file import HDF5_FAULTS, open_hdf5, read_box, refuse_newer_format
from .stored import FieldRequest, StoredArray, column_major

_NON_NUMERIC_CLASSES = (b"char", b"cell", b"struct", b"string", b"table", b"function_handle")


@contextlib.contextmanager
def _opened(request: FieldRequest) -> Iterator[h5py.File]:
    """Open the file, and turn its errors into InputError. Each read reopens it, so that it never stays open."""
    try:
        with open_hdf5(request.path) as file:
            yield file
    except InputError:
        raise
    except HDF5_FAULTS as error:
        raise InputError(f"cannot read {request.path}: {error}") from None


def _as_complex(values: np.ndarray) -> np.ndarray:
    """Convert MATLAB's or PETSc's compound of `real` and `imag` to complex, as h5py does not. Keep other types."""
    if values.dtype.names != ("real", "imag"):
        return values
    result = np.empty(values.shape, complex)
    result.real, result.imag = values["real"], values["imag"]
    return result


def open_hdf5_field(request: FieldRequest) -> StoredArray:
    """Return the requested field of an HDF5 or MATLAB 7.3 file. In HDF5 the default is the only dataset, or psi."""
    with _opened(request) as file:
        refuse_newer_format(file, request.path)
        if any("MATLAB_class" in item.attrs for item in file.values() if item is not None):
            return _open_matlab(request, file)
        name = request.dataset or (next(iter(file)) if len(file) == 1 else "psi")
        if not isinstance(file.get(name), h5py.Dataset):
            raise InputError(f"{request.path} has no dataset {name!r}; it holds: {', '.join(file) or 'nothing'}")

        shape = file[name].shape or ()
        component = request.component_index(shape)

        def read(box: Box) -> np.ndarray:
            with _opened(request) as reopened:
                return _as_complex(read_box(reopened[name], box, component))

        dtype = _as_complex(np.empty(0, file[name].dtype)).dtype
        stored = StoredArray(shape if component is None else shape[1:], dtype, read)
        shapes = {key: item.shape for key, item in file.items() if isinstance(item, h5py.Dataset) and item.shape}
        return stored.with_coordinates(shapes, lambda key: file[key][...])


def _open_matlab(request: FieldRequest, file: h5py.File) -> StoredArray:
    """Return the requested variable of an open MATLAB 7.3 file, with its axes in MATLAB's order."""
    shapes = {}

    def record_shape(name: str, item: h5py.HLObject) -> None:
        is_numeric = "MATLAB_class" in item.attrs and np.bytes_(item.attrs["MATLAB_class"]) not in _NON_NUMERIC_CLASSES
        is_internal = name.startswith("#")
        if isinstance(item, h5py.Dataset) and is_numeric and not is_internal and not item.attrs.get("MATLAB_empty"):
            shapes[name.replace("/", ".")] = item.shape[::-1]  # a struct's field is named as in MATLAB

    file.visititems(record_shape)
    variable = request.select_array(shapes)
    name = variable.replace(".", "/")
    shape = request.squeezed_shape(shapes[variable])

    def read(box: Box) -> np.ndarray:
        with _opened(request) as reopened:
            return _as_complex(reopened[name][boxes.slices(box[::-1])]).T

    def read_vector(box: Box) -> np.ndarray:
        return read(tuple(range(1) if points == 1 else box[0] for points in shapes[variable])).ravel()

    dtype = _as_complex(np.empty(0, file[name].dtype)).dtype
    if len(shape) == 1:
        stored = StoredArray(shape, dtype, read_vector)
    else:
        stored = column_major(shape, dtype, request.local_box, read)
    return stored.with_coordinates(shapes, lambda key: file[key][...])
