"""Complex transforms by FFTW, which the `fftw` extra brings. They are about twice as fast as SciPy's.

FFTW's last bits depend on its plan, and a plan on the shape of the array. So lines are copied into a batch whose shape
follows from the whole grid alone, and whose plan is estimated and not timed. Any ranks and threads then give the same
bits.
"""

import functools
import importlib.util
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

BATCH_POINTS = 8192  # enough to hide Python's cost, while the batch and its result stay in a private cache
MIN_BATCH_LINES = 8  # so that lines across rows are copied in whole cache lines
PADDING = 4  # points after each row of a batch, so that the points of a line do not share a cache set
THREAD_POINTS = 1 << 16  # fewer do not repay waking the threads


def is_wanted() -> bool:
    """Return whether FFTW is installed, and $DIST2SHOC_FFT does not ask for SciPy's transform."""
    wanted = os.environ.get("DIST2SHOC_FFT", "")
    is_installed = importlib.util.find_spec("pyfftw") is not None
    if wanted not in ("", "scipy", "fftw"):
        raise InputError(f"DIST2SHOC_FFT should be scipy or fftw; got {wanted!r}")
    if wanted == "fftw" and not is_installed:
        raise InputError("DIST2SHOC_FFT asks for FFTW, which needs the `fftw` extra")
    return is_installed and wanted != "scipy"


class _Piece(NamedTuple):
    """Some lines of an array whose transformed axis is first, and their places in a batch and in its result."""

    where: tuple[slice, ...]
    source: np.ndarray
    result: np.ndarray


class Transforms:
    """Transforms a rank's part of a grid of this shape, in place, and without dividing by the number of points."""

    def __init__(self, grid_shape: Sequence[int], threads: int) -> None:
        self._grid_shape = grid_shape
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads)
        self._work = functools.cache(self._divide)
        self._plan = functools.cache(self._make_plan)

    def apply(self, values: np.ndarray, axes: Sequence[int], is_inverse: bool) -> np.ndarray:
        """Transform `values` along each of these axes in turn, and return them."""
        for axis in axes:
            lines = values.transpose(axis, *(other for other in range(values.ndim) if other != axis))
            shares = self._work(lines.shape, lines.dtype, axis, is_inverse)
            if len(shares) == 1:
                _transform(lines, shares[0])
            else:
                list(self._pool.map(functools.partial(_transform, lines), shares))
        return values

    def _divide(
        self, shape: tuple[int, ...], dtype: np.dtype, axis: int, is_inverse: bool
    ) -> list[tuple[Any, list[_Piece]]]:
        """Return each thread's plan, with the pieces that it takes of an array whose transformed axis is first."""
        threads = self._threads if math.prod(shape) >= THREAD_POINTS else 1
        shares = []
        for thread in range(threads):
            plan, source, result = self._plan(dtype, axis, is_inverse, thread)
            pieces = []
            for where, sizes in list(_batches(shape[1:], source.shape[1]))[thread::threads]:
                views = (batch[:, : math.prod(sizes)].reshape(shape[0], *sizes) for batch in (source, result))
                pieces.append(_Piece((slice(None), *where), *views))
            shares.append((plan, pieces))
        return shares

    def _make_plan(
        self, dtype: np.dtype, axis: int, is_inverse: bool, thread: int
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return one thread's plan for an axis, with its batch and its result, both indexed by (point, line)."""
        import pyfftw

        length = self._grid_shape[axis]
        wanted = min(max(BATCH_POINTS // length, MIN_BATCH_LINES), math.prod(self._grid_shape) // length)
        lines = 1 << (wanted.bit_length() - 1)  # whole vectors of them, so that each is treated alike

        def batch() -> np.ndarray:
            if axis == len(self._grid_shape) - 1:
                return pyfftw.zeros_aligned((lines, length), dtype).T
            return pyfftw.zeros_aligned((length, lines + PADDING), dtype)[:, :lines]

        source, result = batch(), batch()
        direction = "FFTW_BACKWARD" if is_inverse else "FFTW_FORWARD"
        return pyfftw.FFTW(source, result, axes=(0,), direction=direction, flags=["FFTW_ESTIMATE"]), source, result


def _batches(shape: tuple[int, ...], most: int) -> Iterator[tuple[tuple[slice, ...], tuple[int, ...]]]:
    """Cut an array of lines into boxes of at most this many. Yield the slices and the shape of each."""
    if not shape:
        yield (), ()
        return
    across = max(1, most // math.prod(shape[1:]))
    for start in range(0, shape[0], across):
        for where, sizes in _batches(shape[1:], most):
            yield (slice(start, start + across), *where), (min(across, shape[0] - start), *sizes)


def _transform(lines: np.ndarray, share: tuple[Any, list[_Piece]]) -> None:
    """Transform one thread's pieces of an array whose transformed axis is first."""
    plan, pieces = share
    for where, source, result in pieces:
        source[...] = lines[where]
        plan.execute()
        lines[where] = result
