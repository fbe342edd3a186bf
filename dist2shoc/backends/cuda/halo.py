"""The two routes of a halo: straight from device memory, or staged through the host."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...discretization.boxes import even_pieces
from ...parallel.halo import Face, Messages, Traffic
from ...parallel.world import World
from ..base import Exchange
from ..compiled.records import Lengths, fill, struct_type
from ..kernels import Launch
from ..layout import Runs
from .geometry import BLOCK, blocks_for
from .modules import as_bytes
from .source import COPY_FILES
from .streams import Streams

PIECE_BYTES = 1 << 20  # smaller copies fall short of the bus's speed
MOST_PIECES = 8


@dataclass(frozen=True)
class DeviceRuns:
    memory: Any
    runs: Runs


class Packing:
    """Gives faces that do not lie together a buffer on the device. One launch packs both sides, and one unpacks."""

    def __init__(self, streams: Streams, kernel: Any, faces: Sequence[Face]) -> None:
        self._streams, self._kernel = streams, kernel
        self.faces = [replace(face, send=self._room(face.send), receive=self._room(face.receive)) for face in faces]
        self._given = faces  # keeps alive what the launches point to
        pairs = [pair for pair in zip(faces, self.faces, strict=True) if isinstance(pair[0].send, DeviceRuns)]
        self.pack = self._copier([(face.send, packed.send) for face, packed in pairs], packs=True)
        self.unpack = self._copier([(face.receive, packed.receive) for face, packed in pairs], packs=False)

    def _room(self, layers: Any) -> Any:
        if not isinstance(layers, DeviceRuns):
            return layers
        with self._streams.faces:
            return self._streams.cupy.zeros(layers.runs.number * layers.runs.length, layers.memory.dtype)

    def _copier(self, pairs: list[tuple[DeviceRuns, Any]], packs: bool) -> list[Launch]:
        if not pairs:
            return []
        runs, real = pairs[0][0].runs, pairs[0][1].dtype
        apart = [layers.memory.data.ptr + layers.runs.start * real.itemsize for layers, _ in pairs], runs.stride
        together = [buffer.data.ptr for _, buffer in pairs], runs.length
        (sources, from_stride), (targets, to_stride) = (apart, together) if packs else (together, apart)
        copy = np.zeros((), struct_type("Copy", COPY_FILES, real, Lengths()))
        fill(copy, **{"from": sources}, to=targets, from_stride=from_stride, to_stride=to_stride)
        fill(copy, sides=len(pairs), runs=runs.number, length=runs.length)
        grid = (blocks_for(runs.number * runs.length),)
        return [functools.partial(self._kernel, grid, (BLOCK,), (as_bytes(copy),), stream=self._streams.faces)]


class DeviceHalo:
    """Makes the faces' kernels wait for the interior of the stages before."""

    def __init__(self, streams: Streams, packing: Packing, route: Exchange) -> None:
        self._streams, self._packing, self._route = streams, packing, route
        self._interior_done = streams.event()

    def start(self) -> None:
        self._interior_done.record(self._streams.main)
        for launch in self._packing.pack:
            launch()
        self._route.start()

    def finish(self) -> None:
        self._route.finish()
        for launch in self._packing.unpack:
            launch()
        self._streams.faces.wait_event(self._interior_done)


class Direct:
    """MPI reads and writes device memory. Packed faces leave once the interior has been launched."""

    def __init__(self, streams: Streams, world: World, packing: Packing, traffic: Traffic) -> None:
        self._stream, self._is_packed = streams.faces, bool(packing.pack)
        self._messages = Messages(world, packing.faces, traffic)

    def start(self) -> None:
        if not self._is_packed:
            self._begin()

    def _begin(self) -> None:
        self._messages.expect()
        self._messages.send()

    def finish(self) -> None:
        if self._is_packed:
            self._stream.synchronize()
            self._begin()
        self._messages.wait()


class _Piece:
    """A stretch of each face, with its pinned buffers."""

    def __init__(self, streams: Streams, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        import cupyx

        def pinned(array: Any) -> Any:
            return cupyx.empty_pinned(array.shape, array.dtype)

        on_host = [replace(face, send=pinned(face.send), receive=pinned(face.receive)) for face in faces]
        self.pairs = list(zip(faces, on_host, strict=True))
        self.messages = Messages(world, on_host, traffic)
        self.copied_out = streams.event()


def _in_pieces(face: Face) -> list[Face]:
    cuts = even_pieces(range(face.send.shape[0]), min(math.ceil(face.send.nbytes / PIECE_BYTES), MOST_PIECES))
    return [replace(face, send=face.send[r.start : r.stop], receive=face.receive[r.start : r.stop]) for r in cuts]


class Staging:
    """While one piece crosses the network, the next leaves the GPU and the one before enters it."""

    def __init__(self, streams: Streams, world: World, packing: Packing, traffic: Traffic) -> None:
        self._stream = streams.faces
        by_piece = itertools.zip_longest(*map(_in_pieces, packing.faces))
        self._pieces = [_Piece(streams, world, list(filter(None, faces)), traffic) for faces in by_piece]

    def start(self) -> None:
        """Does not wait, so that the interior is launched at once."""
        for piece in self._pieces:
            piece.messages.expect()
            for device, host in piece.pairs:
                device.send.get(stream=self._stream, out=host.send, blocking=False)
            piece.copied_out.record(self._stream)

    def finish(self) -> None:
        for leaving, arriving in zip([*self._pieces, None], [None, *self._pieces], strict=True):
            if leaving:
                leaving.copied_out.synchronize()
                leaving.messages.send()
            if arriving:
                arriving.messages.wait()
                for device, host in arriving.pairs:
                    device.receive.set(host.receive, stream=self._stream)
