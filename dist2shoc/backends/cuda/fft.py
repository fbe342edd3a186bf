"""Fourier transforms by cuFFT: in place, along any strides, and a piece at a time.

CuPy's own functions would copy the array to bring an axis last, and keep a work area of up to eight times its size for
each plan. Here the work areas are those of small pieces, and their sum has a limit.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..complex_fft import ComplexFft, MissingFft
from .streams import Streams

PIECE_POINTS = 1 << 21  # enough to fill a GPU
KEPT_WORK_AREAS = 16  # each of a piece's size: the plans of a time step and of the spectra fit
MAX_WORK_FACTOR = 8  # cuFFT's manual gives this as the most that a work area takes, in units of the data


def work_area_points(points: int, longest_axis: int) -> int:
    """Return a bound on the complex values in all work areas, for arrays of this many points."""
    piece = min(points, PIECE_POINTS)
    return KEPT_WORK_AREAS * piece + MAX_WORK_FACTOR * max(piece, 2 * longest_axis)


class _Side(NamedTuple):
    """How the input or the output of a plan lies in memory, in cuFFT's terms."""

    embed: tuple[int, ...]
    stride: int
    distance: int


class _Batch(NamedTuple):
    """All that defines a plan but the number of its transforms."""

    kind: str  # cuFFT's name for the types, such as "Z2Z"
    lengths: tuple[int, ...]
    source: _Side
    target: _Side


Strides = tuple[int, ...]  # in elements
_KINDS = {"DD": "Z2Z", "FF": "C2C", "dD": "D2Z", "fF": "R2C", "Dd": "Z2D", "Ff": "C2R"}  # by NumPy's type codes


def _strides(array: Any) -> Strides:
    return tuple(stride // array.dtype.itemsize for stride in array.strides)


class CuFft(ComplexFft):
    """Transforms on the main stream, which must be the current one."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        self._plans: collections.OrderedDict[tuple[_Batch, int], Any] = collections.OrderedDict()  # the last used last
        self._max_work_bytes = 0  # of one plan
        self._calls = functools.cache(self._calls_for)

    @functools.cached_property
    def _cufft(self) -> Any:
        try:
            return self._streams.cupy.cuda.cufft  # which CuPy loads on first use
        except (ImportError, RuntimeError, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise MissingFft(f"CuPy cannot load cuFFT, which the cuda12 and cuda13 extras bring: {cause}") from None

    def transform(self, values: Any, axes: Sequence[int], is_inverse: bool) -> Any:
        left, strides, last = sorted(axes), _strides(values), len(values.shape) - 1
        # A plan for whole planes needs far fewer launches than one for the lines along y in each.
        has_planes = left[-2:] == [last - 1, last] and 2 * math.prod(values.shape[-2:]) <= PIECE_POINTS
        if has_planes and strides[-2] % strides[-1] == 0 and strides[-2] >= strides[-1] * values.shape[-1]:
            self._run(values, values, (last - 1, last), is_inverse)
            del left[-2:]
        for axis in sorted(left, key=axes.index):  # in the order given, so that all splits round alike
            self._run(values, values, (axis,), is_inverse)
        return values

    def of_real(self, values: Any) -> Any:
        """Return the first half of the modes along the last axis of a real array."""
        complex_type = np.result_type(values.dtype, np.complex64)
        # cuFFT wants every real input to begin where a complex one could.
        if any(offset % complex_type.itemsize for offset in (values.data.ptr, *values.strides[:-1])):
            values = values.copy()
        modes = self._streams.cupy.empty((*values.shape[:-1], values.shape[-1] // 2 + 1), complex_type)
        return self._run(values, modes, (len(values.shape) - 1,), is_inverse=False)

    def to_real(self, modes: Any, points: int) -> Any:
        """Undo of_real(), for a last axis of so many points, without dividing by them. It overwrites the modes."""
        values = self._streams.cupy.empty((*modes.shape[:-1], points), np.finfo(modes.dtype).dtype)
        return self._run(modes if modes.flags.c_contiguous else modes.copy(), values, (len(modes.shape) - 1,), True)

    def _run(self, source: Any, target: Any, axes: tuple[int, ...], is_inverse: bool) -> Any:
        """Transform along one axis, or along the last two, and return the target."""
        cufft, kind = self._cufft, _KINDS[source.dtype.char + target.dtype.char]
        shape = target.shape if is_inverse else source.shape  # the real array's, if either is real
        try:
            for batch, count, start in self._calls(kind, shape, _strides(source), _strides(target), axes):
                direction = cufft.CUFFT_INVERSE if is_inverse else cufft.CUFFT_FORWARD
                self._plan(batch, count).fft(source[start], target[start], direction)
        except cufft.CuFFTError as error:
            raise InputError(f"cuFFT failed on an array of the shape {shape}: {error}") from None
        return target

    def _calls_for(
        self, kind: str, shape: tuple[int, ...], source: Strides, target: Strides, axes: tuple[int, ...]
    ) -> list[tuple[_Batch, int, tuple[slice, ...]]]:
        """Return each call's plan, its number of transforms, and the slices that begin at its first point."""
        others = [axis for axis, size in enumerate(shape) if axis not in axes and size > 1]
        # The transforms of one call are equally far apart: along the innermost other axis, and any that continue it.
        batched = others[-1:]
        if len(others) == 2 and all(each[others[0]] == each[others[1]] * shape[others[1]] for each in (source, target)):
            batched = others
        lengths = tuple(shape[axis] for axis in axes)

        def side(strides: Strides) -> _Side:
            embed = (lengths[0], *(strides[axis - 1] // strides[axis] for axis in axes[1:]))
            return _Side(embed, strides[axes[-1]], strides[batched[-1]] if batched else 1)

        batch, batched_shape = _Batch(kind, lengths, side(source), side(target)), [shape[axis] for axis in batched]
        total = math.prod(batched_shape)
        count, calls = self._batch_size(batch, total), []
        for looped in itertools.product(*(range(shape[axis]) for axis in others if axis not in batched)):
            for first in range(0, total, count):
                start = dict(zip(others, (*looped, *map(int, np.unravel_index(first, batched_shape))), strict=True))
                where = tuple(slice(start.get(axis, 0), None) for axis in range(len(shape)))
                calls.append((batch, min(count, total - first), where))
        return calls

    def _batch_size(self, batch: _Batch, total: int) -> int:
        """Return how many of `total` transforms one call takes: a piece, or less if that needs a larger work area."""
        points, itemsize = math.prod(batch.lengths), 16 if "Z" in batch.kind else 8
        self._max_work_bytes = max(self._max_work_bytes, min(points * total, PIECE_POINTS) * itemsize)
        count = math.ceil(total / math.ceil(total * points / PIECE_POINTS))
        while True:
            count = min(count + count % 2, total)  # even, so that every real piece begins where a complex one could
            work_bytes = self._plan(batch, count).work_area.mem.size
            smaller = count * self._max_work_bytes // max(work_bytes, 1)
            if smaller + 2 > count or count <= 2:
                return count
            del self._plans[batch, count]
            count = max(smaller, 1)

    def _plan(self, batch: _Batch, count: int) -> Any:
        """Return the plan for `count` transforms. To make room for a new one, those that were used longest ago go."""
        if (batch, count) in self._plans:
            self._plans.move_to_end((batch, count))
            return self._plans[batch, count]
        while sum(plan.work_area.mem.size for plan in self._plans.values()) > KEPT_WORK_AREAS * self._max_work_bytes:
            self._streams.main.synchronize()
            self._plans.popitem(last=False)
        kind = getattr(self._cufft, f"CUFFT_{batch.kind}")
        plan = self._cufft.PlanNd(batch.lengths, *batch.source, *batch.target, kind, count, "C", 0, None)
        return self._plans.setdefault((batch, count), plan)
