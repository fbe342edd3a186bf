""".npy and .npz"""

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

    whole = mapped()
    first = () if request.component_in(whole.shape) is None else (request.component,)
    array = whole[first]

    def read(box: Box) -> np.ndarray:
        return np.array(mapped()[first][boxes.slices(box)])

    if array.flags.c_contiguous:
        return Stored(array.shape, array.dtype, read)
    return column_major(array.shape, array.dtype, request.own, read)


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
        if (component := request.component_in(shape)) is not None and not is_fortran:
            shape, begin = shape[1:], begin + component * math.prod(shape[1:]) * dtype.itemsize

        def read(box: Box, of_shape: Shape = shape) -> np.ndarray:
            """Of the array as it lies in the file. From a part of one layer, only its own rows are held."""
            if len(box) == 3 and len(box[0]) > 1 and box[1] != range(of_shape[1]):
                return np.concatenate([read((range(n, n + 1), *box[1:]), of_shape) for n in box[0]])
            held = (*box[: 1 + (len(box) == 3)], *boxes.from_shape(of_shape[1 + (len(box) == 3) :]))
            with _reading(request):
                stream.seek(begin + int(np.ravel_multi_index([r.start for r in held], of_shape)) * dtype.itemsize)
                values = np.frombuffer(stream.read(boxes.count_points([held]) * dtype.itemsize), dtype)
                return values.reshape(boxes.shape_of(held))[boxes.slices(box, held)]

        if is_fortran and len(shape) > 1:
            stored = column_major(shape, dtype, request.own, lambda box: read(box[::-1], shape[::-1]).T)
        else:
            stored = Stored(shape, dtype, read)
        return stored.note_coordinates(shapes, lambda name: np.load(archive.open(members[name]), allow_pickle=False))
