"""Boxes of grid points that can be shifted, with periodic and Neumann ends taken care of."""

import functools
from dataclasses import dataclass, field

import numpy as np

from ...case.grid import WALLS
from ..domain import Domain

Index = range | np.ndarray


@dataclass(frozen=True)
class Points:
    """The grid points at every combination of the indices along each axis. Indices are local to the patch."""

    domain: Domain
    indices: tuple[Index, ...]
    # Every step asks for the same neighbours, and on a small grid finding them is most of the work.
    _cache: dict[tuple[int, range | int], "Points"] = field(default_factory=dict)

    def end(self, axis: int, side: int) -> str:
        """Return what lies below (side 0) or above (side 1) the patch: "halo", or the name of a boundary condition."""
        return "halo" if self.domain.halos[axis][side] else self.domain.grid.boundary[axis]

    def at(self, axis: int, index: range) -> "Points":
        """Return these points with new indices along one axis, wrapped or mirrored where they leave the grid."""
        if (axis, index) not in self._cache:
            self._cache[axis, index] = self._with_indices(axis, index)
        return self._cache[axis, index]

    def shifted(self, axis: int, by: int) -> "Points":
        """Return these points shifted along an axis, wrapped or mirrored where they leave the grid."""
        if (axis, by) not in self._cache:
            self._cache[axis, by] = self._with_indices(axis, _shifted(self.indices[axis], by))
        return self._cache[axis, by]

    def _with_indices(self, axis: int, index: Index) -> "Points":
        """Return points with these indices along an axis, wrapped at a periodic end and mirrored at any other."""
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
        """Return these points, and `by` more layers at both ends of an axis."""
        index = self.indices[axis]
        return self.at(axis, range(index[0] - by, index[-1] + 1 + by))

    @functools.cached_property
    def _selections(self) -> list[tuple[slice | np.ndarray, ...]]:
        """The indexing operations that, applied in turn, pick these points from an array with ghosts."""
        indices = [*map(_shifted, self.indices, (*self.domain.ghosts(self.domain.patch.shape), 0))]
        slices = tuple(slice(i.start, i.stop) if isinstance(i, range) else slice(None) for i in indices)
        return [slices, *(along(axis, i) for axis, i in enumerate(indices) if not isinstance(i, range))]

    def take(self, values: np.ndarray) -> np.ndarray:
        """Return the values at these points, from an array that is shaped like the patch with its ghosts."""
        for selection in self._selections:
            values = values[selection]
        return values

    def in_layer(self, faces: np.ndarray, axis: int, layer: int) -> np.ndarray:
        """Return a view of one layer of an axis's face buffer, over these points' extent along the other axes."""
        selection = [slice(index[0], index[-1] + 1) for index in self.indices]
        selection[axis] = slice(layer, layer + 1)
        return faces[tuple(selection)]

    def broadcast(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Reshape one value per index along an axis, so that it broadcasts over the points."""
        return values.reshape([-1 if other == axis else 1 for other in range(len(self.indices))])

    def coordinate(self, axis: int) -> np.ndarray:
        """Return the points' coordinate along an axis, shaped to broadcast over them."""
        grid = self.domain.grid
        index = _as_array(self.indices[axis]) + self.domain.patch.box[axis].start
        return self.broadcast(axis, (grid.bounds[axis][0] + grid.spacing[axis] * index).astype(self.domain.real))

    def find(self, axis: int, index: int) -> np.ndarray:
        """Return the positions along an axis at which the points have this index."""
        return np.flatnonzero(_as_array(self.indices[axis]) == index)

    def walls(self, axis: int) -> list[tuple[int, int]]:
        """Return the index of each wall of the patch on this axis, with the direction (1 or -1) that leads inward."""
        ends = ((0, 1), (self.domain.patch.shape[axis] - 1, -1))
        return [end for side, end in enumerate(ends) if self.end(axis, side) in WALLS]


def along(axis: int, index: slice | np.ndarray) -> tuple[slice | np.ndarray, ...]:
    """Return the NumPy index that applies `index` to one axis, and takes the others whole."""
    return (*[slice(None)] * axis, index)


def three_point_values(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values below, at and above some points, from those on the points widened by one along the axis."""
    return values[along(axis, slice(-2))], values[along(axis, slice(1, -1))], values[along(axis, slice(2, None))]


def is_in_hard_wall(psi: np.ndarray) -> np.ndarray:
    """Return where psi lies inside a hard wall, which is marked by -0.0 in both its real and imaginary part."""
    return (psi == 0) & np.signbit(psi.real) & np.signbit(psi.imag)


def _as_array(index: Index) -> np.ndarray:
    return np.arange(index.start, index.stop) if isinstance(index, range) else index


def _shifted(index: Index, by: int) -> Index:
    return range(index.start + by, index.stop + by) if isinstance(index, range) else index + by
