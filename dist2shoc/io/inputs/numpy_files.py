""".npy and .npz"""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from ...errors import InputError
from .stored import Request, Shape, Stored, column_major


@contextlib.contextmanager
def _reading(request: Request) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {request.path}; it may be truncated or hold objects: {error}") from None


def open_npy(request: Request) -> Stored:
    def mapped() -> np.ndarray:
        """Afresh for each piece: mapped pages would otherwise pile up in this rank's memory."""
        with _reading(request):
            array = np.load(request.path, mmap_mode="r", allow_pickle=False)
            return array.reshape(request.as_vector(array.shape))

    array = mapped()
    if array.flags.c_contiguous:
        return Stored(array.shape, array.dtype, lambda planes: np.array(mapped()[planes.start : planes.stop]))
    return column_major(array.shape, array.dtype, request.own, lambda planes, last: mapped()[planes, ..., last])


def _header(stream: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    version = np.lib.format.read_magic(stream)
    return (np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0)(stream)


def open_npz(request: Request) -> Stored:
    """The member stays open, because a compressed one can only be read from its start."""
    with _reading(request), zipfile.ZipFile(request.path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
        if not members:
            raise InputError(f"{request.path} is a zip archive, but not NumPy's. Save a spreadsheet as CSV.")
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shapes[name] = _header(stream)[0]
        stream = archive.open(members[request.choose(shapes)])
        shape, is_fortran, dtype = _header(stream)
        shape, begin = request.as_vector(shape), stream.tell()
        if dtype.hasobject:
            raise InputError(f"{request.path} holds objects, not numbers")

        def layers(along_first: range, of_shape: Shape) -> np.ndarray:
            size = math.prod(of_shape[1:]) * dtype.itemsize
            with _reading(request):
                stream.seek(begin + along_first.start * size)
                return np.frombuffer(stream.read(len(along_first) * size), dtype).reshape(-1, *of_shape[1:])

        if is_fortran and len(shape) > 1:
            stored = column_major(
                shape, dtype, request.own, lambda planes, last: layers(range(shape[-1])[last], shape[::-1]).T[planes]
            )
        else:
            stored = Stored(shape, dtype, lambda planes: layers(planes, shape))
        return stored.note_coordinates(shapes, lambda name: np.load(archive.open(members[name]), allow_pickle=False))
