"""Boxes of grid points: a range of indices on each axis."""

import math
from collections.abc import Iterable, Sequence

Box = tuple[range, ...]


def whole(shape: Sequence[int]) -> Box:
    return tuple(map(range, shape))


def points(boxes: Iterable[Box]) -> int:
    return sum(math.prod(map(len, box)) for box in boxes)


def with_axis(box: Box, axis: int, indices: range) -> Box:
    return (*box[:axis], indices, *box[axis + 1 :])


def shrunk(box: Box, by: int, sides: Sequence[Sequence[bool]]) -> Box:
    """Without `by` layers on the sides, (below, above) for each axis, that are true."""
    return tuple(range(r.start + by * low, r.stop - by * high) for r, (low, high) in zip(box, sides, strict=True))


def within(boxes: Iterable[Box], limit: Box) -> list[Box]:
    cut = (
        tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, limit, strict=True))
        for box in boxes
    )
    return [box for box in cut if all(box)]


def without(boxes: Iterable[Box], hole: Box) -> list[Box]:
    """What is left of each box: whole planes where possible, then whole rows."""
    left = []
    for box in boxes:
        for inner in within([box], hole):
            for axis, (outer, kept) in enumerate(zip(box, inner, strict=True)):
                sides = range(outer.start, kept.start), range(kept.stop, outer.stop)
                left += [(*inner[:axis], side, *box[axis + 1 :]) for side in sides if side]
            break
        else:
            left.append(box)
    return left


def even_pieces(indices: range, count: int) -> list[range]:
    return [indices[len(indices) * n // count : len(indices) * (n + 1) // count] for n in range(count)]
