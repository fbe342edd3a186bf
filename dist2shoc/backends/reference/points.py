"""Boxes of grid points that can be shifted, with periodic and Neumann ends taken care of."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ...case.grid import WALLS
from ..domain import Domain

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
            for side in (0, 1, 0, 1):  # the axis may be shorter than the stencil
                outside = index >= size if side else index < 0
                if self.end(axis, side) == "periodic":
                    index = np.where(outside, index % size, index)
                elif self.end(axis, side) != "halo":
                    index = np.where(outside, 2 * side * (size - 1) - index, index)
            depth = self.domain.scheme.halo_depth
            index = np.clip(index, -depth, size - 1 + depth)  # what lies beyond a wall or the halo is never used
        return Points(self.domain, (*self.indices[:axis], index, *self.indices[axis + 1 :]))

    def widened(self, axis: int, by: int) -> "Points":
        index = self.indices[axis]
        return self.at(axis, range(index[0] - by, index[-1] + 1 + by))

    @functools.cached_property
    def _selections(self) -> list[tuple[slice | np.ndarray, ...]]:
        indices = [*map(_shifted, self.indices, (*self.domain.ghosts(self.domain.patch.shape), 0))]
        slices = tuple(slice(i.start, i.stop) if isinstance(i, range) else slice(None) for i in indices)
        return [slices, *(along(axis, i) for axis, i in enumerate(indices) if not isinstance(i, range))]

    def of(self, values: np.ndarray) -> np.ndarray:
        """The values here, of a field that is shaped like the patch with its ghosts."""
        for selection in self._selections:
            values = values[selection]
        return values

    def in_layer(self, faces: np.ndarray, axis: int, layer: int) -> np.ndarray:
        """In place: the part of one layer of an axis's faces that lies across from these points."""
        across = (slice(index[0], index[-1] + 1) for index in self.indices)
        return faces[*(slice(layer, layer + 1) if other == axis else own for other, own in enumerate(across))]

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


def triple(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Below, here and above, from values on points widened by one."""
    return values[along(axis, slice(-2))], values[along(axis, slice(1, -1))], values[along(axis, slice(2, None))]


def is_held(psi: np.ndarray) -> np.ndarray:
    """Within a hard wall."""
    return (psi == 0) & np.signbit(psi.real) & np.signbit(psi.imag)


def _as_array(index: Index) -> np.ndarray:
    return np.arange(index.start, index.stop) if isinstance(index, range) else index


def _shifted(index: Index, by: int) -> Index:
    return range(index.start + by, index.stop + by) if isinstance(index, range) else index + by
