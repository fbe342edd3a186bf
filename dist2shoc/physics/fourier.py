"""The distributed Fourier transform: along the axes that a rank holds whole, with an exchange before each other one.

An exchange makes a cut axis whole, and cuts the next one instead. Slabs need one; pencils need two, each within
one row or column of ranks. Modes stay where the last exchange leaves them.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..backends.base import Backend
from ..backends.domain import Domain
from ..case.wave_numbers import period_shape
from ..discretization import boxes
from ..discretization.boxes import Box
from ..parallel.patch import patch_of_rank

Step = Callable[[Any], Any]


@dataclass(frozen=True)
class Swap:
    """An exchange within a line of ranks. For each of them: the box that it holds before, and after."""

    axis: int  # of the line
    before: list[Box]
    after: list[Box]
    place: int  # of this rank in the line

    def reversed(self) -> "Swap":
        return Swap(self.axis, self.after, self.before, self.place)

    @property
    def sent(self) -> list[Box]:
        return [boxes.intersection(self.before[self.place], theirs) for theirs in self.after]

    @property
    def received(self) -> list[Box]:
        return self.reversed().sent


class Route:
    """Where a patch's values go. A transform of real values keeps half the modes of the last axis."""

    def __init__(self, domain: Domain, is_real: bool = False) -> None:
        grid, patch = domain.grid, domain.patch
        self.shape = period_shape(grid)
        self.box = boxes.intersection(patch.box, boxes.from_shape(self.shape))
        self.modes = (*self.box[:-1], range(self.shape[-1] // 2 + 1)) if is_real else self.box
        self.swaps: list[Swap] = []
        for axis in reversed(patch.cut_axes):
            ranks = range(0, math.prod(patch.split), patch.split[1]) if axis == 0 else range(patch.split[1])
            shares = [patch_of_rank(grid, patch.split, rank).box[axis] for rank in ranks]
            whole = boxes.with_axis(self.modes, axis, range(self.shape[axis]))
            before = [boxes.intersection(whole, boxes.with_axis(whole, axis, share)) for share in shares]
            after = [boxes.with_axis(whole, axis + 1, part) for part in boxes.even_pieces(whole[axis + 1], len(ranks))]
            self.swaps.append(swap := Swap(axis, before, after, shares.index(patch.box[axis])))
            self.modes = after[swap.place]

    def messages(self) -> list[int]:
        """The values in each that this rank sends, in one transform forward and one back."""
        both_ways = (each for swap in self.swaps for each in (swap, swap.reversed()))
        sizes = (
            boxes.count_points([box]) for swap in both_ways for rank, box in enumerate(swap.sent) if rank != swap.place
        )
        return list(filter(None, sizes))


def transform_bytes(kind: type[Backend], domain: Domain, held: float, is_real: bool = False) -> int:
    """At most, for so many arrays of modes that the caller holds, and those that a transform needs meanwhile."""
    route = Route(domain, is_real)
    largest = (
        max(boxes.count_points([box]) for swap in route.swaps for box in swap.before + swap.after) if route.swaps else 0
    )
    copies = held + max(2 * bool(route.swaps), kind.arrays_kind.fft_copies + bool(route.swaps))
    return round(copies * max(largest, boxes.count_points([route.modes])) * domain.complex.itemsize)


class Transform(Route):
    """Collective throughout, and used within `with backend.arrays`. Neither direction divides by the points."""

    def __init__(self, backend: Backend, is_real: bool = False) -> None:
        super().__init__(backend.domain, is_real)
        self._backend, last = backend, len(self.shape) - 1
        self._forward: list[Step] = [functools.partial(backend.arrays.fft, "rfft")] * is_real
        self._back: list[Step] = [functools.partial(backend.arrays.fft, "irfft", n=self.shape[-1], norm="forward")]
        self._back *= is_real
        # Axes go in one order whatever the split, so that they round alike.
        ends = [last - is_real, *(swap.axis for swap in self.swaps), -1]
        for swap, first, stop in zip([None, *self.swaps], ends, ends[1:], strict=False):
            if swap:
                self._forward += self._exchange(swap)
                self._back[:0] = self._exchange(swap.reversed())
            if axes := tuple(range(first, stop, -1)):
                self._forward.append(functools.partial(self._fft, "fftn", axes, "backward"))
                self._back.insert(0, functools.partial(self._fft, "ifftn", axes[::-1], "forward"))

    def forward(self, values: Any) -> Any:
        """From values on `box`, which it may overwrite, to those on `modes`."""
        for step in self._forward:
            values = step(values)
        return values

    def back(self, values: Any) -> Any:
        for step in self._back:
            values = step(values)
        return values

    def along(self, axis: int, values: Any, work: Step) -> Any:
        """Lets `work` change the values in place, on pieces that are whole along one axis."""
        swaps = (
            [swap for swap in self.swaps if swap.axis >= axis] if axis in self._backend.domain.patch.cut_axes else []
        )
        for step in (step for swap in swaps for step in self._exchange(swap)):
            values = step(values)
        other = int(not axis)
        count = max(1, self._backend.arrays.piece_points * values.shape[other] // max(values.size, 1))
        for begin in range(0, values.shape[other] * bool(values.size), count):
            work(values[*[slice(None)] * other, begin : begin + count])
        for step in (step for swap in swaps[::-1] for step in self._exchange(swap.reversed())):
            values = step(values)
        return values

    def _fft(self, name: str, axes: tuple[int, ...], norm: str, values: Any) -> Any:
        return self._backend.arrays.fft(name, values, axes=axes, norm=norm) if values.size else values

    def _exchange(self, swap: Swap) -> list[Step]:
        """Three steps, so that each frees the array of the one before."""
        split = self._backend.domain.patch.split
        line = self._backend.world.line(split, swap.axis)
        sent, received = ([boxes.count_points([box]) for box in each] for each in (swap.sent, swap.received))
        return [
            functools.partial(self._packed, swap.sent, swap.before[swap.place]),
            functools.partial(self._backend.arrays.exchange, line, sent, received),
            functools.partial(self._unpacked, swap.received, swap.after[swap.place]),
        ]

    def _packed(self, blocks: list[Box], own: Box, values: Any) -> Any:
        if _are_in_order(blocks, own):
            return values.ravel()
        with self._backend.arrays as xp:
            packed = xp.empty(values.size, values.dtype)
        for block, where in _places(packed, blocks, own):
            block[...] = values[where]
        return packed

    def _unpacked(self, blocks: list[Box], own: Box, packed: Any) -> Any:
        if _are_in_order(blocks, own):
            return packed.reshape(boxes.shape_of(own))
        with self._backend.arrays as xp:
            values = xp.empty(boxes.shape_of(own), packed.dtype)
        for block, where in _places(packed, blocks, own):
            values[where] = block
        return values


def _are_in_order(blocks: list[Box], own: Box) -> bool:
    return all(block[1:] == own[1:] for block in blocks)


def _places(packed: Any, blocks: list[Box], own: Box) -> Iterator[tuple[Any, tuple[slice, ...]]]:
    """Each block within the packed values, and where it lies in the rank's box."""
    end = 0
    for block in blocks:
        begin, end = end, end + boxes.count_points([block])
        yield packed[begin:end].reshape(boxes.shape_of(block)), boxes.slices(block, own)
