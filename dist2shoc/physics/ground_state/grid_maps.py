"""The mirrors, turns and shifts of the grid onto itself, under which a state may be symmetric."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...case.grid import Grid

SHIFTS = (2, 4, 8)  # a periodic axis is shifted by its length over these


class GridMap(NamedTuple):
    """Takes the point i to the one whose index along each axis is signs[axis] * i[axes[axis]] + offsets[axis].

    A sign of 0 takes all points to one layer. Indices wrap round a periodic axis.
    """

    axes: tuple[int, ...]
    signs: tuple[int, ...]
    offsets: tuple[int, ...]

    @property
    def matrix(self) -> np.ndarray:
        """The mirror or turn, without any shift."""
        return np.eye(len(self.axes), dtype=int)[list(self.axes)] * np.array(self.signs)[:, None]

    def images(self, grid: Grid, points: np.ndarray) -> np.ndarray:
        """Return where it takes points of shape (points, dim). Some may lie outside the grid."""
        images = points[:, self.axes] * self.signs + self.offsets
        return np.where(periods_of(grid), images % grid.shape, images)


def periods_of(grid: Grid) -> list[int]:
    """Return each axis's number of points if it is periodic, or else 0."""
    return [points * (kind == "periodic") for points, kind in zip(grid.shape, grid.boundary, strict=True)]


def twice_centre_of(grid: Grid) -> tuple[int, ...]:
    """Return twice the index of the box's centre, along each axis."""
    return tuple(points - (kind != "periodic") for points, kind in zip(grid.shape, grid.boundary, strict=True))


def point_maps(twice_centre: Sequence[int]) -> Iterator[GridMap]:
    """Yield the identity, the mirrors about a centre and their products, and then those with two axes exchanged."""
    dim = len(twice_centre)
    orders = [tuple(range(dim))]
    for a, b in itertools.combinations(range(dim), 2):
        if (twice_centre[a] - twice_centre[b]) % 2 == 0:
            orders.append(tuple({a: b, b: a}.get(axis, axis) for axis in range(dim)))
    all_signs = sorted(itertools.product((1, -1), repeat=dim), key=lambda signs: signs.count(-1))
    for axes, signs in itertools.product(orders, all_signs):
        offsets = tuple((twice_centre[axis] - signs[axis] * twice_centre[axes[axis]]) // 2 for axis in range(dim))
        yield GridMap(axes, signs, offsets)


def flattening(grid: Grid, axis: int) -> GridMap:
    """Return the map to the first layer along an axis. A state that it leaves alone is uniform along that axis."""
    return GridMap(tuple(range(grid.dim)), tuple(int(other != axis) for other in range(grid.dim)), (0,) * grid.dim)


def shifts(grid: Grid, axis: int) -> Iterator[GridMap]:
    """Yield shifts along an axis, if it is periodic, each half as long as the one before."""
    period = periods_of(grid)[axis]
    for parts in SHIFTS:
        if period and period % parts == 0:
            offsets = tuple(period // parts * (other == axis) for other in range(grid.dim))
            yield GridMap(tuple(range(grid.dim)), (1,) * grid.dim, offsets)
