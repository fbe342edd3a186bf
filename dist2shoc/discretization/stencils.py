"""The weights of finite differences and of interpolation, from polynomials through neighbouring points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

DERIVATIVES = (1, 2)


def lagrange_weights(distances: Sequence[float], derivative: int = 0) -> np.ndarray:
    """Return the weights that give a function's value or derivative at 0, from its values at these distances."""
    weights = []
    for distance in distances:
        others = [other for other in distances if other != distance]
        coefficient = np.append(polynomial.polyfromroots(others), np.zeros(derivative))[derivative]
        weights.append(math.factorial(derivative) * coefficient / math.prod(distance - other for other in others))
    return np.array(weights)


class Stencils(NamedTuple):
    """The first and second derivative along one axis of a patch.

    Each of the `reach` points at either end has a row of its own, and all points between them share the middle row.
    """

    shifts: np.ndarray  # from a point to each that it reads, of shape (rows, 2 reach + 1)
    weights: np.ndarray  # of shape (derivative - 1, rows, 2 reach + 1)
    points: int

    @property
    def reach(self) -> int:
        """How many points a stencil reads on each side: half its order."""
        return self.shifts.shape[1] // 2

    def rows_of(self, indices: np.ndarray) -> np.ndarray:
        """Return the row that holds the stencil of each of these points."""
        from_end = len(self.shifts) - (self.points - indices)
        return np.where(indices < self.reach, indices, np.maximum(from_end, self.reach))


def stencils_along(indices: range, size: int, boundary: str, spacing: float, reach: int) -> Stencils:
    """Return the central differences at a patch's `indices` of an axis with `size` points.

    They wrap round a periodic axis that is whole, are mirrored at a neumann end, and stop short at any other wall.
    """
    width = 2 * reach + 1
    distinct = indices if len(indices) <= width else [*indices[: reach + 1], *indices[-reach:]]
    shifts, weights = np.zeros((len(distinct), width), int), np.zeros((len(DERIVATIVES), len(distinct), width))
    for row, index in enumerate(distinct):
        read = stored = np.arange(index - reach, index + reach + 1)
        if boundary == "neumann":
            stored = size - 1 - abs(size - 1 - read % (2 * size - 2))
        elif boundary != "periodic":
            inner = min(max(index, 1), size - 2)  # a wall's point reads as far as its neighbour does
            read = stored = np.arange(max(inner - reach, 0), min(inner + reach + 1, size))
        elif len(indices) == size:
            stored = read % size
        shifts[row, : len(read)] = stored - index
        for derivative in DERIVATIVES:
            unscaled = lagrange_weights((read - index).tolist(), derivative)
            weights[derivative - 1, row, : len(read)] = unscaled / spacing**derivative
    return Stencils(shifts, weights, len(indices))
