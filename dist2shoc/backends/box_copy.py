"""Copies boxes of a distributed array to the ranks that want them."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..discretization import boxes
from ..discretization.boxes import Box
from .base import Backend
from .kernels import Launch

Periods = Sequence[int]  # by axis: the number of points if it is periodic, or else 0


class _Block(NamedTuple):
    """The part of a wanted box that one rank holds."""

    number: int  # of the wanted box
    in_source: tuple[slice, ...]
    in_target: tuple[slice, ...]
    shape: tuple[int, ...]


class BoxCopy:
    """One rank's part in a copy. `owned` and `wanted` give boxes by rank, for every rank that takes part.

    A wanted box may reach beyond the grid. There it wraps round a periodic axis, and is left as it was along any other.
    """

    def __init__(
        self, backend: Backend, owned: Mapping[int, Box], wanted: Mapping[int, Sequence[Box]], periods: Periods
    ) -> None:
        self._backend = backend
        own = backend.world.rank
        others = sorted(set(owned) - {own})
        self._local = list(_blocks(owned[own], wanted[own], periods))
        self._sent = [(rank, block) for rank in others for block in _blocks(owned[own], wanted[rank], periods)]
        self._received = [(rank, block) for rank in others for block in _blocks(owned[rank], wanted[own], periods)]

    def launches(self, source: Any, targets: Sequence[Any]) -> list[Launch]:
        """Return launches that fill a target for each wanted box, from the owned box's values in `source`.

        Run them inside `with backend.arrays`.
        """
        launches: list[Launch] = [
            functools.partial(targets[block.number].__setitem__, block.in_target, source[block.in_source])
            for block in self._local
        ]
        if self._sent or self._received:
            sent = [source[block.in_source] for _, block in self._sent]
            received = [targets[block.number][block.in_target] for _, block in self._received]
            counts = self._counts(self._sent), self._counts(self._received)
            launches.append(functools.partial(self._exchange, sent, received, counts))
        return launches

    def _counts(self, blocks: Sequence[tuple[int, _Block]]) -> list[int]:
        """Return how many values these blocks hold for each rank."""
        counts = [0] * self._backend.world.size
        for rank, block in blocks:
            counts[rank] += math.prod(block.shape)
        return counts

    def _exchange(self, sent: Sequence[Any], received: Sequence[Any], counts: tuple[list[int], list[int]]) -> None:
        arrays = self._backend.arrays
        with arrays:
            leaving = arrays.outgoing(sum(counts[0]), (sent or received)[0].dtype)
            for view, packed in _side_by_side(sent, leaving):
                packed[...] = view
            arrived = arrays.exchange(self._backend.world, *counts, leaving, is_sparse=True)
            for view, packed in _side_by_side(received, arrived):
                view[...] = packed


def _side_by_side(views: Sequence[Any], buffer: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each view, with the stretch of a flat buffer that holds its values."""
    for view, end in zip(views, itertools.accumulate(view.size for view in views), strict=True):
        yield view, buffer[end - view.size : end].reshape(view.shape)


def _blocks(owned: Box, wanted: Sequence[Box], periods: Periods) -> Iterator[_Block]:
    """Yield the parts of the wanted boxes that lie in the owned box, or in one of its periodic images."""
    for number, box in enumerate(wanted):
        for pieces in itertools.product(*map(_overlaps, owned, box, periods)):
            part, image = zip(*pieces, strict=True)
            yield _Block(number, boxes.slices(part, image), boxes.slices(part, box), boxes.shape_of(part))


def _overlaps(owned: range, wanted: range, period: int) -> list[tuple[range, range]]:
    """Return, along one axis, the wanted indices within each image of the owned ones, and that image."""
    turns = range(wanted.start // period, (wanted.stop - 1) // period + 1) if period else [0]
    images = (range(owned.start + turn * period, owned.stop + turn * period) for turn in turns)
    pairs = ((range(max(image.start, wanted.start), min(image.stop, wanted.stop)), image) for image in images)
    return [pair for pair in pairs if pair[0]]
