"""The geometry of the wavefront: cores, strips and tiles.

Stage by stage, RK4 streams every field through memory four times. The wavefront takes all four stages in one
pass instead: each follows the one before by the stencil's reach, so Y2, Y3 and Y4 live in short rings of planes.

  - A core is one thread's box. It narrows with each stage wherever it would need values from beyond itself:
    from another rank or thread, or round a periodic axis. What it leaves, the rim, goes stage by stage.
  - A strip is some of a core's columns. Strips overlap a little, and compute what they share twice.
  - A tile is some of a strip's rows, swept along x. It leans back with each stage, so it finds the rows that it
    needs left by the tile before, and computes nothing twice.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ...discretization import boxes
from ...discretization.boxes import Box
from ...parallel.resources import private_cache_bytes
from ..domain import Domain

STAGES = 4
LEAST_POINTS = 200_000  # below this a patch's fields stay in cache anyway
LEAST_EXTENT = 16  # reaches: a narrower core would be mostly rim
LEAST_COLUMNS = 48
STRIP_COLUMNS = {2: 2048, 3: 256}  # in double precision. Narrower strips suit caches better, but memory worse.
PLANES_IN_USE = (
    15  # of a tile, for each step of the scheme: the rings, and psi and V from the first stage back to the last
)


class Tile(NamedTuple):
    rows: int
    strips: int


@dataclass(frozen=True)
class Core:
    box: Box
    open_sides: tuple[tuple[bool, bool], ...]
    reach: int

    def covered(self, stage: int) -> Box:
        return boxes.shrink(self.box, (stage + 1) * self.reach, self.open_sides)

    def unseen(self, stage: int) -> Box:
        """Where the rim does not read a stage's result: beyond the next stage's stencil, and the last stage."""
        return boxes.shrink(self.box, max(stage + 3, STAGES) * self.reach, self.open_sides)


def overlap(domain: Domain) -> int:
    """How far one step reads psi."""
    return STAGES * domain.scheme.reach


def takes_rows_whole(domain: Domain) -> bool:
    """Whether there are too few rows for a rim. One tile then takes them all, whatever lies at their ends."""
    return domain.grid.dim == 2 or domain.patch.shape[1] < LEAST_EXTENT * domain.scheme.reach


def has_wrapped_strips(domain: Domain) -> bool:
    """Whether strips may reach beyond the ends of periodic rows."""
    return domain.grid.dim > 1 and domain.grid.boundary[-1] == "periodic" and most_strips(domain) > 1


def most_strips(domain: Domain) -> int:
    columns = domain.patch.shape[-1]
    return max(1, columns // LEAST_COLUMNS) if columns > STRIP_COLUMNS[domain.grid.dim] else 1


def cores(domain: Domain, threads: int) -> list[Core]:
    """One for each thread, or as many as fit. None if the patch is best taken stage by stage."""
    shape, reach, kinds = domain.patch.shape, domain.scheme.reach, domain.grid.boundary
    if len(shape) == 1 or domain.scheme.stores_d or math.prod(shape) < LEAST_POINTS:
        return []
    if not domain.fuses_stages:
        return []
    if takes_rows_whole(domain) and any(domain.halos[1]):
        return []
    most = [shape[0] // (LEAST_EXTENT * reach), 1 if takes_rows_whole(domain) else shape[1] // (LEAST_EXTENT * reach)]
    cuts = [(x, min(threads // x, most[1])) for x in range(1, min(threads, most[0]) + 1)]
    # The most cores, then the least rim.
    x, y = max(cuts, key=lambda cut: (math.prod(cut), -(cut[0] - 1) / shape[0] - cut[1] / shape[1]), default=(0, 0))
    if 2 * x * y <= threads:
        return []

    def is_open(axis: int, index: int) -> bool:
        if axis == len(shape) - 1 or (axis == 1 and takes_rows_whole(domain)):
            return False
        if 0 < index < shape[axis]:
            return True
        # An msd wall's stencil sits one point in, so it reaches further than the stages are apart.
        return domain.halos[axis][index > 0] or kinds[axis] == "periodic" or "msd" in kinds

    found = []
    for planes in boxes.even_pieces(domain.box[0], x):
        for rows in boxes.even_pieces(domain.box[1], y):
            box = (planes, rows, *domain.box[2:])
            sides = tuple((is_open(axis, r.start), is_open(axis, r.stop)) for axis, r in enumerate(box))
            found.append(Core(box, sides, reach))
    return found


def rim(cores: list[Core], stage: int) -> list[Box]:
    return [box for core in cores for box in boxes.subtract([core.box], core.covered(stage))]


def strips(domain: Domain, count: int, multiple: int) -> list[range]:
    """They part on multiples of so many columns."""
    columns = domain.patch.shape[-1]
    cuts = [*(round(columns * n / count / multiple) * multiple for n in range(count)), columns]
    return list(map(range, cuts, cuts[1:]))


def tiles_to_try(domain: Domain) -> list[Tile]:
    """The first is the default, made to fit the cache that a core has to itself."""
    shape, dim = domain.patch.shape, domain.grid.dim
    row_bytes = shape[-1] * domain.point_bytes
    usual = math.ceil(row_bytes / (16 * STRIP_COLUMNS[dim]))
    default, wider, narrower = (min(n, most_strips(domain)) for n in (usual, (usual + 1) // 2, 2 * usual))

    def tile(rows: float, count: int) -> Tile:
        every_row = shape[1] + overlap(domain) if dim == 3 else 1
        return Tile(every_row if takes_rows_whole(domain) else min(max(round(rows), 6), every_row), count)

    def fitted(share: float, count: int) -> Tile:
        rows = share * private_cache_bytes() / (PLANES_IN_USE * domain.scheme.shell * row_bytes / count)
        return tile(rows - 2 * domain.scheme.reach, count)

    tried = [fitted(0.75, default), fitted(1.5, default), fitted(0.75, narrower), fitted(1.5, wider)]
    # Where the shared cache is large and fast, long runs of memory are worth more than a close fit.
    return list(dict.fromkeys([*tried, tile(24, 1), tile(48, 1), tile(96, 1)]))
