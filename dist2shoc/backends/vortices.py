"""The interface of the search for vortices in one rank's cells, and what it finds."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .domain import Domain
from .layout import Field

REACH = 2  # psi is read this many points above a cell's first corner, and one fewer below
ZERO_FRACTION = 1e-4  # a |psi| below this fraction of its largest neighbour counts as zero
CORE_AMPLITUDE = 1e-12  # an exact zero at a core becomes this fraction of a neighbour, to give it a phase
PHASE_TOLERANCE = 1e-6  # a phase step within this fraction of pi is pi, but for rounding
NEWTON_ITERATIONS = 6  # from a face's centre; convergence is quadratic
MERGE_DISTANCE = 1.5  # in grid spacings: just beyond the diagonal of a cell
BYTES_PER_ROW, BYTES_PER_VORTEX = 64, 40  # for its counts; and for its position, charge and cluster


@dataclass(frozen=True)
class Vortices:
    """The vortices of a state: in 2-D a point for each, in 3-D the points where lines cross the faces of cells.

    Positions and lengths are in the units of the grid's bounds.

    Attributes
    ----------
    positions : numpy.ndarray, shape (points, dim)
        The coordinates of each point.
    charges : numpy.ndarray of int, shape (points,)
        The winding of the phase at each point, in turns: anticlockwise in 2-D, about the face's axis in 3-D.
    length : float
        The total length of the vortex lines; 0 in 2-D.
    segments : numpy.ndarray, shape (segments, 2, 3)
        Both ends of each piece of line within a cell; empty in 2-D.
    """

    positions: np.ndarray
    charges: np.ndarray
    length: float = 0.0
    segments: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 3)))


def joined(groups: list[Vortices]) -> Vortices:
    """Return the vortices of all the groups together."""
    positions, charges, segments = (
        np.concatenate([getattr(group, name) for group in groups]) for name in ("positions", "charges", "segments")
    )
    return Vortices(positions, charges, sum(group.length for group in groups), segments)


def vortex_bytes(domain: Domain) -> int:
    """Return the memory in which a rank counts vortices. In 2-D it lists them: in noise, one for three cells."""
    rows, columns = math.prod(domain.patch.shape[:-1]), domain.patch.shape[-1]
    return rows * (BYTES_PER_ROW + (BYTES_PER_VORTEX * columns // 3 if domain.grid.dim == 2 else 0))


class Clusters(NamedTuple):
    """One rank's clusters of adjacent vortices in 2-D, with those of its vortices that may join another rank's."""

    charged: int  # how many clusters have a net charge
    charge: int  # of all together
    indices: np.ndarray  # the positions of those vortices, in grid spacings from the first point, of shape (points, 2)
    labels: np.ndarray  # equal for the vortices of one cluster
    net_charges: np.ndarray  # of each one's cluster


class VortexFinder(ABC):
    """Searches the cells of a 2-D or 3-D patch. One rank may call each method, once psi has REACH ghost layers.

    Windings are ignored where the density is below `floor`.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    def stored_indices(self, axis: int, indices: np.ndarray) -> np.ndarray:
        """Return the patch's indices that hold psi at these, which may lie beyond a wall or a periodic seam."""
        own, size = self.domain.patch.box[axis], self.domain.grid.shape[axis]
        if self.domain.grid.boundary[axis] != "periodic":
            return np.clip(indices, -own.start, size - 1 - own.start)
        return indices % size if len(own) == size else indices

    @abstractmethod
    def find(self, psi: Field, floor: float) -> Vortices:
        """Return the vortices, in any order."""

    @abstractmethod
    def lengths(self, psi: Field, floor: float) -> np.ndarray:
        """Return some numbers that add up to the length of the vortex lines in 3-D."""

    @abstractmethod
    def clusters(self, psi: Field, floor: float) -> Clusters:
        """Return the clusters of vortices in 2-D."""
