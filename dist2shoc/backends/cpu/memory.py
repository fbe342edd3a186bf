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
from .tiles import has_wrapped_strips, step_reach

CACHE_LINE = 64  # bytes
CACHE_SETS = 64  # in a usual first-level cache
SET_STRIDE = 11  # between the sets in which successive arrays begin; odd, so that all sets come in turn
HUGE_PAGE_BYTES = 2 << 20
USUAL_VECTOR_BYTES = 32  # AVX
SPARE_LINES = 4  # round each array for each component, for loads that stray beyond it
MIN_ALIGNED_COLUMNS = 32  # shorter rows are not worth aligning

_allocations = itertools.count()


def lanes_for(real: np.dtype) -> int:
    """Return how many reals fit in this host's SIMD vectors; or a usual number, if there is no compiler to ask."""
    try:
        return find_compiler().vector_bytes // real.itemsize
    except InputError:
        return USUAL_VECTOR_BYTES // real.itemsize


def padded(reals: int, real: np.dtype, unit: int, spacing: int) -> int:
    """Return `reals` rounded up to whole units, each at least a cache line, but not to a multiple of `spacing` units.

    With such a stride, neighbouring rows or planes would compete for the same cache sets.
    """
    unit = max(unit, CACHE_LINE // real.itemsize)
    count = math.ceil(reals / unit)
    if count % spacing == 0:
        count += 1
    return count * unit


def row_size(columns: int, parts: int, real: np.dtype) -> int:
    """Return the reals in a row of `columns` points, padding included."""
    lanes = lanes_for(real)
    size = parts * round_up(columns, lanes)
    return padded(size, real, parts * lanes, spacing=8) if columns >= MIN_ALIGNED_COLUMNS else size


def packed_layout(domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool) -> Layout:
    """Return a layout whose packs are SIMD vectors, and whose rows have room for ghost columns at both ends."""
    lanes = lanes_for(domain.real) if parts > 1 else 1
    pack = parts * lanes
    spare = SPARE_LINES * domain.components * CACHE_LINE // domain.real.itemsize
    margin = round_up(step_reach(domain), lanes_for(domain.real)) if has_wrapped_strips(domain) else 0
    row = row_size(shape[-1] + 2 * (margin or domain.scheme.steps), parts, domain.real)
    if len(shape) == 1:
        return Layout(shape, parts, lanes, (pack,), spare, row + 2 * spare)
    strides: tuple[int, ...] = (row, pack)
    ghost_planes, ghost_rows = domain.ghosts(shape, has_ghosts)
    if len(shape) == 3:
        plane = (shape[1] + 2 * ghost_rows) * row
        if shape[-1] >= MIN_ALIGNED_COLUMNS:
            plane = padded(plane, domain.real, pack, spacing=2)
        strides = (plane, *strides)
    origin = spare + ghost_planes * strides[0] + ghost_rows * row
    size = 2 * spare + (shape[0] + 2 * ghost_planes) * strides[0]
    return Layout(shape, parts, lanes, strides, origin, size, ghost_rows, parts * margin)


def allocate(size: int, real: np.dtype) -> np.ndarray:
    """Return `size` zeros, which take no memory until touched. Successive arrays begin in different cache sets."""
    offset = next(_allocations) * SET_STRIDE % CACHE_SETS * CACHE_LINE
    try:
        memory = np.ndarray(size, real, mmap.mmap(-1, offset + size * real.itemsize, mmap.MAP_PRIVATE), offset)
    except OSError as error:
        raise MemoryError(error.strerror) from None
    use_huge_pages(memory, True)
    return memory


def use_huge_pages(memory: np.ndarray, wanted: bool) -> None:
    """Ask the system, if it can, to use or to avoid huge pages for an array from `allocate`."""
    use = wanted and memory.nbytes > HUGE_PAGE_BYTES
    with contextlib.suppress(OSError, AttributeError):
        _pages(memory).madvise(mmap.MADV_HUGEPAGE if use else mmap.MADV_NOHUGEPAGE)


def clear(memory: np.ndarray) -> None:
    """Set an array from `allocate` to zero. On Linux that is done by freeing its pages."""
    if sys.platform == "linux":
        _pages(memory).madvise(mmap.MADV_DONTNEED)
    else:
        memory.fill(0)


def _pages(memory: np.ndarray) -> mmap.mmap:
    """Return the memory map behind an array from `allocate`."""
    assert isinstance(memory.base, mmap.mmap)
    return memory.base
