"""The cut of the grid along x into one slab per rank."""

from dataclasses import dataclass

from ..errors import InputError
from ..model.grid import Grid

MIN_PLANES = 2


@dataclass(frozen=True)
class Slab:
    planes: range  # global x indices
    shape: tuple[int, ...]
    neighbours: tuple[int | None, int | None]  # the ranks below and above; None at the grid's own end

    @property
    def has_halo(self) -> tuple[bool, bool]:
        return self.neighbours[0] is not None, self.neighbours[1] is not None

    @property
    def local(self) -> range:
        return range(len(self.planes))

    def to_global(self, local: range) -> range:
        return range(local.start + self.planes.start, local.stop + self.planes.start)


def cut(grid: Grid, ranks: int, rank: int) -> Slab:
    """The slab of one rank. The first ranks take the planes that are left over."""
    total = grid.shape[0]
    if ranks * MIN_PLANES > total:
        raise InputError(
            f"{ranks} ranks are too many for {total} planes along x: each needs {MIN_PLANES}, so the limit is "
            f"{total // MIN_PLANES} ranks. Use fewer, or make x the longest axis."
        )
    share, extra = divmod(total, ranks)
    start = rank * share + min(rank, extra)
    planes = range(start, start + share + (rank < extra))
    ring = grid.boundary[0] == "periodic" and ranks > 1
    below, above = (other % ranks if ring or 0 <= other < ranks else None for other in (rank - 1, rank + 1))
    return Slab(planes, (len(planes), *grid.shape[1:]), (below, above))
