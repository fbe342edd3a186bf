"""Fields, and where their points lie in memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..discretization.boxes import Box, shape_of


@dataclass(frozen=True)
class Layout:
    """A row is made of packs: the real parts of `lanes` points, then their imaginary parts; and so for each component.

    Distances count reals. Indices are local to the patch: -1 is the first ghost below it.
    """

    shape: tuple[int, ...]
    parts: int  # reals in one value
    lanes: int
    strides: tuple[int, ...]  # along the last axis, from pack to pack
    origin: int  # where the first point lies
    size: int
    ghost_rows: int = 0  # on each side of a plane, in 3-D
    margin: int = 0  # of a row's padding, before its first point
    component: int = 0  # the one that is read and written

    @classmethod
    def interleaved(
        cls, shape: tuple[int, ...], parts: int, ghosts: tuple[int, int], row_multiple: int = 1
    ) -> "Layout":
        """As NumPy stores complex numbers, with so many ghost planes and rows, and rows padded to a multiple."""
        rows = [points + 2 * ghosts[1] for points in shape[1:-1]]
        padded = (*rows, round_up(shape[-1], row_multiple)) if len(shape) > 1 else ()
        strides = tuple(parts * math.prod(padded[axis:]) for axis in range(len(shape)))
        origin = sum(count * stride for count, stride in zip(ghosts, strides, strict=False))
        return cls(shape, parts, 1, strides, origin, (shape[0] + 2 * ghosts[0]) * strides[0], ghosts[1])

    @property
    def component_offset(self) -> int:
        return 2 * self.component * self.lanes

    @property
    def has_planes(self) -> bool:
        """Whether each plane is one stretch of memory. In 1-D a pack holds several."""
        return len(self.shape) > 1 or self.lanes == 1

    def _row_offset(self, indices: Sequence[int]) -> int:
        return sum(n * stride for n, stride in zip(indices[: max(1, len(self.shape) - 1)], self.strides, strict=False))

    def span(self, box: Box) -> slice:
        """From the box's first row through its last."""
        first, last = (self.origin - self.margin + self._row_offset([r[end] for r in box]) for end in (0, -1))
        return slice(first, last + self.strides[max(0, len(self.shape) - 2)])

    def of_span(self, box: Box) -> "Layout":
        """For a copy of that stretch alone."""
        return replace(self, origin=self.origin - self.span(box).start)

    def offsets(self, indices: np.ndarray) -> np.ndarray:
        """Of each part of the points whose indices are the rows."""
        pack, lane = np.divmod(indices[:, -1], self.lanes)
        first = self.origin + indices[:, :-1] @ np.array(self.strides[:-1], int) + pack * self.strides[-1] + lane
        return np.add.outer(self.lanes * np.arange(min(self.parts, 2)), first + self.component_offset)

    def _packs(self, memory: np.ndarray, box: Box) -> np.ndarray:
        """In place, and indexed by part first and by lane last. Above 1-D, the box has whole rows."""
        shape = [*map(len, box[:-1]), math.ceil(len(box[-1]) / self.lanes)]
        strides = [stride * memory.itemsize for stride in (self.lanes, *self.strides, 1)]
        offset = (self.origin + self.component_offset + self._row_offset([r.start for r in box])) * memory.itemsize
        return np.ndarray((min(self.parts, 2), *shape, self.lanes), memory.dtype, memory, offset, strides)

    def read(self, memory: np.ndarray, box: Box) -> np.ndarray:
        if not self.has_planes:
            return joined(memory[self.offsets(np.array(box).T)])
        packs = joined(self._packs(memory, box))
        rows = packs.reshape(*packs.shape[:-2], -1)
        return np.ascontiguousarray(rows[..., : self.shape[-1]]) if self.lanes > 1 else rows

    def write(self, memory: np.ndarray, box: Box, values: Any) -> None:
        values = np.broadcast_to(values, shape_of(box))
        for number, part in enumerate((values.real, values.imag)[: self.parts]):
            if not self.has_planes:
                memory[self.offsets(np.array(box).T)[number]] = part
                continue
            packs = self._packs(memory, box)[number]
            for lane in range(self.lanes):
                own = part[..., lane :: self.lanes]
                packs[..., : own.shape[-1], lane] = own


@dataclass(frozen=True, eq=False)
class Field:
    memory: Any  # a flat array of reals, on host or device
    layout: Layout

    def component(self, component: int) -> "Field":
        """The same memory. Whatever takes one component of a field takes this one."""
        return Field(self.memory, replace(self.layout, component=component))


class Runs(NamedTuple):
    """Stretches of memory, equally long and equally far apart."""

    start: int
    number: int
    length: int
    stride: int


def joined(parts: np.ndarray) -> np.ndarray:
    """A new array, real or complex, from one that is indexed by part first."""
    if len(parts) == 1:
        return parts[0].copy()
    values = np.empty(parts.shape[1:], np.result_type(parts, np.complex64))
    values.real, values.imag = parts
    return values


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
