"""Reads fields from NumPy's .npy and .npz files."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from .stored import FieldRequest, Shape, StoredArray, column_major


@contextlib.contextmanager
def _reading(request: FieldRequest) -> Iterator[None]:
    """Turn the errors of reading a broken file, within the block, into InputError."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {request.path}; it may be truncated or hold objects: {error}") from None


def open_npy(request: FieldRequest) -> StoredArray:
    """Return the requested field of a .npy file, which is read through a memory map."""

    def memory_map() -> np.ndarray:
        """Map the file. Each read does so afresh, or mapped pages would pile up in this rank's memory."""
        with _reading(request):
            array = np.load(request.path, mmap_mode="r", allow_pickle=False)
            return array.reshape(request.squeezed_shape(array.shape))

    whole = memory_map()
    component_index = () if request.component_index(whole.shape) is None else (request.component,)
    array = whole[component_index]

    def read(box: Box) -> np.ndarray:
        return np.array(memory_map()[component_index][boxes.slices(box)])

    if array.flags.c_contiguous:
        return StoredArray(array.shape, array.dtype, read)
    return column_major(array.shape, array.dtype, request.local_box, read)


def _read_npy_header(stream: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    """Read the header of a .npy stream. Return the shape, whether the order is Fortran's, and the dtype."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def open_npz(request: FieldRequest) -> StoredArray:
    """Return the requested field of a .npz file. Its member stays open: a compressed one is slow to seek afresh."""
    with _reading(request), zipfile.ZipFile(request.path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
        if not members:
            raise InputError(f"{request.path} is a zip archive, but not NumPy's. Save a spreadsheet as CSV.")
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shapes[name] = _read_npy_header(stream)[0]
        stream = archive.open(members[request.select_array(shapes)])
        shape, is_fortran, dtype = _read_npy_header(stream)
        shape = request.squeezed_shape(shape)
        data_offset = stream.tell()
        if dtype.hasobject:
            raise InputError(f"{request.path} holds objects, not numbers")
        component = request.component_index(shape)
        if component is not None and not is_fortran:
            shape = shape[1:]
            data_offset += component * math.prod(shape) * dtype.itemsize

        def read(box: Box, file_shape: Shape = shape) -> np.ndarray:
            """Return the values on a box, taking the file's bytes as a C-ordered array of `file_shape`."""
            if len(box) == 3 and len(box[0]) > 1 and box[1] != range(file_shape[1]):
                # The box's rows are contiguous only within each plane.
                return np.concatenate([read((range(x, x + 1), *box[1:]), file_shape) for x in box[0]])
            cut_axes = 2 if len(box) == 3 else 1
            block = (*box[:cut_axes], *boxes.from_shape(file_shape[cut_axes:]))
            with _reading(request):
                first_point = int(np.ravel_multi_index([indices.start for indices in block], file_shape))
                stream.seek(data_offset + first_point * dtype.itemsize)
                values = np.frombuffer(stream.read(boxes.count_points([block]) * dtype.itemsize), dtype)
                return values.reshape(boxes.shape_of(block))[boxes.slices(box, block)]

        if is_fortran and len(shape) > 1:
            stored = column_major(shape, dtype, request.local_box, lambda box: read(box[::-1], shape[::-1]).T)
        else:
            stored = StoredArray(shape, dtype, read)
        return stored.with_coordinates(shapes, lambda name: np.load(archive.open(members[name]), allow_pickle=False))
