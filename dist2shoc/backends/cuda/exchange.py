"""The buffers of a GPU's all-to-all exchanges: fixed ones on the device, and a small pipeline through the host."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...parallel.world import World
from .streams import Streams

PIECE_BYTES = 8 << 20  # of a staged message: long against the latency of a copy and of the network
SLOTS = 2  # one piece crosses the network while the next leaves the GPU and the last enters it
PINNED_BYTES = 2 * SLOTS * PIECE_BYTES


class FixedBuffer:
    """Device memory that MPI may see. It is never freed, because some libraries would go on using its old address."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        self._blocks: list[Any] = []  # the last is in use

    def reserve(self, size: int) -> None:
        """Make room for this many bytes."""
        if not self._blocks or self._blocks[-1].nbytes < size:
            with self._streams.main:
                self._blocks.append(self._streams.cupy.empty(max(size, 1), np.uint8))

    def array(self, size: int, dtype: np.dtype) -> Any:
        """Return a flat array at the start of the buffer."""
        if not self._blocks or self._blocks[-1].nbytes < size * dtype.itemsize:
            self.reserve(1 << (size * dtype.itemsize).bit_length())  # by powers of two, so that it seldom grows
        return self._streams.cupy.ndarray((size,), dtype, self._blocks[-1].data)


class _Turn(NamedTuple):
    """A piece that goes to one rank, and a piece that comes from another. Either may be empty."""

    to: int
    sent: Any
    source: int
    received: Any


def _segments(array: Any, counts: Sequence[int]) -> list[Any]:
    """Return the consecutive stretches of a flat array that have these lengths."""
    return [array[end - count : end] for count, end in zip(counts, itertools.accumulate(counts), strict=True)]


def _turns(rank: int, sent: Sequence[Any], received: Sequence[Any]) -> Iterator[_Turn]:
    """Yield the pieces for the next rank, then the one after, and so on round. So every send meets its receive."""
    length = PIECE_BYTES // sent[0].dtype.itemsize
    for shift in range(1, len(sent)):
        to, source = (rank + shift) % len(sent), (rank - shift) % len(sent)
        for start in range(0, max(sent[to].size, received[source].size), length):
            yield _Turn(to, sent[to][start : start + length], source, received[source][start : start + length])


class StagedAllToAll:
    """An all-to-all exchange through a few pieces of pinned host memory. A rank's own block stays on the device."""

    def __init__(self, streams: Streams) -> None:
        import cupyx

        self._streams = streams
        self._leaving, self._arriving = (
            [cupyx.empty_pinned(PIECE_BYTES // 8, np.float64) for _ in range(SLOTS)] for _ in range(2)
        )
        self._copied_out = [streams.event() for _ in range(SLOTS)]

    def exchange(self, group: World, sent: Sequence[int], received: Sequence[int], values: Any) -> Any:
        """Do what Arrays.exchange() does. Only the ranks that send or receive anything must call it."""
        main = self._streams.main
        out = self._streams.cupy.empty(sum(received), values.dtype)
        sources, targets = _segments(values, sent), _segments(out, received)
        targets[group.rank][...] = sources[group.rank]
        turns = list(_turns(group.rank, sources, targets))

        def on_host(slots: Sequence[np.ndarray], number: int, piece: Any) -> np.ndarray:
            return slots[number % SLOTS].view(values.dtype)[: piece.size]

        def copy_out(number: int) -> None:
            if (piece := turns[number].sent).size:
                piece.get(stream=main, out=on_host(self._leaving, number, piece), blocking=False)
            self._copied_out[number % SLOTS].record(main)

        for number, turn in enumerate(turns):
            for ahead in range(number + bool(number), min(number + SLOTS, len(turns))):
                copy_out(ahead)
            # The stream has then also passed the copy to the GPU from the last use of this slot.
            self._copied_out[number % SLOTS].synchronize()
            arrived = on_host(self._arriving, number, turn.received)
            group.send_and_receive(on_host(self._leaving, number, turn.sent), turn.to, arrived, turn.source)
            if arrived.size:
                turn.received.set(arrived, stream=main)
        return out
