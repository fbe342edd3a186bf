"""Halo exchange between GPUs: straight from device memory, or staged through pinned host memory."""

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
MAX_PIECES = 8  # enough to overlap the copies with the messages; each piece adds latency


@dataclass(frozen=True)
class DeviceRuns:
    """Equally spaced runs of a device array, which must be packed before MPI can send them."""

    memory: Any
    runs: Runs


class Packing:
    """Contiguous device buffers for the faces that need them, and the launches that pack and unpack both sides."""

    def __init__(self, streams: Streams, kernel: Any, faces: Sequence[Face]) -> None:
        self._streams, self._kernel = streams, kernel
        self.faces = [
            replace(face, send=self._buffer_for(face.send), receive=self._buffer_for(face.receive)) for face in faces
        ]
        self._original_faces = faces  # keeps alive what the launches point to
        pairs = [pair for pair in zip(faces, self.faces, strict=True) if isinstance(pair[0].send, DeviceRuns)]
        self.pack = self._copy_launches([(face.send, packed.send) for face, packed in pairs], packs=True)
        self.unpack = self._copy_launches([(face.receive, packed.receive) for face, packed in pairs], packs=False)

    def _buffer_for(self, layers: Any) -> Any:
        """Return a new contiguous device buffer for layers that need packing, or else the layers themselves."""
        if not isinstance(layers, DeviceRuns):
            return layers
        with self._streams.faces:
            return self._streams.cupy.zeros(layers.runs.number * layers.runs.length, layers.memory.dtype)

    def _copy_launches(self, pairs: list[tuple[DeviceRuns, Any]], packs: bool) -> list[Launch]:
        """Return the launch, if one is needed, that copies each pair's runs to its buffer or, unless `packs`, back."""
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
    """A halo exchange that packs and unpacks its faces, and orders the GPU's two streams.

    Kernels on the faces wait for the interior kernels that were launched before the exchange began.
    """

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


class DirectExchange:
    """An exchange in which MPI reads and writes device memory. Packed faces leave after the interior's launch."""

    def __init__(self, streams: Streams, world: World, packing: Packing, traffic: Traffic) -> None:
        self._stream = streams.faces
        self._is_packed = bool(packing.pack)
        self._messages = Messages(world, packing.faces, traffic)

    def start(self) -> None:
        if not self._is_packed:
            self._start_messages()

    def _start_messages(self) -> None:
        self._messages.start_receives()
        self._messages.start_sends()

    def finish(self) -> None:
        if self._is_packed:
            self._stream.synchronize()
            self._start_messages()
        self._messages.wait()


class _Piece:
    """One piece of each face, with its pinned host buffers and their messages."""

    def __init__(self, streams: Streams, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        import cupyx

        def pinned(array: Any) -> Any:
            return cupyx.empty_pinned(array.shape, array.dtype)

        on_host = [replace(face, send=pinned(face.send), receive=pinned(face.receive)) for face in faces]
        self.pairs = list(zip(faces, on_host, strict=True))
        self.messages = Messages(world, on_host, traffic)
        self.copied_out = streams.event()


def _in_pieces(face: Face) -> list[Face]:
    """Cut a face into nearly equal pieces, which travel one after another."""
    count = min(math.ceil(face.send.nbytes / PIECE_BYTES), MAX_PIECES)
    cuts = [slice(piece.start, piece.stop) for piece in even_pieces(range(face.send.shape[0]), count)]
    return [replace(face, send=face.send[cut], receive=face.receive[cut]) for cut in cuts]


class StagedExchange:
    """An exchange through pinned host memory, in a pipeline.

    While one piece crosses the network, the next leaves the GPU and the one before enters it.
    """

    def __init__(self, streams: Streams, world: World, packing: Packing, traffic: Traffic) -> None:
        self._stream = streams.faces
        by_piece = itertools.zip_longest(*map(_in_pieces, packing.faces))
        self._pieces = [_Piece(streams, world, list(filter(None, faces)), traffic) for faces in by_piece]

    def start(self) -> None:
        """Post the receives and begin the copies to the host, without waiting, so that the interior starts at once."""
        for piece in self._pieces:
            piece.messages.start_receives()
            for device, host in piece.pairs:
                device.send.get(stream=self._stream, out=host.send, blocking=False)
            piece.copied_out.record(self._stream)

    def finish(self) -> None:
        """Send each piece once it is on the host, and copy each that arrives to the GPU."""
        for leaving, arriving in zip([*self._pieces, None], [None, *self._pieces], strict=True):
            if leaving:
                leaving.copied_out.synchronize()
                leaving.messages.start_sends()
            if arriving:
                arriving.messages.wait()
                for device, host in arriving.pairs:
                    device.receive.set(host.receive, stream=self._stream)
