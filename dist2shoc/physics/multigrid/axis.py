"""One axis of a multigrid level: where its points lie, which rank holds each, and the weights that follow."""

from dataclasses import dataclass, replace

import numpy as np

from ...case.grid import Grid
from ...parallel.patch import first_index

# The multigrid's kind of end for each boundary condition. A wall's value does not depend on the interior's.
ENDS = {"periodic": "periodic", "neumann": "mirror", "msd": "mirror", "dirichlet": "wall", "laplacian-zero": "wall"}


@dataclass(frozen=True)
class Axis:
    """A coarser axis keeps every other point, and so joins cells in pairs.

    Of an odd number of cells, the longer one at an end stays single. So only the first and the last cell can differ
    from the rest. Widths are in units of the grid's spacing.
    """

    ends: str  # one of the values in ENDS
    cells: int
    cuts: tuple[int, ...]  # each rank's first index, and then the number of points; a rank may have none
    width: float = 1.0
    first_width: float = 1.0
    last_width: float = 1.0

    @classmethod
    def of_grid(cls, grid: Grid, axis: int, ranks: int) -> "Axis":
        """Return the finest level of an axis that is divided among this many ranks, as the patches are."""
        points, ends = grid.shape[axis], ENDS[grid.boundary[axis]]
        cuts = tuple(first_index(points, ranks, position) for position in range(ranks + 1))
        return cls(ends, points - (ends != "periodic"), cuts)

    @property
    def points(self) -> int:
        """The number of points on all ranks."""
        return self.cuts[-1]

    @property
    def period(self) -> int:
        """The number of points if the axis is periodic, or else 0."""
        return self.points if self.ends == "periodic" else 0

    @property
    def can_coarsen(self) -> bool:
        """Whether a coarser axis would still have a point that is not on a wall."""
        return self.points > (3 if self.ends == "wall" else 1)

    @property
    def strength(self) -> float:
        """The typical weight of a neighbour in the second difference."""
        if self.points == 1:
            return 0.0
        length = self.first_width + (self.cells > 1) * (self.last_width + (self.cells - 2) * self.width)
        return (self.cells / length) ** 2

    def indices(self, position: int) -> range:
        """Return the points that the rank at this position along the axis holds."""
        return range(self.cuts[position], self.cuts[position + 1])

    def coarser(self) -> "Axis":
        """Return the next level's axis. A point stays with the rank that has it."""
        cells = (self.cells + 1) // 2 if self.cells > 1 else 0
        points = cells + (self.ends != "periodic")
        cuts = [0 if not cut else min((cut + self._offset + 1) // 2, points) for cut in self.cuts]
        cuts = [points if fine == self.points else cut for fine, cut in zip(self.cuts, cuts, strict=True)]
        first, last = (self._widths(np.array(self._finer_range(cell))).sum() for cell in (0, max(cells - 1, 0)))
        return replace(self, cells=cells, cuts=tuple(cuts), width=2 * self.width, first_width=first, last_width=last)

    def stencil_weights(self, position: int) -> np.ndarray:
        """Return, for a rank's points, the rows that Stencil.weights describes."""
        index = np.array(self.indices(position), int)
        weights = np.zeros((3, len(index)))
        if self.points > 1:
            for row, widths in enumerate((self._widths(index - 1), self._widths(index))):
                np.divide(1, widths * self._volumes(index), out=weights[row], where=widths > 0)
        weights[2] = (self.ends != "wall") | ((index > 0) & (index < self.cells))
        return weights

    def interpolation(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return Transfer.first and Transfer.weights for linear interpolation from the coarser axis to this one."""
        index = np.array(self.indices(position), int)
        parent, share_above = self._parents(index)
        return parent - self.coarser().cuts[position], np.array([1 - share_above, share_above])

    def restriction(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for the average that takes values to the coarser axis. It is interpolation's adjoint."""
        centre = self._finer_indices(np.array(self.coarser().indices(position), int))
        from_below, from_above = self._parents(centre - 1)[1], self._parents(centre + 1)[1]
        is_above_dropped = (from_above > 0) | (self.cells == 1)
        shares = np.array([from_below, np.ones(len(centre)), (1 - from_above) * is_above_dropped])
        weights = shares * self._volumes(centre + np.array([[-1], [0], [1]]))
        if self.ends == "wall":
            weights[::2, (centre == 0) | (centre == self.cells)] = 0
        return centre - 1 - self.cuts[position], weights / weights.sum(axis=0)

    @property
    def _offset(self) -> int:
        """1 if the first cell stays single, or else 0."""
        return int(self.cells > 1 and self.cells % 2 == 1 and self.first_width > self.last_width)

    def _finer_indices(self, coarse: np.ndarray) -> np.ndarray:
        """Return the index on this axis of points of the coarser one."""
        return np.clip(2 * coarse - self._offset, 0, self.cells)

    def _finer_range(self, coarse_cell: int) -> range:
        """Return the cells of this axis that make up one of the coarser axis."""
        return range(*self._finer_indices(np.array([coarse_cell, coarse_cell + 1])))

    def _parents(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coarse point at or below each of these points, and the next one's share in the value there."""
        if self.cells == 1:  # the two points become one
            return np.zeros_like(index), np.zeros(len(index))
        index = index % self.period if self.period else np.clip(index, 0, self.cells)
        parent = (index + self._offset) // 2
        parent[index == self.cells] = (self.cells + 1) // 2
        below = self._widths(index - 1) * (self._finer_indices(parent) != index)
        return parent, below / (below + self._widths(index) + (below == 0))

    def _widths(self, cell: np.ndarray) -> np.ndarray:
        """Return the widths of these cells: wrapped round a periodic axis, and 0 beyond the ends of any other."""
        cell = cell % self.period if self.period else cell
        widths = np.where(cell == 0, self.first_width, np.where(cell == self.cells - 1, self.last_width, self.width))
        return widths * ((cell >= 0) & (cell < self.cells))

    def _volumes(self, index: np.ndarray) -> np.ndarray:
        """Return the length of the axis that each of these points stands for."""
        return (self._widths(index - 1) + self._widths(index)) / 2
