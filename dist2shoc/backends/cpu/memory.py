"""Lays fields out for vector loads, and gets their memory from the system."""

import contextlib
import itertools
import math
import mmap
import sys

import numpy as np

from ...errors import InputError
from ..domain import Domain
from ..layout import Layout, round_up
from .compiler import find_compiler
from .tiles import has_wrapped_strips, overlap

CACHE_LINE = 64
SPARE_LINES = 4  # round each array for each component, for loads that stray beyond it
ALIGNED_ROW = 32  # shorter rows are not worth aligning

_allocations = itertools.count()


def lanes_for(real: np.dtype) -> int:
    """On this host; or a usual number, for a plan that is made where there is no compiler."""
    try:
        return find_compiler().vector_bytes // real.itemsize
    except InputError:
        return 32 // real.itemsize


def padded(reals: int, real: np.dtype, unit: int, spacing: int) -> int:
    """A multiple of `unit` and of a cache line, but not of `spacing` of those: neighbours would share cache sets."""
    unit = max(unit, CACHE_LINE // real.itemsize)
    count = math.ceil(reals / unit)
    return (count + (count % spacing == 0)) * unit


def row_size(columns: int, parts: int, real: np.dtype) -> int:
    lanes = lanes_for(real)
    size = parts * round_up(columns, lanes)
    return padded(size, real, parts * lanes, spacing=8) if columns >= ALIGNED_ROW else size


def packed_layout(domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool) -> Layout:
    """Rows have room for ghost columns at both ends."""
    lanes = lanes_for(domain.real) if parts > 1 else 1
    pack, spare = parts * lanes, SPARE_LINES * domain.components * CACHE_LINE // domain.real.itemsize
    margin = round_up(overlap(domain), lanes_for(domain.real)) * has_wrapped_strips(domain)
    row = row_size(shape[-1] + 2 * (margin or domain.scheme.steps), parts, domain.real)
    if len(shape) == 1:
        return Layout(shape, parts, lanes, (pack,), spare, row + 2 * spare)
    strides: tuple[int, ...] = (row, pack)
    ghosts, ghost_rows = domain.ghosts(shape, has_ghosts)
    if len(shape) == 3:
        plane = (shape[1] + 2 * ghost_rows) * row
        strides = (padded(plane, domain.real, pack, spacing=2) if shape[-1] >= ALIGNED_ROW else plane, *strides)
    origin, size = spare + ghosts * strides[0] + ghost_rows * row, 2 * spare + (shape[0] + 2 * ghosts) * strides[0]
    return Layout(shape, parts, lanes, strides, origin, size, ghost_rows, parts * margin)


def allocate(size: int, real: np.dtype) -> np.ndarray:
    """Zeros, which cost nothing until they are touched. No two arrays begin in the same cache set."""
    offset = next(_allocations) * 11 % 64 * CACHE_LINE
    try:
        memory = np.ndarray(size, real, mmap.mmap(-1, offset + size * real.itemsize, mmap.MAP_PRIVATE), offset)
    except OSError as error:
        raise MemoryError(error.strerror) from None
    use_huge_pages(memory, True)
    return memory


def use_huge_pages(memory: np.ndarray, wanted: bool) -> None:
    with contextlib.suppress(OSError, AttributeError):
        _pages(memory).madvise(mmap.MADV_HUGEPAGE if wanted and memory.nbytes > 2 << 20 else mmap.MADV_NOHUGEPAGE)


def clear(memory: np.ndarray) -> None:
    """Gives the pages back, where the system then supplies zeros."""
    if sys.platform == "linux":
        _pages(memory).madvise(mmap.MADV_DONTNEED)
    else:
        memory.fill(0)


def _pages(memory: np.ndarray) -> mmap.mmap:
    assert isinstance(memory.base, mmap.mmap)
    return memory.base
