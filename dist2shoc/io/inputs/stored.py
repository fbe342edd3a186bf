"""A field in a file, indexed (x, y, z) and read on demand, with a cache in front where the file's layout needs one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ..state_file import CHUNK_POINTS as CHUNK_POINTS

# A file in which x is not the slowest axis is read in at most this many passes, each of which keeps at least this many
# x planes. Fewer passes are faster, but need more memory.
MAX_PASSES = 4
MIN_PLANES_PER_PASS = 8

Reader = Callable[[Box], np.ndarray]


@dataclass(frozen=True)
class StoredArray:
    """An array that is read where it is sliced. `warning` is for the user, about how it lies in its file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Reader
    warning: str = ""

    def __getitem__(self, selection: slice | tuple[slice, ...]) -> np.ndarray:
        slices = [selection] if isinstance(selection, slice) else selection
        sliced_axes = [range(indices.start, indices.stop) for indices in slices]
        return self.read((*sliced_axes, *boxes.from_shape(self.shape[len(slices) :])))


def kept_in_memory(read: Reader, local_box: Box) -> Reader:
    """Read this rank's part now, and return a reader of that copy."""
    kept = read(local_box)
    return lambda box: kept[boxes.slices(box, local_box)]


def read_ahead(read: Reader, local_box: Box, dtype: np.dtype, slowest_axis: int) -> Reader:
    """Return a reader with a cache of x planes, for a file in which another axis is the slowest.

    Each x plane is then spread over the whole file, so one pass through the file fetches many planes.
    """
    planes_per_pass = max(math.ceil(len(local_box[0]) / MAX_PASSES), MIN_PLANES_PER_PASS)
    empty_box = boxes.with_axis(local_box, 0, range(0))
    cached_box, cache = empty_box, np.empty(0)
    layers_per_read = max(1, CHUNK_POINTS * len(local_box[slowest_axis]) // boxes.count_points([local_box]))

    def read_cached(box: Box) -> np.ndarray:
        nonlocal cached_box, cache
        if boxes.clip([box], cached_box) != [box]:
            stop = max(box[0].stop, min(box[0].start + planes_per_pass, local_box[0].stop))
            cached_box = boxes.with_axis(local_box, 0, range(box[0].start, stop))
            cache = np.empty(boxes.shape_of(cached_box), dtype)
            for first in range(0, len(local_box[slowest_axis]), layers_per_read):
                layers = local_box[slowest_axis][first : first + layers_per_read]
                piece = boxes.with_axis(cached_box, slowest_axis, layers)
                cache[boxes.slices(piece, cached_box)] = read(piece)
        values = cache[boxes.slices(box, cached_box)]
        is_last_piece = all(indices.stop == local.stop for indices, local in zip(box, local_box, strict=True))
        if is_last_piece:
            cached_box, cache = empty_box, np.empty(0)
        return values

    return read_cached
