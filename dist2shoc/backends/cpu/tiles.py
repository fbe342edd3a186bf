"""The geometry of the wavefront (temporal blocking of a step's stages): cores, strips and tiles.

Stage by stage, RK4 streams every field through memory four times. The wavefront takes all four stages in one
pass instead: each follows the one before by the stencil's reach, so Y2, Y3 and Y4 live in short rings of planes.
Leapfrog's two stages go the same way, with one ring.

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

MIN_POINTS = 200_000  # below this a patch's fields stay in cache anyway
MIN_EXTENT = 16  # in units of the stencil's reach: a narrower core would be mostly rim
MIN_COLUMNS = 48  # a narrower strip would be mostly overlap
MIN_TILE_ROWS = 6  # a thinner tile would mostly reread its neighbours' rows
STRIP_COLUMNS = {2: 2048, 3: 256}  # in double precision. Narrower strips suit caches better, but memory worse.
DOUBLE_POINT_BYTES = 16  # of one component in double precision
# A tile's planes in cache, for each step of the scheme: the rings, and psi and V from the first stage back to the last.
PLANES_IN_USE = 15
CACHE_SHARE = 0.75  # of the private cache, that the default tile fills
LONG_TILE_ROWS = (24, 48, 96)  # where the shared cache is large and fast, long runs of memory beat a close fit


class Tile(NamedTuple):
    """The shape of the wavefront's tiles: the rows in each, and the number of strips that the columns are cut into."""

    rows: int
    strips: int


@dataclass(frozen=True)
class Core:
    """The box in which one thread fuses the stages of a step."""

    box: Box
    open_sides: tuple[tuple[bool, bool], ...]  # by axis, whether the stencil leaves the box below and above
    reach: int  # of the stencil, in points
    stages: int

    def covered(self, stage: int) -> Box:
        """Return the box in which the fused pass computes this stage, counting from 0."""
        return boxes.shrink(self.box, (stage + 1) * self.reach, self.open_sides)

    def unread_by_rim(self, stage: int) -> Box:
        """Return the box in which the rim never reads this stage's result, so that it need not be stored."""
        return boxes.shrink(self.box, max(stage + 3, self.stages) * self.reach, self.open_sides)


def step_reach(domain: Domain) -> int:
    """Return how many points away one whole time step reads psi."""
    return domain.fused_stages * domain.scheme.reach


def takes_rows_whole(domain: Domain) -> bool:
    """Return whether there are too few rows for a rim along y, so that one tile takes them all."""
    return domain.grid.dim == 2 or domain.patch.shape[1] < MIN_EXTENT * domain.scheme.reach


def has_wrapped_strips(domain: Domain) -> bool:
    """Return whether strips may reach beyond the ends of periodic rows."""
    return domain.grid.dim > 1 and domain.grid.boundary[-1] == "periodic" and max_strips(domain) > 1


def max_strips(domain: Domain) -> int:
    """Return the largest number of strips that the patch's columns may be cut into."""
    columns = domain.patch.shape[-1]
    return max(1, columns // MIN_COLUMNS) if columns > STRIP_COLUMNS[domain.grid.dim] else 1


def _core_counts(domain: Domain, threads: int) -> tuple[int, int]:
    """Return the number of cores along x and y: as many as fit, and among such cuts that with the smallest rim."""
    planes, rows = domain.patch.shape[:2]
    min_extent = MIN_EXTENT * domain.scheme.reach
    max_along_x = min(threads, planes // min_extent)
    max_along_y = 1 if takes_rows_whole(domain) else rows // min_extent
    cuts = [(along_x, min(threads // along_x, max_along_y)) for along_x in range(1, max_along_x + 1)]
    return max(cuts, key=lambda cut: (math.prod(cut), -(cut[0] - 1) / planes - cut[1] / rows), default=(0, 0))


def may_fuse(domain: Domain) -> bool:
    """Return whether the stages could be fused for any split of the grid, and for any number of threads."""
    grid = domain.grid
    return bool(domain.fused_stages) and grid.dim > 1 and not domain.scheme.stores_d and grid.points >= MIN_POINTS


def cores(domain: Domain, threads: int) -> list[Core]:
    """Return a core for each thread, or as many as fit; or an empty list if the stages should not be fused."""
    shape, kinds = domain.patch.shape, domain.grid.boundary
    if not may_fuse(domain) or math.prod(shape) < MIN_POINTS:
        return []
    if takes_rows_whole(domain) and any(domain.halos[1]):
        return []
    along_x, along_y = _core_counts(domain, threads)
    if 2 * along_x * along_y <= threads:  # half of the threads would be idle
        return []

    def is_open(axis: int, index: int) -> bool:
        """Return whether a core that ends at this index needs values from beyond that end."""
        if axis == len(shape) - 1 or (axis == 1 and takes_rows_whole(domain)):
            return False
        if 0 < index < shape[axis]:
            return True
        # An msd wall's stencil sits one point in, so it reaches further than the stages are apart.
        return domain.halos[axis][index > 0] or kinds[axis] == "periodic" or "msd" in kinds

    result = []
    for planes in boxes.even_pieces(domain.box[0], along_x):
        for rows in boxes.even_pieces(domain.box[1], along_y):
            box = (planes, rows, *domain.box[2:])
            sides = tuple((is_open(axis, span.start), is_open(axis, span.stop)) for axis, span in enumerate(box))
            result.append(Core(box, sides, domain.scheme.reach, domain.fused_stages))
    return result


def rim(cores: list[Core], stage: int) -> list[Box]:
    """Return the boxes that the fused pass leaves out of this stage, and that ordinary launches must cover."""
    return [box for core in cores for box in boxes.subtract([core.box], core.covered(stage))]


def strips(domain: Domain, count: int, multiple: int) -> list[range]:
    """Return the columns of `count` nearly equal strips, each of which begins on a multiple of `multiple`."""
    columns = domain.patch.shape[-1]
    cuts = [*(round(columns * n / count / multiple) * multiple for n in range(count)), columns]
    return list(map(range, cuts, cuts[1:]))


def tiles_to_try(domain: Domain) -> list[Tile]:
    """Return the tile shapes for tuning to time. The first is the default, which fits a processor's private cache."""
    shape, dim = domain.patch.shape, domain.grid.dim
    row_bytes = shape[-1] * domain.point_bytes
    usual = math.ceil(row_bytes / (DOUBLE_POINT_BYTES * STRIP_COLUMNS[dim]))
    default, wider, narrower = (min(count, max_strips(domain)) for count in (usual, (usual + 1) // 2, 2 * usual))

    def tile(rows: float, strip_count: int) -> Tile:
        all_rows = shape[1] + step_reach(domain) if dim == 3 else 1
        if takes_rows_whole(domain):
            return Tile(all_rows, strip_count)
        return Tile(min(max(round(rows), MIN_TILE_ROWS), all_rows), strip_count)

    def fitted_to_cache(share: float, strip_count: int) -> Tile:
        rows = share * private_cache_bytes() / (PLANES_IN_USE * domain.scheme.shell * row_bytes / strip_count)
        return tile(rows - 2 * domain.scheme.reach, strip_count)

    candidates = [fitted_to_cache(CACHE_SHARE, default), fitted_to_cache(2 * CACHE_SHARE, default)]
    candidates += [fitted_to_cache(CACHE_SHARE, narrower), fitted_to_cache(2 * CACHE_SHARE, wider)]
    candidates += [tile(rows, 1) for rows in LONG_TILE_ROWS]
    return list(dict.fromkeys(candidates))
