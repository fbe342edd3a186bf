"""Lists the arrays in NumPy's .npy and .npz files."""

import contextlib
import functools
import math
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from . import stored
from .contents import Contents, FieldRequest, Shape, Storage, Variable


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the errors of reading a broken file, within the block, into InputError."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path}; it may be truncated or hold objects: {error}") from None


def npy_contents(request: FieldRequest) -> Contents:
    """Return the one array of a .npy file, which is read through a memory map."""

    def memory_map() -> np.ndarray:
        """Map the file. Each read does so afresh, or mapped pages would pile up in this rank's memory."""
        with _reading(request.path):
            return np.load(request.path, mmap_mode="r", allow_pickle=False)

    whole = memory_map()
    storage = Storage.ROW_MAJOR if whole.flags.c_contiguous else Storage.COLUMN_MAJOR
    variable = Variable(whole.shape, lambda box: np.array(memory_map()[boxes.slices(box)]), storage)
    return Contents({request.given.dataset or request.setting: variable})


def npz_contents(request: FieldRequest) -> Contents:
    """Return the arrays of a .npz file. Its members stay open: a compressed one is slow to seek afresh."""
    with _reading(request.path), zipfile.ZipFile(request.path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError(f"{request.path} is a zip archive, but not NumPy's. Save a spreadsheet as CSV.")
        return Contents({name.removesuffix(".npy"): _member(request.path, archive.open(name)) for name in members})


def _member(path: Path, stream: IO[bytes]) -> Variable:
    """Return the variable in a stream that is at the start of a .npy file."""
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    read_rows = functools.partial(_read_row_major, stream, stream.tell(), dtype)

    def read(box: Box) -> np.ndarray:
        with _reading(path):
            return read_rows(shape[::-1], box[::-1]).T if is_fortran else read_rows(shape, box)

    return Variable(shape, read, Storage.COLUMN_MAJOR if is_fortran else Storage.ROW_MAJOR)


def _read_row_major(stream: IO[bytes], offset: int, dtype: np.dtype, shape: Shape, box: Box) -> np.ndarray:
    """Return a box of the array that begins at `offset`. The stream only moves forward, by pieces of limited size."""
    corners = ([indices[end] for indices in box] for end in (0, -1))
    first, last = (int(np.ravel_multi_index(corner, shape)) for corner in corners)
    if last - first >= max(boxes.count_points([box]), stored.CHUNK_POINTS):
        axis = next(axis for axis, indices in enumerate(box) if len(indices) > 1)
        halves = (boxes.with_axis(box, axis, half) for half in boxes.even_pieces(box[axis], 2))
        return np.concatenate([_read_row_major(stream, offset, dtype, shape, half) for half in halves], axis)
    stream.seek(offset + first * dtype.itemsize)
    values = np.frombuffer(stream.read((last + 1 - first) * dtype.itemsize), dtype, last + 1 - first)
    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    return np.lib.stride_tricks.as_strided(values, boxes.shape_of(box), strides).copy()
