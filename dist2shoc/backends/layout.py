"""Fields, and where their points lie in memory."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Layout:
    """A row is made of packs: the real parts of `lanes` points, then their imaginary parts.

    Distances count reals. Plane indices are local to the slab: -1 is the first ghost below it.
    """

    shape: tuple[int, ...]
    parts: int  # reals in one value
    lanes: int
    strides: tuple[int, ...]  # along the last axis, from pack to pack
    origin: int  # where the first point lies
    size: int
    margin: int = 0  # of a plane's padding, before its first point

    @classmethod
    def interleaved(cls, shape: tuple[int, ...], parts: int, ghosts: int, row_multiple: int = 1) -> "Layout":
        """As NumPy stores complex numbers, with rows padded to a multiple of so many points."""
        padded = (*shape[1:-1], round_up(shape[-1], row_multiple)) if len(shape) > 1 else ()
        strides = tuple(parts * math.prod(padded[axis:]) for axis in range(len(shape)))
        return cls(shape, parts, 1, strides, ghosts * strides[0], (shape[0] + 2 * ghosts) * strides[0])

    @property
    def has_planes(self) -> bool:
        """Whether each plane is one stretch of memory. In 1-D a pack holds several."""
        return len(self.shape) > 1 or self.lanes == 1

    def span(self, planes: range) -> slice:
        return slice(*(self.origin - self.margin + plane * self.strides[0] for plane in (planes.start, planes.stop)))

    def offsets(self, indices: np.ndarray) -> np.ndarray:
        """Of each part of the points whose indices are the rows."""
        pack, lane = np.divmod(indices[:, -1], self.lanes)
        first = self.origin + indices[:, :-1] @ np.array(self.strides[:-1], int) + pack * self.strides[-1] + lane
        return np.add.outer(self.lanes * np.arange(self.parts), first)

    def _packs(self, memory: np.ndarray, planes: range) -> np.ndarray:
        """In place, and indexed by part first and by lane last."""
        shape = [len(planes), *self.shape[1:]]
        shape[-1] = math.ceil(shape[-1] / self.lanes)
        strides = [stride * memory.itemsize for stride in (self.lanes, *self.strides, 1)]
        offset = (self.origin + planes.start * self.strides[0]) * memory.itemsize
        return np.ndarray((self.parts, *shape, self.lanes), memory.dtype, memory, offset, strides)

    def read(self, memory: np.ndarray, planes: range) -> np.ndarray:
        if not self.has_planes:
            return joined(memory[self.offsets(np.array(planes)[:, None])])
        packs = joined(self._packs(memory, planes))
        rows = packs.reshape(*packs.shape[:-2], -1)
        return np.ascontiguousarray(rows[..., : self.shape[-1]]) if self.lanes > 1 else rows

    def write(self, memory: np.ndarray, planes: range, values: Any) -> None:
        values = np.broadcast_to(values, (len(planes), *self.shape[1:]))
        for number, part in enumerate((values.real, values.imag)[: self.parts]):
            if not self.has_planes:
                memory[self.offsets(np.array(planes)[:, None])[number]] = part
                continue
            packs = self._packs(memory, planes)[number]
            for lane in range(self.lanes):
                own = part[..., lane :: self.lanes]
                packs[..., : own.shape[-1], lane] = own


@dataclass(frozen=True, eq=False)
class Field:
    memory: Any  # a flat array of reals, on host or device
    layout: Layout


def joined(parts: np.ndarray) -> np.ndarray:
    """A new array, real or complex, from one that is indexed by part first."""
    if len(parts) == 1:
        return parts[0].copy()
    values = np.empty(parts.shape[1:], np.result_type(parts, np.complex64))
    values.real, values.imag = parts
    return values


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
