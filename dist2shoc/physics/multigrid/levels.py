"""The grids of a multigrid cycle, from the run's own to the coarsest, and the memory that they take."""

import itertools
from collections.abc import Sequence

from ...backends.domain import Domain
from ...backends.multigrid import FLOAT, GhostedArray
from .axis import Axis

# Jacobi's method smooths only along the axes of strong coupling, so an axis below this share of the strongest waits.
STRONG_COUPLING = 0.4
TABLE_ROWS = 8  # for each point of an axis: 3 for the stencil, 3 for interpolation, and 4 for half as many averages

Level = tuple[Axis, ...]


def levels_for(domain: Domain, couplings: Sequence[float]) -> list[Level]:
    """Return the levels for a Laplacian with these weights along the axes, the finest first."""
    ranks = (*domain.patch.split, 1)
    levels = [tuple(Axis.of_grid(domain.grid, axis, ranks[axis]) for axis in range(domain.grid.dim))]
    while True:
        strengths = [axis.can_coarsen * axis.strength * each for axis, each in zip(levels[-1], couplings, strict=True)]
        if not any(strengths):
            return levels
        pairs = zip(levels[-1], strengths, strict=True)
        levels.append(
            tuple(axis.coarser() if each >= STRONG_COUPLING * max(strengths) else axis for axis, each in pairs)
        )


def steps_between(fine: Level, coarse: Level) -> list[tuple[int, Level, Level]]:
    """Return the way to the next level, axis by axis: the axis that is coarsened, and the grids before and after."""
    grids = [(*coarse[:done], *fine[done:]) for done in range(len(fine) + 1)]
    return [(axis, *pair) for axis, pair in enumerate(itertools.pairwise(grids)) if fine[axis] != coarse[axis]]


def multigrid_bytes(domain: Domain, couplings: Sequence[float]) -> int:
    """Return the memory of the largest rank's arrays for a cycle, without the right-hand sides."""
    levels = levels_for(domain, couplings)
    shapes = [[max(b - a for a, b in itertools.pairwise(axis.cuts)) for axis in level] for level in levels]
    finest, *coarser = map(GhostedArray.size_for, shapes)
    tables = TABLE_ROWS * sum(itertools.chain(*shapes))
    return (3 * finest + 2 * sum(coarser) + tables) * FLOAT.itemsize
