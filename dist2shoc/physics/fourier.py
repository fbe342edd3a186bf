"""The distributed Fourier transform: FFTs along the axes that a rank holds whole, with transposes between them.

A transpose makes a cut axis whole, and cuts the next one instead. Slabs need one; pencils need two, each within
one row or column of ranks. Modes stay where the last transpose leaves them.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..case.wave_numbers import period_shape
from ..discretization import boxes
from ..discretization.boxes import Box
from ..parallel.patch import patch_of_rank

MAX_JOINED_POINTS = 1 << 16

Step = Callable[[Any], Any]  # takes an array on the back end's device, and returns the next


@dataclass(frozen=True)
class Transpose:
    """An all-to-all exchange within one row or column of ranks, which makes one axis whole and cuts the next."""

    axis: int  # along which those ranks lie
    before: list[Box]  # the box that each of them holds before the exchange
    after: list[Box]
    index: int  # of this rank among them

    def reversed(self) -> "Transpose":
        """Return the exchange that undoes this one."""
        return Transpose(self.axis, self.after, self.before, self.index)

    @property
    def sent(self) -> list[Box]:
        """The box that this rank sends to each rank of the exchange, itself included."""
        return [boxes.intersection(self.before[self.index], box) for box in self.after]

    @property
    def received(self) -> list[Box]:
        """The box that this rank receives from each rank of the exchange, itself included."""
        return self.reversed().sent


class TransformPlan:
    """Plans which points and modes a rank holds during a transform, and the transposes between them.

    `shape` is that of the whole transform, which leaves out upper walls. The rank starts with the points of `box`
    and ends with the box `modes`. A transform of real values keeps half the modes of the last axis. If it `is_padded`,
    each axis is doubled with zeros just before it is transformed, which spares most of the doubled box.
    """

    def __init__(self, domain: Domain, is_real: bool = False, is_padded: bool = False) -> None:
        grid, patch, points = domain.grid, domain.patch, period_shape(domain.grid)
        self.shape = tuple(2 * count if is_padded else count for count in points)
        self.box = self.modes = boxes.intersection(patch.box, boxes.from_shape(points))
        self.transposes: list[Transpose] = []
        for axis in reversed(range(grid.dim)):
            if axis in patch.cut_axes:
                ranks = range(0, math.prod(patch.split), patch.split[1]) if axis == 0 else range(patch.split[1])
                extents = [patch_of_rank(grid, patch.split, rank).box[axis] for rank in ranks]
                whole = boxes.with_axis(self.modes, axis, range(points[axis]))
                before = [boxes.intersection(whole, boxes.with_axis(whole, axis, extent)) for extent in extents]
                next_extents = boxes.even_pieces(whole[axis + 1], len(ranks))
                after = [boxes.with_axis(whole, axis + 1, extent) for extent in next_extents]
                index = extents.index(patch.box[axis])
                self.transposes.append(Transpose(axis, before, after, index))
                self.modes = after[index]
            count = self.shape[axis] // 2 + 1 if is_real and axis == grid.dim - 1 else self.shape[axis]
            self.modes = boxes.with_axis(self.modes, axis, range(count))

    @property
    def max_points(self) -> int:
        """The most complex values that any rank of this one's transposes holds at any stage."""
        stages = (box for transpose in self.transposes for box in transpose.before + transpose.after)
        return max(boxes.count_points([box]) for box in (self.modes, *stages))

    def message_sizes(self) -> list[int]:
        """Return the number of values in each message that this rank sends, in one forward and one inverse FFT."""
        sizes = []
        for transpose in self.transposes:
            for blocks in (transpose.sent, transpose.received):
                sizes += [boxes.count_points([box]) for rank, box in enumerate(blocks) if rank != transpose.index]
        return [size for size in sizes if size]


def mode_bytes(domain: Domain, arrays: float, is_real: bool = False, is_padded: bool = False) -> int:
    """Return the memory that this many arrays of a rank's modes take."""
    return round(arrays * TransformPlan(domain, is_real, is_padded).max_points * domain.complex.itemsize)


def transpose_bytes(kind: type[Backend], domain: Domain, is_real: bool = False, is_padded: bool = False) -> int:
    """Return the memory of the arrays that a transpose holds, which all transforms of one kind share."""
    return mode_bytes(domain, kind.arrays_class.exchange_arrays if domain.patch.cut_axes else 0, is_real, is_padded)


def fft_work_bytes(kind: type[Backend], domain: Domain) -> int:
    """Return the work space of the library's transforms, which all users of a back end share."""
    # Between walls, a spectrum transforms twice the points.
    return (
        kind.arrays_class.fft_work_points(2 * TransformPlan(domain).max_points, max(domain.grid.shape))
        * domain.complex.itemsize
    )


class Transform(TransformPlan):
    """The distributed FFT and its inverse, neither of which divides by the number of points.

    All ranks must create it and call each method, within `with backend.arrays`. If it is padded, the first layer along
    each of the `seams`, which are axes, counts half at each end of the box.
    """

    def __init__(
        self, backend: Backend, is_real: bool = False, is_padded: bool = False, seams: Collection[int] = ()
    ) -> None:
        super().__init__(backend.domain, is_real, is_padded)
        self._backend = backend
        self._is_padded, self._seams = is_padded, seams
        # FFTW gains by filtering lines while they are in cache. On a real array's whole transform it is a third slower.
        arrays = backend.arrays
        self._complex_fft = arrays.plain_fft if is_real else arrays.complex_fft(self.shape, backend.world)
        if self.transposes:
            with backend.world.fail_together():
                arrays.reserve_exchange(self.max_points * backend.domain.complex.itemsize)
        self._forward_steps: list[Step] = []
        self._inverse_steps: list[Step] = []
        # Axes are transformed from the last to the first whatever the split, so that all splits round alike.
        next_axis = len(self.shape) - 1
        if is_real:
            inverse = functools.partial(arrays.inverse_real_fft, points=self.shape[-1])
            self._add_steps(next_axis, arrays.real_fft, inverse)
            next_axis -= 1
        for transpose in self.transposes:
            self._add_fft(tuple(range(next_axis, transpose.axis, -1)))
            self._forward_steps += self._transpose_steps(transpose)
            self._inverse_steps = self._transpose_steps(transpose.reversed()) + self._inverse_steps
            next_axis = transpose.axis
        self._add_fft(tuple(range(next_axis, -1, -1)))

    def _add_fft(self, axes: tuple[int, ...]) -> None:
        """End the forward steps with an FFT along these axes, if any, and begin the inverse steps with its inverse."""
        for together in filter(None, zip(axes) if self._is_padded else [axes]):
            forward = functools.partial(self._fft, together, False)
            self._add_steps(together[0], forward, functools.partial(self._fft, together[::-1], True))

    def _add_steps(self, axis: int, forward: Step, inverse: Step) -> None:
        """Add a forward step and its inverse, with any padding of the axis that they transform."""
        if self._is_padded:
            self._forward_steps.append(functools.partial(self._padded, axis))
            self._inverse_steps.insert(0, functools.partial(self._cropped, axis))
        self._forward_steps.append(forward)
        self._inverse_steps.insert(0, inverse)

    def _first_half(self, axis: int, values: Any) -> Any:
        return values[*[slice(None)] * axis, : self.shape[axis] // 2]

    def _ends(self, axis: int, values: Any) -> list[Any]:
        """Return views of the padded values' layers at the two ends of the box."""
        return [values[*[slice(None)] * axis, index : index + 1] for index in (0, self.shape[axis] // 2)]

    def _padded(self, axis: int, values: Any) -> Any:
        """Return a new array with the values, and then as many zeros along one axis."""
        with self._backend.arrays as xp:
            padded = xp.zeros((*values.shape[:axis], self.shape[axis], *values.shape[axis + 1 :]), values.dtype)
        self._first_half(axis, padded)[...] = values
        if axis in self._seams:
            lower, upper = self._ends(axis, padded)
            lower *= 0.5
            upper[...] = lower
        return padded

    def _cropped(self, axis: int, values: Any) -> Any:
        """Return a view of the padded values that lie within the box, along one axis."""
        if axis in self._seams:
            lower, upper = self._ends(axis, values)
            lower += upper
            lower *= 0.5
        return self._first_half(axis, values)

    def forward(self, values: Any) -> Any:
        """Return the Fourier coefficients on `modes` of the values on `box`, which may be overwritten."""
        for step in self._forward_steps:
            values = step(values)
        return values

    def inverse(self, values: Any) -> Any:
        """Return the values on `box` of the Fourier coefficients on `modes`, which may be overwritten."""
        for step in self._inverse_steps:
            values = step(values)
        return values

    def cosine_sums(self, values: Any) -> Any:
        """Return on `modes` the sums of real values times cos(k x) along each axis. It needs padding, and no seams."""
        for step in self._forward_steps:
            values = step(values)
            if values.dtype.kind == "c":
                values.imag.fill(0)
        return values.real

    def filter_steps(self, factor_on: Callable[[int, range], np.ndarray]) -> list[Step]:
        """Return the steps that multiply the modes by a product of one factor for each axis, and transform back.

        factor_on(axis, modes) returns a factor's values on some modes of its axis.
        """
        shape, dtype = self.shape, self._backend.domain.complex
        axes = range(len(shape))
        if not self._complex_fft.is_separable:
            factors = list(np.ix_(*(factor_on(axis, self.modes[axis]).astype(complex) for axis in axes)))
            factors[0] = factors[0] * (1 / math.prod(shape))
            # The factors across x share a pass; on a small grid all do, since their product takes little memory.
            groups = [factors] if math.prod(shape) <= MAX_JOINED_POINTS else [factors[:1], factors[1:]]
            with self._backend.arrays as xp:
                products = [xp.asarray(np.asarray(math.prod(group), dtype)) for group in groups if group]
            return [self.forward, *(functools.partial(_multiply, each) for each in products), self.inverse]
        steps: list[Step] = []
        back: list[Step] = []
        for axis in reversed(axes):
            for transpose in (each for each in self.transposes if each.axis == axis):
                steps += self._transpose_steps(transpose)
                back = self._transpose_steps(transpose.reversed()) + back
            steps.append(self._complex_fft.mode_filter(axis, factor_on(axis, range(shape[axis]))))
        return steps + back

    def apply_along_axis(self, axis: int, values: Any, operation: Step) -> Any:
        """Return the values on `box` after `operation` has changed them in place, on pieces that span a whole axis."""
        transposes = []
        if axis in self._backend.domain.patch.cut_axes:
            transposes = [transpose for transpose in self.transposes if transpose.axis >= axis]
        for transpose in transposes:
            for step in self._transpose_steps(transpose):
                values = step(values)
        if values.size:
            sliced_axis = 1 if axis == 0 else 0
            layers = max(1, self._backend.arrays.piece_points * values.shape[sliced_axis] // values.size)
            for start in range(0, values.shape[sliced_axis], layers):
                operation(values[*[slice(None)] * sliced_axis, start : start + layers])
        for transpose in reversed(transposes):
            for step in self._transpose_steps(transpose.reversed()):
                values = step(values)
        return values

    def _fft(self, axes: tuple[int, ...], is_inverse: bool, values: Any) -> Any:
        """Apply the FFT or its inverse on this rank alone, unless the rank holds no values."""
        return self._complex_fft.transform(values, axes, is_inverse) if values.size else values

    def _transpose_steps(self, transpose: Transpose) -> list[Step]:
        """Return the steps that pack, exchange and unpack. They are separate so that each input can be freed."""
        ranks = self._backend.world.ranks_along(self._backend.domain.patch.split, transpose.axis)
        send_counts = [boxes.count_points([box]) for box in transpose.sent]
        receive_counts = [boxes.count_points([box]) for box in transpose.received]
        return [
            functools.partial(self._pack, transpose.sent, transpose.before[transpose.index]),
            functools.partial(self._backend.arrays.exchange, ranks, send_counts, receive_counts),
            functools.partial(self._unpack, transpose.received, transpose.after[transpose.index]),
        ]

    def _pack(self, blocks: list[Box], local_box: Box, values: Any) -> Any:
        """Return the values on `local_box` as a flat array that holds one block after another."""
        if _are_contiguous(blocks, local_box) and not self._backend.arrays.has_fixed_buffers:
            return values.ravel()
        packed = self._backend.arrays.outgoing(values.size, values.dtype)
        for block, where in _block_views(packed, blocks, local_box):
            block[...] = values[where]
        return packed

    def _unpack(self, blocks: list[Box], local_box: Box, packed: Any) -> Any:
        """Return the values on `local_box`, from a flat array that holds one block after another."""
        if _are_contiguous(blocks, local_box) and not self._backend.arrays.has_fixed_buffers:
            return packed.reshape(boxes.shape_of(local_box))
        with self._backend.arrays as xp:
            values = xp.empty(boxes.shape_of(local_box), packed.dtype)
        for block, where in _block_views(packed, blocks, local_box):
            values[where] = block
        return values


def _multiply(factor: Any, values: Any) -> Any:
    values *= factor
    return values


def _are_contiguous(blocks: list[Box], local_box: Box) -> bool:
    """Return whether the blocks cut the box only along its first axis, so that packing them needs no copy."""
    return all(block[1:] == local_box[1:] for block in blocks)


def _block_views(packed: Any, blocks: list[Box], local_box: Box) -> Iterator[tuple[Any, tuple[slice, ...]]]:
    """Yield a view of each block in the flat array, with the slices that select that block from `local_box`."""
    start = 0
    for block in blocks:
        stop = start + boxes.count_points([block])
        yield packed[start:stop].reshape(boxes.shape_of(block)), boxes.slices(block, local_box)
        start = stop
