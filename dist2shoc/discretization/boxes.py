"""Boxes of grid points: a range of indices on each axis."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

Box = tuple[range, ...]
PIECE_POINTS = 1 << 16  # 1 MiB of complex doubles, so that temporary arrays of this size do not matter


def from_shape(shape: Sequence[int]) -> Box:
    """Return the box of all indices of an array of this shape."""
    return tuple(map(range, shape))


def count_points(boxes: Iterable[Box]) -> int:
    """Return the total number of points in these boxes."""
    return sum(math.prod(map(len, box)) for box in boxes)


def with_axis(box: Box, axis: int, indices: range) -> Box:
    """Return a box with its indices along one axis replaced."""
    return (*box[:axis], indices, *box[axis + 1 :])


def shrink(box: Box, layers: int, sides: Sequence[Sequence[bool]]) -> Box:
    """Return a box with `layers` layers removed from some sides, or added if that is negative.

    `sides` selects them, with two flags for each axis: (lower, upper).
    """
    return tuple(
        range(span.start + (layers if low else 0), span.stop - (layers if high else 0))
        for span, (low, high) in zip(box, sides, strict=True)
    )


def intersection(one: Box, other: Box) -> Box:
    """Return the box of the points that lie in both boxes, which may be empty."""
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def clip(boxes: Iterable[Box], limit: Box) -> list[Box]:
    """Return the part of each box that lies within `limit`, leaving out those that are empty."""
    overlaps = (intersection(box, limit) for box in boxes)
    return [overlap for overlap in overlaps if all(overlap)]


def subtract(boxes: Iterable[Box], hole: Box) -> list[Box]:
    """Return boxes that cover these boxes except for `hole`, as whole planes where possible, then whole rows."""
    remainder = []
    for box in boxes:
        overlap = intersection(box, hole)
        if not all(overlap):
            remainder.append(box)
            continue
        for axis, (outer, inner) in enumerate(zip(box, overlap, strict=True)):
            sides = range(outer.start, inner.start), range(inner.stop, outer.stop)
            remainder += [(*overlap[:axis], side, *box[axis + 1 :]) for side in sides if side]
    return remainder


def even_pieces(indices: range, count: int) -> list[range]:
    """Split a range into `count` consecutive ranges whose lengths differ by at most 1."""
    return [indices[len(indices) * n // count : len(indices) * (n + 1) // count] for n in range(count)]


def pieces(box: Box, max_points: int = PIECE_POINTS, whole_planes: bool = False) -> Iterator[Box]:
    """Split a box, in order, into boxes of at most `max_points`. Never cut a row, nor with `whole_planes` a plane."""
    plane_points = count_points([box[1:]])
    if plane_points > max_points and len(box) == 3 and not whole_planes:
        rows = max(1, max_points // len(box[2]))
        for x, y in itertools.product(range(len(box[0])), range(0, len(box[1]), rows)):
            yield box[0][x : x + 1], box[1][y : y + rows], box[2]
        return
    planes = max(1, max_points // max(plane_points, 1))
    for x in range(0, len(box[0]), planes):
        yield with_axis(box, 0, box[0][x : x + planes])


def shape_of(box: Box) -> tuple[int, ...]:
    """Return the number of points along each axis of a box."""
    return tuple(map(len, box))


def slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """Return the slices that select a box from an array that covers the box `within`, or that begins at index 0."""
    starts = [span.start for span in within] if within else [0] * len(box)
    return tuple(slice(span.start - start, span.stop - start) for span, start in zip(box, starts, strict=True))


def contains(box: Box, indices: np.ndarray) -> np.ndarray:
    """Return a mask of shape (n,) that says which rows of `indices`, of shape (n, dim), lie in the box."""
    return np.all((indices >= [span.start for span in box]) & (indices < [span.stop for span in box]), axis=1)
