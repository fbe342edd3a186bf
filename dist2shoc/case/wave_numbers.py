"""The grid as a Fourier transform sees it. A walled axis leaves out its upper wall, so its period is its length."""

import math

import numpy as np

from ..discretization.boxes import Box
from .grid import Grid


def period_shape(grid: Grid) -> tuple[int, ...]:
    return tuple(points - (kind != "periodic") for points, kind in zip(grid.shape, grid.boundary, strict=True))


def wave_numbers(grid: Grid, modes: Box, for_first_derivative: bool = False) -> tuple[np.ndarray, ...]:
    """Along each axis, shaped to broadcast. The highest mode has no sign, and so no slope."""
    found = []
    for points, length, indices in zip(period_shape(grid), grid.lengths, map(np.array, modes), strict=True):
        turns = np.where(2 * indices > points, indices - points, indices)
        found.append(2 * math.pi / length * (turns * (2 * indices != points) if for_first_derivative else turns))
    return tuple(k.reshape([-1 if other == axis else 1 for other in range(grid.dim)]) for axis, k in enumerate(found))
