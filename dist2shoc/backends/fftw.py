"""Complex transforms by FFTW, which the `fftw` extra brings. They are up to twice as fast as SciPy's.

FFTW's last bits depend on its plan, and a plan on the shape of the array. So lines are copied into a batch whose shape
follows from the whole grid alone, and whose plan is estimated and not timed. Any ranks and threads then give the same
bits.
"""

import functools
import importlib.util
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .complex_fft import ComplexFft

BATCH_POINTS = 4096  # enough to hide Python's cost, while the batch and its result stay in a private cache
MIN_BATCH_LINES = 16  # so that lines across rows are copied in whole cache lines
PADDING = 2  # points after each row of a batch, so that the points of a line do not share a cache set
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


class _Batch(NamedTuple):
    """One thread's two arrays for an axis, indexed by (point, line), and the plans that transform between them."""

    values: np.ndarray
    modes: np.ndarray
    padded_modes: np.ndarray
    forward: Any
    inverse: Any


class _Piece(NamedTuple):
    """Some lines of an array whose transformed axis is first, and their places in a batch's two arrays."""

    where: tuple[slice, ...]
    values: np.ndarray
    modes: np.ndarray


class Transforms(ComplexFft):
    """Transforms a rank's part of a grid of this shape, in place."""

    is_separable = True

    def __init__(self, grid_shape: Sequence[int], threads: int) -> None:
        self._grid_shape = grid_shape
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads)
        self._shares = functools.cache(self._divide)
        self._batch = functools.cache(self._make_batch)

    def transform(self, values: np.ndarray, axes: Sequence[int], is_inverse: bool) -> np.ndarray:
        for axis in axes:
            self._share_out(_inverse if is_inverse else _forward, values, axis)
        return values

    def mode_filter(self, axis: int, factor: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        # NumPy multiplies two whole arrays several times as fast as it broadcasts.
        whole = self._batch(factor.dtype, axis, 0).padded_modes
        work = functools.partial(
            _multiply_modes,
            np.broadcast_to(factor[:, None], whole.shape).astype(
                whole.dtype, order="C" if whole.flags.c_contiguous else "F"
            ),
        )
        return functools.partial(self._share_out, work, axis=axis)

    def _share_out(
        self, work: Callable[[np.ndarray, _Batch, list[_Piece]], None], values: np.ndarray, axis: int
    ) -> np.ndarray:
        """Let each thread do its share of the work on the lines along an axis, and return the values."""
        lines = values.transpose(axis, *(other for other in range(values.ndim) if other != axis))
        shares = self._shares(lines.shape, lines.dtype, axis)
        if len(shares) == 1:
            work(lines, *shares[0])
        else:
            list(self._pool.map(lambda share: work(lines, *share), shares))
        return values

    def _divide(self, shape: tuple[int, ...], dtype: np.dtype, axis: int) -> list[tuple[_Batch, list[_Piece]]]:
        """Return each thread's batch, with the pieces that it takes of an array whose transformed axis is first."""
        threads = self._threads if math.prod(shape) >= THREAD_POINTS else 1
        shares = []
        for thread in range(threads):
            batch, pieces = self._batch(dtype, axis, thread), []
            for where, sizes in list(_batches(shape[1:], batch.values.shape[1]))[thread::threads]:
                views = (array[:, : math.prod(sizes)].reshape(shape[0], *sizes) for array in batch[:2])
                pieces.append(_Piece((slice(None), *where), *views))
            shares.append((batch, pieces))
        return shares

    def _make_batch(self, dtype: np.dtype, axis: int, thread: int) -> _Batch:
        import pyfftw

        length = self._grid_shape[axis]
        wanted = min(max(BATCH_POINTS // length, MIN_BATCH_LINES), math.prod(self._grid_shape) // length)
        lines = 1 << (wanted.bit_length() - 1)  # whole vectors of them, so that each is treated alike

        def array() -> np.ndarray:
            if axis == len(self._grid_shape) - 1:
                return pyfftw.zeros_aligned((lines, length), dtype).T
            return pyfftw.zeros_aligned((length, lines + PADDING), dtype)

        padded_modes = array()
        values, modes = array()[:, :lines], padded_modes[:, :lines]
        plan = functools.partial(pyfftw.FFTW, axes=(0,), flags=["FFTW_ESTIMATE"])
        return _Batch(
            values,
            modes,
            padded_modes,
            plan(values, modes).execute,
            plan(modes, values, direction="FFTW_BACKWARD").execute,
        )


def _batches(shape: tuple[int, ...], most: int) -> Iterator[tuple[tuple[slice, ...], tuple[int, ...]]]:
    """Cut an array of lines into boxes of at most this many. Yield the slices and the shape of each."""
    if not shape:
        yield (), ()
        return
    across = max(1, most // max(math.prod(shape[1:]), 1))
    for start in range(0, shape[0], across):
        for where, sizes in _batches(shape[1:], most):
            yield (slice(start, start + across), *where), (min(across, shape[0] - start), *sizes)


def _forward(lines: np.ndarray, batch: _Batch, pieces: list[_Piece]) -> None:
    for where, values, modes in pieces:
        values[...] = lines[where]
        batch.forward()
        lines[where] = modes


def _inverse(lines: np.ndarray, batch: _Batch, pieces: list[_Piece]) -> None:
    for where, values, modes in pieces:
        modes[...] = lines[where]
        batch.inverse()
        lines[where] = values


@np.errstate(all="ignore")  # a batch's unused lines go on from what they last held
def _multiply_modes(factor: np.ndarray, lines: np.ndarray, batch: _Batch, pieces: list[_Piece]) -> None:
    for where, values, _ in pieces:
        values[...] = lines[where]
        batch.forward()
        np.multiply(batch.padded_modes, factor, out=batch.padded_modes)
        batch.inverse()
        lines[where] = values
