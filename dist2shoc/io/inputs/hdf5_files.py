"""HDF5, and MATLAB's format 7.3, which is HDF5 with the axes reversed."""

import contextlib
from collections.abc import Iterator

import h5py
import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ..state_file import HDF5_FAULTS, open_hdf5, read_box, refuse_newer_format
from .stored import Request, Stored, column_major

_NOT_NUMBERS = (b"char", b"cell", b"struct", b"string", b"table", b"function_handle")


@contextlib.contextmanager
def _opened(request: Request) -> Iterator[h5py.File]:
    """For each piece, so that none stays open behind the user's back."""
    try:
        with open_hdf5(request.path) as file:
            yield file
    except InputError:
        raise
    except HDF5_FAULTS as error:
        raise InputError(f"cannot read {request.path}: {error}") from None


def _as_complex(values: np.ndarray) -> np.ndarray:
    """h5py knows a compound of r and i, but not MATLAB's or PETSc's of real and imag."""
    if values.dtype.names != ("real", "imag"):
        return values
    result = np.empty(values.shape, complex)
    result.real, result.imag = values["real"], values["imag"]
    return result


def open_hdf5_field(request: Request) -> Stored:
    with _opened(request) as file:
        refuse_newer_format(file, request.path)
        if any("MATLAB_class" in item.attrs for item in file.values() if item is not None):
            return _open_matlab(request, file)
        name = request.dataset or (next(iter(file)) if len(file) == 1 else "psi")
        if not isinstance(file.get(name), h5py.Dataset):
            raise InputError(f"{request.path} has no dataset {name!r}; it holds: {', '.join(file) or 'nothing'}")

        shape = file[name].shape or ()
        component = request.component_in(shape)

        def read(box: Box) -> np.ndarray:
            with _opened(request) as reopened:
                return _as_complex(read_box(reopened[name], box, component))

        stored = Stored(
            shape if component is None else shape[1:], _as_complex(np.empty(0, file[name].dtype)).dtype, read
        )
        shapes = {key: item.shape for key, item in file.items() if isinstance(item, h5py.Dataset) and item.shape}
        return stored.note_coordinates(shapes, lambda key: file[key][...])


def _open_matlab(request: Request, file: h5py.File) -> Stored:
    shapes = {}

    def note(name: str, item: h5py.HLObject) -> None:
        is_numbers = "MATLAB_class" in item.attrs and np.bytes_(item.attrs["MATLAB_class"]) not in _NOT_NUMBERS
        if (
            isinstance(item, h5py.Dataset)
            and is_numbers
            and not name.startswith("#")
            and not item.attrs.get("MATLAB_empty")
        ):
            shapes[name.replace("/", ".")] = item.shape[::-1]

    file.visititems(note)
    chosen = request.choose(shapes)
    name, shape = chosen.replace(".", "/"), request.as_vector(shapes[chosen])

    def read(box: Box) -> np.ndarray:
        with _opened(request) as reopened:
            return _as_complex(reopened[name][boxes.slices(box[::-1])]).T

    def read_vector(box: Box) -> np.ndarray:
        return read(tuple(range(1) if points == 1 else box[0] for points in shapes[chosen])).ravel()

    dtype = _as_complex(np.empty(0, file[name].dtype)).dtype
    is_vector = len(shape) == 1
    stored = Stored(shape, dtype, read_vector) if is_vector else column_major(shape, dtype, request.own, read)
    return stored.note_coordinates(shapes, lambda key: file[key][...])
