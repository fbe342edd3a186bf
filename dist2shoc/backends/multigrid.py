"""The two kernels of a multigrid cycle, and their arguments. They work in single precision, whatever the run's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from .launch import Launch

FLOAT = np.dtype(np.float32)
SPARE_FLOATS = 16  # at the end of every array and table, because a CPU loads whole vectors
JACOBI_DAMPING = 0.8  # of the kinetic term: near the best for 1, 2 and 3 dimensions, which is 2/3, 4/5 and 6/7


@dataclass(frozen=True, eq=False)
class GhostedArray:
    """Real values on a box, in NumPy's order, with one ghost layer on every side."""

    memory: Any  # flat, on host or device
    shape: tuple[int, ...]  # without the ghosts

    @staticmethod
    def size_for(shape: Sequence[int]) -> int:
        """Return the length of the memory that an array of this shape needs."""
        return math.prod(points + 2 for points in shape) + SPARE_FLOATS

    @property
    def strides(self) -> list[int]:
        """The distance from a point to the next along each axis, in floats."""
        return [math.prod(points + 2 for points in self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    @property
    def with_ghosts(self) -> Any:
        """A view of the values and their ghosts."""
        shape = tuple(points + 2 for points in self.shape)
        return self.memory[: math.prod(shape)].reshape(shape)

    @property
    def values(self) -> Any:
        """A view of the values alone."""
        return self.with_ghosts[(slice(1, -1),) * len(self.shape)]


class Stencil(NamedTuple):
    """The operator A x = diagonal x - Lap x, where the Laplacian is of second order and its grid may be uneven."""

    diagonal: GhostedArray
    scales: Sequence[float]  # of the second difference along each axis
    # By axis, three rows: each point's weight for the neighbour below and above, and 0 on a wall or else 1.
    weights: Sequence[Any]


class Sweep(NamedTuple):
    """One pass over A x = b, which stores the `result` in `out`. D is A's diagonal, enlarged by JACOBI_DAMPING."""

    stencil: Stencil
    result: Literal["first", "plus_first", "residual", "next"]  # b / D; x + b / D; b - A x; or x + (b - A x) / D
    x: GhostedArray
    b: GhostedArray
    out: GhostedArray  # it may be b; and x, unless the result needs A x


class Transfer(NamedTuple):
    """Interpolates or averages along one axis: out[i] = the sum over n of weights[n, i] source[first[i] + n]."""

    source: GhostedArray
    out: GhostedArray
    axis: int
    first: Any  # of int32
    weights: Any
    limit: float = math.inf  # a larger value in the source counts as this


class MultigridKernels(ABC):
    """A back end's multigrid kernels. All give the same bits. Their tables must be arrays of the back end."""

    @abstractmethod
    def sweep(self, sweep: Sweep) -> Launch:
        """Return a launch that makes one pass of Jacobi's method."""

    @abstractmethod
    def transfer(self, transfer: Transfer) -> Launch:
        """Return a launch that takes values to a finer or a coarser grid along one axis."""
