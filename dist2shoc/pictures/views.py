"""Reduces a saved state to a few images of bounded size, in one pass and a few planes at a time."""

import math
from dataclasses import dataclass

import numpy as np

from ..case.grid import AXES, chunks
from ..io.state_file import CHUNK_POINTS, StateFile

LINE_POINTS = 4000


@dataclass(frozen=True)
class View:
    """psi on a line or a plane. In 3-D, also the density summed along the axis that the plane cuts."""

    names: str
    coordinates: list[np.ndarray]
    psi: np.ndarray
    cut: str = ""
    column: np.ndarray | None = None

    @property
    def density(self) -> np.ndarray:
        return abs(self.psi) ** 2

    @property
    def extent(self) -> list[float]:
        return [end + side * (c[1] - c[0]) / 2 for c in self.coordinates for end, side in ((c[0], -1), (c[-1], 1))]


def views_of(state: StateFile, pixels: int = 800) -> list[View]:
    grid = state.grid
    strides = [math.ceil(points / (LINE_POINTS if grid.dim == 1 else pixels)) for points in grid.shape]
    coordinates = [grid.coordinates(axis, range(0, grid.shape[axis], strides[axis])) for axis in range(grid.dim)]
    middle = [points // 2 for points in grid.shape]
    slices: list[list[np.ndarray]] = [[], [], []]
    columns: list[list[np.ndarray]] = [[np.zeros(())], [], []]
    for planes in chunks(range(grid.shape[0]), grid.shape, CHUNK_POINTS):
        psi = state.read(planes)
        kept = [
            slice(-planes.start % strides[0], None, strides[0]),
            *(slice(None, None, n) for n in strides[1:]),
        ]
        if grid.dim < 3:
            slices[0].append(psi[tuple(kept)].copy())
            continue
        density = abs(psi) ** 2
        columns[0][0] = columns[0][0] + density.sum(axis=0)[kept[1], kept[2]]
        if middle[0] in planes:
            slices[0].append(psi[middle[0] - planes.start][kept[1], kept[2]].copy())
        for axis in (1, 2):
            slices[axis].append(psi.take(middle[axis], axis)[kept[0], kept[3 - axis]].copy())
            columns[axis].append(density.sum(axis=axis)[kept[0], kept[3 - axis]].copy())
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
