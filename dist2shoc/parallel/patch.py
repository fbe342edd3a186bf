"""Splits the grid into one patch per rank: slabs along x, or in 3-D pencils along x and y."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..case.grid import AXES, Grid
from ..discretization.boxes import Box
from ..discretization.schemes import Scheme
from ..errors import InputError

SPLIT_NAMES = ("auto", "slabs", "pencils")
# The costs by which splits are compared, in units of the work on one interior point.
FACE_POINT_COSTS = (10, 11.5)  # one point of a face normal to x, and to y, which must also be packed
FACE_COST = 20_000  # the latency of one face's messages
CLEARLY_BETTER = 0.8  # the costs are rough, so `auto` takes pencils only below this share of the slabs' cost
_DEFAULT_SCHEME = Scheme.named()

Split = tuple[int, int]  # ranks along x and y
SplitRequest = Split | str | None  # a split, one of SPLIT_NAMES, or None for slabs wherever they fit


@dataclass(frozen=True)
class Patch:
    """The box of the grid that one rank holds, and its neighbouring ranks."""

    box: Box  # in the grid's indices
    neighbours: tuple[tuple[int | None, int | None], ...]  # by axis, the ranks below and above; None at the grid's end
    split: Split = (1, 1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(map(len, self.box))

    @property
    def first_index(self) -> np.ndarray:
        """The grid indices of the patch's first point."""
        return np.array([indices.start for indices in self.box])

    @property
    def cut_axes(self) -> list[int]:
        """The axes along which the grid is divided among ranks."""
        return [axis for axis, ranks in enumerate(self.split) if ranks > 1]

    def to_global(self, local: Box) -> Box:
        """Return a box in the grid's indices, given in the patch's."""
        pairs = zip(local, self.box, strict=True)
        return tuple(range(span.start + patch.start, span.stop + patch.start) for span, patch in pairs)

    def to_local(self, box: Box) -> Box:
        """Return a box in the patch's indices, given in the grid's."""
        pairs = zip(box, self.box, strict=True)
        return tuple(range(span.start - patch.start, span.stop - patch.start) for span, patch in pairs)


def first_index(points: int, ranks: int, position: int) -> int:
    """Return where the patch at this position along an axis begins. The first ranks take any points left over."""
    share, extra = divmod(points, ranks)
    return position * share + min(position, extra)


def patch_of_rank(grid: Grid, split: Split, rank: int) -> Patch:
    """Return a rank's patch. Ranks count along y first."""
    box, neighbours = [], []
    counts = (*split, 1)
    positions = (*divmod(rank, split[1]), 0)
    strides = (split[1], 1, 0)
    for size, kind, count, position, stride in zip(grid.shape, grid.boundary, counts, positions, strides, strict=False):
        box.append(range(first_index(size, count, position), first_index(size, count, position + 1)))
        wraps = count > 1 and kind == "periodic"
        below, above = (
            rank + (other % count - position) * stride if wraps or 0 <= other < count else None
            for other in (position - 1, position + 1)
        )
        neighbours.append((below, above))
    return Patch(tuple(box), tuple(neighbours), split)


def busiest_patch(grid: Grid, split: Split) -> Patch:
    """Return a worst case for planning: a patch as large as any, with as many neighbours as any."""
    inner = patch_of_rank(grid, split, min(1, split[0] - 1) * split[1] + min(1, split[1] - 1))
    return Patch(patch_of_rank(grid, split, 0).box, inner.neighbours, split)


def parse_split(value: Any) -> SplitRequest:
    """Return the split that a user asks for: None, one of SPLIT_NAMES, or a pair of counts such as "4,2"."""
    if value is None:
        return None
    text = str(value).strip().lower()
    if text in SPLIT_NAMES:
        return text
    if isinstance(value, list | tuple):
        text = ",".join(map(str, value))
    match = re.fullmatch(r"([1-9]\d{0,8})\s*[,x]\s*([1-9]\d{0,8})", text)
    if not match:
        names = ", ".join(SPLIT_NAMES)
        raise InputError(f"should be {names}, or the ranks along x and y, as in 4,2; got {value!r}", "split")
    return int(match[1]), int(match[2])


def _obstacle(grid: Grid, split: Split, scheme: Scheme) -> str:
    """Return why the grid cannot be split in this way, or "" if it can."""
    if split[1] > 1 and grid.dim < 3:
        return f"only a 3-D grid can be cut along y; this one is {grid.dim}-D"
    if obstacle := scheme.split_obstacle(grid.dim, split):
        return obstacle
    for name, size, count in zip(AXES, grid.shape, split, strict=False):
        if count > 1 and count * scheme.min_patch_layers > size:
            cure = f" ({scheme.label}; 2shoc needs 2)" if scheme.min_patch_layers > 2 else ""
            return (
                f"{count} ranks are too many for {size} {'planes' if name == 'x' else 'rows'} along {name}: each needs "
                f"{scheme.min_patch_layers}{cure}, so the limit is {max(size // scheme.min_patch_layers, 1)} ranks"
            )
    return ""


def _cost(grid: Grid, split: Split) -> float:
    """Return the estimated cost of a step on the largest patch, in units of the work on one interior point."""
    shape = patch_of_rank(grid, split, 0).shape
    faces = (cost * math.prod(shape) / size + FACE_COST for cost, size in zip(FACE_POINT_COSTS, shape, strict=False))
    return math.prod(shape) + sum(2 * cost for cost, count in zip(faces, split, strict=False) if count > 1)


def choose_split(
    grid: Grid, ranks: int, request: SplitRequest, scheme: Scheme = _DEFAULT_SCHEME, has_mean_field: bool = False
) -> Split:
    """Return the numbers of ranks along x and y that meet the request, or raise InputError if none fit the grid."""
    slabs = (ranks, 1)
    if isinstance(request, tuple):
        if math.prod(request) != ranks:
            raise InputError(
                f"{request[0]},{request[1]} needs {math.prod(request)} ranks, and there are {ranks}", "split"
            )
        if obstacle := _obstacle(grid, request, scheme):
            raise InputError(obstacle, "split")
        return request
    candidates = []
    if request != "slabs":
        candidates = [(ranks // along_y, along_y) for along_y in range(2, ranks + 1) if ranks % along_y == 0]
    fitting = [split for split in candidates if not _obstacle(grid, split, scheme)]
    # A request for pencils prefers a split that cuts both axes.
    pencils = min(fitting, key=lambda split: (request == "pencils" and split[0] == 1, _cost(grid, split)), default=None)
    if request == "pencils" and candidates and not pencils:
        raise InputError(f"no pencils fit: {_obstacle(grid, candidates[len(candidates) // 2], scheme)}", "split")
    obstacle = _obstacle(grid, slabs, scheme)
    # A Fourier transform sends the whole field once between slabs and twice between pencils, which outweighs any halo.
    # But the slabs' modes are cut along y, so it must have a row for each rank.
    prefers_slabs = (has_mean_field or scheme.uses_transforms) and ranks <= (*grid.shape, 1)[1]
    is_better = (
        pencils
        and request == "auto"
        and not prefers_slabs
        and _cost(grid, pencils) < CLEARLY_BETTER * _cost(grid, slabs)
    )
    if pencils and (obstacle or is_better or request == "pencils"):
        return pencils
    if obstacle and candidates and grid.dim == 3:
        raise InputError(
            f"{obstacle} in slabs. Nor do pencils fit: {_obstacle(grid, candidates[0], scheme)}. Use another number."
        )
    if obstacle:
        advice = "Use fewer, or make x the longest axis" if grid.dim > 1 else "Use fewer"
        raise InputError(f"{obstacle}. {advice}.")
    return slabs


def split_text(split: Split) -> str:
    """Return a split in words: "slabs", or for example "4 x 2 pencils"."""
    return "slabs" if split[1] == 1 else f"{split[0]} x {split[1]} pencils"
