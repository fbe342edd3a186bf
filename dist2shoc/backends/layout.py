"""Fields, and where their points lie in memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..discretization.boxes import Box, shape_of


@dataclass(frozen=True)
class Layout:
    """The positions of a field's points in a flat array of reals.

    A row is made of packs: the real parts of `lanes` points, then their imaginary parts; and so for each component.
    Distances count reals. Indices are local to the patch: -1 is the first ghost below it.
    """

    shape: tuple[int, ...]
    parts: int  # reals at one point
    lanes: int  # points in one pack: the width of a SIMD vector, or 1
    strides: tuple[int, ...]  # by axis; the last is from pack to pack
    origin: int  # the position of the first point
    size: int  # of the whole array, with ghosts and padding
    ghost_rows: int = 0  # on each side of a plane, in 3-D
    margin: int = 0  # the part of a row's padding that lies before its first point
    component: int = 0  # the one that is read and written

    @classmethod
    def interleaved(
        cls, shape: tuple[int, ...], parts: int, ghosts: tuple[int, int], row_multiple: int = 1
    ) -> "Layout":
        """Return NumPy's layout of complex numbers, with `ghosts` (planes, rows) and rows padded to a multiple."""
        rows = [points + 2 * ghosts[1] for points in shape[1:-1]]
        padded = (*rows, round_up(shape[-1], row_multiple)) if len(shape) > 1 else ()
        strides = tuple(parts * math.prod(padded[axis:]) for axis in range(len(shape)))
        origin = sum(count * stride for count, stride in zip(ghosts, strides, strict=False))
        return cls(shape, parts, 1, strides, origin, (shape[0] + 2 * ghosts[0]) * strides[0], ghosts[1])

    @property
    def component_offset(self) -> int:
        """The distance from the start of a pack to the selected component."""
        return 2 * self.component * self.lanes

    @property
    def has_planes(self) -> bool:
        """Whether each x plane is contiguous in memory. That fails only in 1-D, where a pack holds several."""
        return len(self.shape) > 1 or self.lanes == 1

    def _row_offset(self, indices: Sequence[int]) -> int:
        """Return the distance from the origin to the row that holds this point; in 1-D, to the point."""
        row_indices = indices[: max(1, len(self.shape) - 1)]
        return sum(index * stride for index, stride in zip(row_indices, self.strides, strict=False))

    def span(self, box: Box) -> slice:
        """Return the slice of the array from the box's first row through its last, padding included."""
        start = self.origin - self.margin
        first_row = start + self._row_offset([indices[0] for indices in box])
        last_row = start + self._row_offset([indices[-1] for indices in box])
        return slice(first_row, last_row + self.strides[max(0, len(self.shape) - 2)])

    def within_span(self, box: Box) -> "Layout":
        """Return the layout that addresses a copy of `span(box)` alone."""
        return replace(self, origin=self.origin - self.span(box).start)

    def offsets(self, indices: np.ndarray) -> np.ndarray:
        """Return the array positions, of shape (real and imaginary part, points), of `indices` (points, dim)."""
        pack, lane = np.divmod(indices[:, -1], self.lanes)
        first = self.origin + indices[:, :-1] @ np.array(self.strides[:-1], int) + pack * self.strides[-1] + lane
        return np.add.outer(self.lanes * np.arange(min(self.parts, 2)), first + self.component_offset)

    def _packs(self, memory: np.ndarray, box: Box) -> np.ndarray:
        """Return a view of a box, indexed by real or imaginary part first and by lane last."""
        shape = [*map(len, box[:-1]), math.ceil(len(box[-1]) / self.lanes)]
        strides = [stride * memory.itemsize for stride in (self.lanes, *self.strides, 1)]
        offset = (self.origin + self.component_offset + self._row_offset([r.start for r in box])) * memory.itemsize
        return np.ndarray((min(self.parts, 2), *shape, self.lanes), memory.dtype, memory, offset, strides)

    def read(self, memory: np.ndarray, box: Box) -> np.ndarray:
        """Return a copy of the values in a box, which above 1-D must hold whole rows."""
        if not self.has_planes:
            return join_real_and_imaginary(memory[self.offsets(np.array(box).T)])
        packs = join_real_and_imaginary(self._packs(memory, box))
        rows = packs.reshape(*packs.shape[:-2], -1)
        return np.ascontiguousarray(rows[..., : self.shape[-1]]) if self.lanes > 1 else rows

    def write(self, memory: np.ndarray, box: Box, values: Any) -> None:
        """Store values in a box, which above 1-D must hold whole rows."""
        values = np.broadcast_to(values, shape_of(box))
        for number, part in enumerate((values.real, values.imag)[: self.parts]):
            if not self.has_planes:
                memory[self.offsets(np.array(box).T)[number]] = part
                continue
            packs = self._packs(memory, box)[number]
            for lane in range(self.lanes):
                lane_values = part[..., lane :: self.lanes]
                packs[..., : lane_values.shape[-1], lane] = lane_values


@dataclass(frozen=True, eq=False)
class Field:
    """Values on a patch of the grid, with their layout in memory."""

    memory: Any  # a flat array of reals, on host or device
    layout: Layout

    def component(self, component: int) -> "Field":
        """Return a field that shares this memory, and whose reads and writes go to the given component."""
        return Field(self.memory, replace(self.layout, component=component))


class Runs(NamedTuple):
    """Contiguous stretches of an array, equally long and equally far apart. Distances count reals."""

    start: int
    number: int
    length: int
    stride: int


def join_real_and_imaginary(parts: np.ndarray) -> np.ndarray:
    """Return a new real or complex array, from one whose first index selects the real or imaginary part."""
    if len(parts) == 1:
        return parts[0].copy()
    values = np.empty(parts.shape[1:], np.result_type(parts, np.complex64))
    values.real, values.imag = parts
    return values


def round_up(count: int, multiple: int) -> int:
    """Return the smallest multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple
