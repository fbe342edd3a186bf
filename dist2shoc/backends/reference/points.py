"""Boxes of grid points that can be shifted, with periodic and Neumann ends taken care of."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ...model.grid import WALLS
from ...model.schemes import GHOSTS
from ..base import Domain

Index = range | np.ndarray


@dataclass(frozen=True)
class Points:
    """Every combination of the indices along each axis. Indices are local to the patch."""

    domain: Domain
    indices: tuple[Index, ...]
    # Every step asks for the same neighbours, and on a small grid finding them is most of the work.
    _known: dict[tuple[int, range | int], "Points"] = field(default_factory=dict)

    def end(self, axis: int, side: int) -> str:
        return "halo" if self.domain.halos[axis][side] else self.domain.grid.boundary[axis]

    def at(self, axis: int, index: range) -> "Points":
        """The same points but for one axis, wrapped or mirrored where they leave the grid."""
        if (axis, index) not in self._known:
            self._known[axis, index] = self._with(axis, index)
        return self._known[axis, index]

    def moved(self, axis: int, by: int) -> "Points":
        if (axis, by) not in self._known:
            self._known[axis, by] = self._with(axis, _shifted(self.indices[axis], by))
        return self._known[axis, by]

    def _with(self, axis: int, index: Index) -> "Points":
        size = self.domain.patch.shape[axis]
        if not (isinstance(index, range) and index.start >= 0 and index.stop <= size):
            index = _as_array(index)
            for side, (outside, end) in enumerate(((index < 0, 0), (index >= size, size - 1))):
                if self.end(axis, side) == "periodic":
                    index = np.where(outside, index % size, index)
                elif self.end(axis, side) != "halo":  # what lies beyond a wall is never used
                    index = np.where(outside, 2 * end - index, index)
        return Points(self.domain, (*self.indices[:axis], index, *self.indices[axis + 1 :]))

    def widened(self, axis: int, by: int) -> "Points":
        index = self.indices[axis]
        return self.at(axis, range(index[0] - by, index[-1] + 1 + by))

    @functools.cached_property
    def _selections(self) -> list[tuple[slice | np.ndarray, ...]]:
        indices = [*map(_shifted, self.indices, (*self.domain.ghosts(self.domain.patch.shape, GHOSTS), 0))]
        slices = tuple(slice(i.start, i.stop) if isinstance(i, range) else slice(None) for i in indices)
        return [slices, *(along(axis, i) for axis, i in enumerate(indices) if not isinstance(i, range))]

    def of(self, values: np.ndarray) -> np.ndarray:
        """The values here, of a field that is shaped like the patch with its ghosts."""
        for selection in self._selections:
            values = values[selection]
        return values

    def spread(self, axis: int, values: np.ndarray) -> np.ndarray:
        """One value per index along an axis, shaped to broadcast over the points."""
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.indices))])

    def coordinate(self, axis: int) -> np.ndarray:
        grid = self.domain.grid
        index = _as_array(self.indices[axis]) + self.domain.patch.box[axis].start
        return self.spread(axis, (grid.bounds[axis][0] + grid.spacing[axis] * index).astype(self.domain.real))

    def find(self, axis: int, index: int) -> np.ndarray:
        """Where along an axis the points have this index."""
        return np.flatnonzero(_as_array(self.indices[axis]) == index)

    def walls(self, axis: int) -> list[tuple[int, int]]:
        """The index of each wall of the patch on this axis, and the direction that leads inward."""
        ends = ((0, 1), (self.domain.patch.shape[axis] - 1, -1))
        return [end for side, end in enumerate(ends) if self.end(axis, side) in WALLS]


def along(axis: int, index: slice | np.ndarray) -> tuple[slice | np.ndarray, ...]:
    return (*[slice(None)] * axis, index)


def _as_array(index: Index) -> np.ndarray:
    return np.arange(index.start, index.stop) if isinstance(index, range) else index


def _shifted(index: Index, by: int) -> Index:
    return range(index.start + by, index.stop + by) if isinstance(index, range) else index + by
