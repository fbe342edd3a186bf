"""The cpu back end's complex transforms and filters, which work on a few lines at a time, while those are in cache.

FFTW's last bits depend on its plan, and a plan on the shape of the array. So lines are copied into a batch whose shape
follows from the whole grid alone. Any ranks and threads then give the same bits.

On a short axis a filter needs no transform: its convolution, summed directly in vector registers, takes less time.
"""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...parallel.world import World
from ..arrays import Arrays
from ..base import Backend
from ..compiled.records import Lengths, fill, struct_type
from ..complex_fft import ComplexFft, ScipyFft
from ..layout import round_up
from . import fftw, memory
from .compiler import Compiler, load_if_possible
from .source import LINE_BATCHES, ROW_VECTORS, lines_library

# The longest axes on which a convolution is faster than each library's two transforms, with AVX2 or AVX-512.
MAX_CONVOLVED_WITH_SCIPY, MAX_CONVOLVED_WITH_FFTW = 128, 48
FFTW_LINES = 16  # in a batch, so that lines across rows are copied in whole cache lines
FFTW_PADDING = 2  # points after each row of a batch, so that the points of a line do not share a cache set
THREAD_POINTS = 1 << 14  # fewer do not repay waking the threads

Filter = Callable[[np.ndarray], np.ndarray]


class CpuArrays(Arrays):
    """Array operations on the host, with the complex transforms of lines.c."""

    def __init__(self, backend: Backend, compiler: Compiler) -> None:
        super().__init__(backend.traffic, backend.threads)
        self._domain = backend.domain
        self._compiler = compiler

    def complex_fft(self, shape: Sequence[int], world: World) -> ComplexFft:
        with world.fail_together():
            lacks_fftw = not fftw.is_wanted()
        has_fftw = not world.maximum(lacks_fftw)[0]
        load = functools.partial(load_if_possible, world, self._compiler, lines_library(self._domain))
        return LineFft(load, shape, self._domain.real, self._threads, has_fftw)


class LineFft(ScipyFft):
    """Transforms a rank's part of a grid of this shape, in place. It leaves to SciPy what its kernels cannot do.

    `load` returns their library, or None if that can be neither built nor found. All ranks must call it together.
    """

    def __init__(
        self, load: Callable[[], Any], grid_shape: Sequence[int], real: np.dtype, threads: int, has_fftw: bool
    ) -> None:
        super().__init__(threads)
        self._load = functools.cache(load)
        self._grid_shape = grid_shape
        self._real = real
        self._has_fftw = has_fftw and self._load() is not None
        self._convolved_lines = ROW_VECTORS * memory.lanes_for(real) // 2
        self._batches = functools.cache(lambda size: memory.allocate(threads * LINE_BATCHES * size, real))
        self._transforms = functools.cache(self._by_fftw)

    @property
    def is_separable(self) -> bool:
        return self._has_fftw or any(map(self._is_short, range(len(self._grid_shape))))

    def _is_short(self, axis: int) -> bool:
        """Return whether a filter along this axis is best taken as a convolution."""
        points, most = self._grid_shape[axis], MAX_CONVOLVED_WITH_FFTW if self._has_fftw else MAX_CONVOLVED_WITH_SCIPY
        return len(self._grid_shape) > 1 and points % 2 == 0 and points <= most and self._load() is not None

    def transform(self, values: np.ndarray, axes: Sequence[int], is_inverse: bool) -> np.ndarray:
        if not self._has_fftw:
            return super().transform(values, axes, is_inverse)
        for axis in axes:
            values = self._transforms("inverse" if is_inverse else "forward", axis)(values)
        return values

    def mode_filter(self, axis: int, factor: np.ndarray) -> Filter:
        if self._is_short(axis) and np.array_equal(factor[1:], factor[:0:-1]):
            lines = self._convolved_lines
            return self._launcher("convolve", axis, lines, lines, _convolution_taps(factor))
        if self._has_fftw:
            return self._by_fftw("multiply_modes", axis, factor / len(factor))
        return super().mode_filter(axis, factor)

    def _by_fftw(self, kernel: str, axis: int, weights: Any = ()) -> Filter:
        points = self._grid_shape[axis]
        wanted = min(FFTW_LINES, math.prod(self._grid_shape) // points)
        lines = 1 << (wanted.bit_length() - 1)  # whole vectors of them, so that each is treated alike
        row = lines + FFTW_PADDING if lines > 1 else 1
        plans = fftw.plans_for(points, lines, row, self._real)
        return self._launcher(kernel, axis, lines, row, weights, execute=plans.execute, plans=list(plans[1:]))

    def _launcher(self, kernel: str, axis: int, lines: int, row: int, weights: Any, **members: Any) -> Filter:
        """Return a function that runs a kernel of lines.c on an array, with batches of so many lines in each row."""
        function, points = getattr(self._load(), kernel), self._grid_shape[axis]
        size = round_up(2 * points * row, memory.CACHE_LINE)
        weights = np.array(weights, np.result_type(self._real, np.complex64))

        @functools.cache
        def job_for(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[np.ndarray, ctypes.c_void_p]:
            steps = [stride // weights.itemsize for stride in strides]
            others = [other for other in range(len(shape)) if other != axis]
            job = fill(
                np.zeros((), struct_type("Lines", ("cpu/lines.c",), self._real, Lengths())),
                points=points,
                point_stride=steps[axis],
                counts=[1, 1, *(shape[other] for other in others)][-2:],
                strides=[0, 0, *(steps[other] for other in others)][-2:],
                batch_lines=lines,
                batch_row=row,
                batches=self._batches(size).ctypes.data,
                batch_size=size,
                weights=weights.ctypes.data,
                threads=self._threads if math.prod(shape) >= THREAD_POINTS and others else 1,
                **members,
            )
            return job["origin"], ctypes.c_void_p(job.ctypes.data)

        def launch(values: np.ndarray) -> np.ndarray:
            values = np.asarray(values, weights.dtype)
            origin, job = job_for(values.shape, values.strides)
            origin[()] = values.ctypes.data
            function(job)
            return values

        return launch


def _convolution_taps(factor: np.ndarray) -> np.ndarray:
    """Return the taps with which lines.c multiplies the modes by an even factor, of shape (even or odd modes, tap)."""
    half = len(factor) // 2
    first, second = np.fft.ifft(factor).reshape(2, half)[:, : half // 2 + 1]
    taps = np.array([first + second, first - second]) / 2
    # The kernel adds the points at plus and minus each distance, which at these two are one and the same.
    taps[:, 0] /= 2
    if half % 2 == 0:
        taps[:, -1] /= 2
    return taps
