"""The cut of the grid into one patch per rank: slabs along x, or in 3-D pencils along x and y."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..case.grid import AXES, Grid
from ..discretization.boxes import Box
from ..discretization.schemes import Scheme
from ..errors import InputError

WORDS = ("auto", "slabs", "pencils")
# For `auto`, in the work of as many points: a point on a face, along x and along y; and a face's messages.
FACE_POINT_COSTS, FACE_COST = (10, 11.5), 20_000
CLEARLY_BETTER = 0.8
_USUAL = Scheme.named()

Split = tuple[int, int]  # ranks along x and y
SplitRequest = Split | str | None  # a split, one of WORDS, or None for slabs wherever they fit


@dataclass(frozen=True)
class Patch:
    box: Box  # in the grid's indices
    neighbours: tuple[tuple[int | None, int | None], ...]  # by axis, the ranks below and above; None at the grid's end
    split: Split = (1, 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.box))

    @property
    def first(self) -> np.ndarray:
        return np.array([indices.start for indices in self.box])

    @property
    def cut_axes(self) -> list[int]:
        return [axis for axis, ranks in enumerate(self.split) if ranks > 1]

    def to_global(self, local: Box) -> Box:
        return tuple(range(r.start + own.start, r.stop + own.start) for r, own in zip(local, self.box, strict=True))

    def to_local(self, box: Box) -> Box:
        return tuple(range(r.start - own.start, r.stop - own.start) for r, own in zip(box, self.box, strict=True))


def patch_of_rank(grid: Grid, split: Split, rank: int) -> Patch:
    """Ranks count along y first. On each axis the first take the points that are left over."""
    box, neighbours = [], []
    counts, places, strides = (*split, 1), (*divmod(rank, split[1]), 0), (split[1], 1, 0)
    for size, kind, count, place, stride in zip(grid.shape, grid.boundary, counts, places, strides, strict=False):
        share, extra = divmod(size, count)
        start = place * share + min(place, extra)
        box.append(range(start, start + share + (place < extra)))
        below, above = (
            rank + (other % count - place) * stride
            if count > 1 and (kind == "periodic" or 0 <= other < count)
            else None
            for other in (place - 1, place + 1)
        )
        neighbours.append((below, above))
    return Patch(tuple(box), tuple(neighbours), split)


def busiest_patch(grid: Grid, split: Split) -> Patch:
    """For plans: as large as any, with as many neighbours as any."""
    inner = patch_of_rank(grid, split, min(1, split[0] - 1) * split[1] + min(1, split[1] - 1))
    return Patch(patch_of_rank(grid, split, 0).box, inner.neighbours, split)


def parse_split(value: Any) -> SplitRequest:
    """From what a user gave."""
    if value is None or (text := str(value).strip().lower()) in WORDS:
        return value and text
    if isinstance(value, list | tuple):
        text = ",".join(map(str, value))
    if not (match := re.fullmatch(r"([1-9]\d{0,8})\s*[,x]\s*([1-9]\d{0,8})", text)):
        raise InputError(f"should be {', '.join(WORDS)}, or the ranks along x and y, as in 4,2; got {value!r}", "split")
    return int(match[1]), int(match[2])


def _obstacle(grid: Grid, split: Split, scheme: Scheme) -> str:
    if split[1] > 1 and grid.dim < 3:
        return f"only a 3-D grid can be cut along y; this one is {grid.dim}-D"
    if obstacle := scheme.split_obstacle(grid.dim, split):
        return obstacle
    for name, size, count in zip(AXES, grid.shape, split, strict=False):
        if count > 1 and count * scheme.min_patch_layers > size:
            cure = f" ({scheme.label}; 2shoc needs 2)" * (scheme.min_patch_layers > 2)
            return (
                f"{count} ranks are too many for {size} {'planes' if name == 'x' else 'rows'} along {name}: each needs "
                f"{scheme.min_patch_layers}{cure}, so the limit is {max(size // scheme.min_patch_layers, 1)} ranks"
            )
    return ""


def _cost(grid: Grid, split: Split) -> float:
    shape = patch_of_rank(grid, split, 0).shape
    faces = (cost * math.prod(shape) / size + FACE_COST for cost, size in zip(FACE_POINT_COSTS, shape, strict=False))
    return math.prod(shape) + sum(2 * cost for cost, count in zip(faces, split, strict=False) if count > 1)


def choose_split(grid: Grid, ranks: int, wish: SplitRequest, scheme: Scheme = _USUAL) -> Split:
    slabs = (ranks, 1)
    if isinstance(wish, tuple):
        if math.prod(wish) != ranks:
            raise InputError(f"{wish[0]},{wish[1]} needs {math.prod(wish)} ranks, and there are {ranks}", "split")
        if obstacle := _obstacle(grid, wish, scheme):
            raise InputError(obstacle, "split")
        return wish
    others = [(ranks // count, count) for count in range(2, ranks + 1) if ranks % count == 0 and wish != "slabs"]
    fitting = [split for split in others if not _obstacle(grid, split, scheme)]
    pencils = min(fitting, key=lambda split: (wish == "pencils" and split[0] == 1, _cost(grid, split)), default=None)
    if wish == "pencils" and others and not pencils:
        raise InputError(f"no pencils fit: {_obstacle(grid, others[len(others) // 2], scheme)}", "split")
    obstacle = _obstacle(grid, slabs, scheme)
    is_better = pencils and wish == "auto" and _cost(grid, pencils) < CLEARLY_BETTER * _cost(grid, slabs)
    if pencils and (obstacle or is_better or wish == "pencils"):
        return pencils
    if obstacle and others and grid.dim == 3:
        raise InputError(
            f"{obstacle} in slabs. Nor do pencils fit: {_obstacle(grid, others[0], scheme)}. Use another number."
        )
    if obstacle:
        raise InputError(f"{obstacle}. Use fewer{', or make x the longest axis' * (grid.dim > 1)}.")
    return slabs


def split_text(split: Split) -> str:
    return "slabs" if split[1] == 1 else f"{split[0]} x {split[1]} pencils"
