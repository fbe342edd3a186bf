"""Boxes of grid points: a range of indices on each axis."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

Box = tuple[range, ...]
PIECE_POINTS = 1 << 16


def from_shape(shape: Sequence[int]) -> Box:
    return tuple(map(range, shape))


def count_points(boxes: Iterable[Box]) -> int:
    return sum(math.prod(map(len, box)) for box in boxes)


def with_axis(box: Box, axis: int, indices: range) -> Box:
    return (*box[:axis], indices, *box[axis + 1 :])


def shrink(box: Box, by: int, sides: Sequence[Sequence[bool]]) -> Box:
    """Without `by` layers on the sides, (below, above) for each axis, that are true."""
    return tuple(range(r.start + by * low, r.stop - by * high) for r, (low, high) in zip(box, sides, strict=True))


def intersection(one: Box, other: Box) -> Box:
    """It may be empty."""
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def clip(boxes: Iterable[Box], limit: Box) -> list[Box]:
    return [cut for box in boxes if all(cut := intersection(box, limit))]


def subtract(boxes: Iterable[Box], hole: Box) -> list[Box]:
    """What is left of each box: whole planes where possible, then whole rows."""
    left = []
    for box in boxes:
        for inner in clip([box], hole):
            for axis, (outer, kept) in enumerate(zip(box, inner, strict=True)):
                sides = range(outer.start, kept.start), range(kept.stop, outer.stop)
                left += [(*inner[:axis], side, *box[axis + 1 :]) for side in sides if side]
            break
        else:
            left.append(box)
    return left


def even_pieces(indices: range, count: int) -> list[range]:
    return [indices[len(indices) * n // count : len(indices) * (n + 1) // count] for n in range(count)]


def pieces(box: Box, most: int = PIECE_POINTS, whole_planes: bool = False) -> Iterator[Box]:
    """In order, and small enough that temporaries the size of one do not matter. Rows are never cut."""
    plane = count_points([box[1:]])
    if plane > most and len(box) == 3 and not whole_planes:
        rows = max(1, most // len(box[2]))
        for x, y in itertools.product(range(len(box[0])), range(0, len(box[1]), rows)):
            yield box[0][x : x + 1], box[1][y : y + rows], box[2]
        return
    planes = max(1, most // max(plane, 1))
    for x in range(0, len(box[0]), planes):
        yield with_axis(box, 0, box[0][x : x + planes])


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(map(len, box))


def slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """Selects the box from an array that holds the box `within`, or that begins at 0."""
    starts = [r.start for r in within] if within else [0] * len(box)
    return tuple(slice(r.start - start, r.stop - start) for r, start in zip(box, starts, strict=True))


def contains(box: Box, indices: np.ndarray) -> np.ndarray:
    """For each row of indices."""
    return np.all((indices >= [r.start for r in box]) & (indices < [r.stop for r in box]), axis=1)
