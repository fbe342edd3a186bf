"""Reduces a saved state to a few images of bounded size, in one pass and a few planes at a time."""

import math
from dataclasses import dataclass

import numpy as np

from ..case.grid import AXES, chunks
from ..io.state_file import CHUNK_POINTS, StateFile

MAX_LINE_POINTS = 4000


@dataclass(frozen=True)
class View:
    """The values of psi on a line or a plane, ready to be drawn."""

    names: str  # of the axes, as "xz"
    coordinates: list[np.ndarray]
    psi: np.ndarray
    cut: str = ""  # where the plane lies in a 3-D grid, as "y = 0"
    column_density: np.ndarray | None = None  # the density integrated along the axis normal to the plane

    @property
    def density(self) -> np.ndarray:
        """|psi|^2 at each point of the view."""
        return abs(self.psi) ** 2

    @property
    def extent(self) -> list[float]:
        """The outer edges of the image's pixels: left, right, bottom and top."""
        edges = []
        for points in self.coordinates:
            half_pixel = (points[1] - points[0]) / 2
            edges += [points[0] - half_pixel, points[-1] + half_pixel]
        return edges


def views_of(state: StateFile, pixels: int = 800) -> list[View]:
    """Return a state subsampled for drawing: one view in 1-D and 2-D, or the middle planes of z, y and x in 3-D.

    A plane has at most `pixels` points along each axis.
    """
    grid = state.grid
    strides = [math.ceil(points / (MAX_LINE_POINTS if grid.dim == 1 else pixels)) for points in grid.shape]
    coordinates = [grid.coordinates(axis, range(0, grid.shape[axis], strides[axis])) for axis in range(grid.dim)]
    middle = [points // 2 for points in grid.shape]
    # By the axis normal to the view: the pieces of its psi and of its column density, to be joined along x.
    slices: list[list[np.ndarray]] = [[], [], []]
    columns: list[list[np.ndarray]] = [[np.zeros(())], [], []]  # along x there is one piece, a running sum
    for planes in chunks(range(grid.shape[0]), grid.shape, CHUNK_POINTS):
        psi = state.read(planes)
        kept = [slice(None, None, stride) for stride in strides]
        kept[0] = slice(-planes.start % strides[0], None, strides[0])  # the stride runs on from the chunk before
        if grid.dim < 3:
            slices[0].append(psi[tuple(kept)].copy())
            continue
        density = abs(psi) ** 2
        columns[0][0] = columns[0][0] + density.sum(axis=0)[kept[1], kept[2]]
        if middle[0] in planes:
            slices[0].append(psi[middle[0] - planes.start][kept[1], kept[2]].copy())
        for axis, other_axis in ((1, 2), (2, 1)):
            slices[axis].append(psi.take(middle[axis], axis)[kept[0], kept[other_axis]].copy())
            columns[axis].append(density.sum(axis=axis)[kept[0], kept[other_axis]].copy())
    if grid.dim < 3:
        return [View(AXES[: grid.dim], coordinates, np.concatenate(slices[0]))]
    return [
        View(
            AXES.replace(AXES[axis], ""),
            coordinates[:axis] + coordinates[axis + 1 :],
            np.concatenate(slices[axis]),
            f"{AXES[axis]} = {grid.coordinates(axis)[middle[axis]]:.3g}",
            np.concatenate(columns[axis]) * grid.spacing[axis],
        )
        for axis in (2, 1, 0)
    ]
