"""The shape and wave numbers of the grid's Fourier transform."""

import math

import numpy as np

from ..discretization.boxes import Box
from ..formulas.expression import Symbol
from ..formulas.pointwise import coordinate_symbols
from .grid import Grid


def period_shape(grid: Grid) -> tuple[int, ...]:
    """Return the points in one period of each axis. A walled axis leaves out its upper wall."""
    return tuple(points - (kind != "periodic") for points, kind in zip(grid.shape, grid.boundary, strict=True))


def wave_numbers(grid: Grid, modes: Box, for_first_derivative: bool = False) -> tuple[np.ndarray, ...]:
    """Return the angular wave numbers of a box of Fourier modes: an array for each axis, shaped to broadcast.

    The Nyquist mode has no sign, so for a first derivative its wave number is 0.
    """
    k = []
    for points, length, indices in zip(period_shape(grid), grid.lengths, map(np.array, modes), strict=True):
        mode_numbers = np.where(2 * indices > points, indices - points, indices)
        if for_first_derivative:
            mode_numbers = np.where(2 * indices == points, 0, mode_numbers)
        k.append(2 * math.pi / length * mode_numbers)
    return np.ix_(*k)


def wave_number_symbols(grid: Grid, for_first_derivative: bool = False) -> list[Symbol]:
    """Return the same as stand-ins, for a formula whose coordinates are the wave numbers."""
    k = coordinate_symbols()[: grid.dim]
    if not for_first_derivative:
        return k
    # This limit lies between the Nyquist mode and the highest other, whether the number of points is even or odd.
    limits = (
        math.pi / length * (points - 0.5) for points, length in zip(period_shape(grid), grid.lengths, strict=True)
    )
    return [k_i * (k_i < limit) for k_i, limit in zip(k, limits, strict=True)]
