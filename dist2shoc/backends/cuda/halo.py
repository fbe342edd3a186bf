"""The two routes of a halo: straight from device memory, or staged through the host."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...model.boxes import even_pieces
from ...parallel.halo import Face, Messages, Traffic
from ...parallel.world import World
from ..base import Exchange
from .streams import Streams

PIECE_BYTES = 1 << 20  # smaller copies fall short of the bus's speed
MOST_PIECES = 8


class DeviceHalo:
    """Makes the faces' kernels wait for the interior of the stages before."""

    def __init__(self, streams: Streams, route: Exchange) -> None:
        self._streams = streams
        self._interior_done = streams.event()
        self._route = route

    def start(self) -> None:
        self._interior_done.record(self._streams.main)
        self._route.start()

    def finish(self) -> None:
        self._route.finish()
        self._streams.faces.wait_event(self._interior_done)


class _Piece:
    """The same stretch of every face, with its pinned buffers."""

    def __init__(self, streams: Streams, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        import cupyx

        def pinned(array: Any) -> Any:
            return cupyx.empty_pinned(array.shape, array.dtype)

        on_host = [replace(face, send=pinned(face.send), receive=pinned(face.receive)) for face in faces]
        self.pairs = list(zip(faces, on_host, strict=True))
        self.messages = Messages(world, on_host, traffic)
        self.copied_out = streams.event()


class Staging:
    """While one piece crosses the network, the next leaves the GPU and the one before enters it."""

    def __init__(self, streams: Streams, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        self._stream = streams.faces
        count = min(math.ceil(faces[0].send.nbytes / PIECE_BYTES), MOST_PIECES)
        cuts = [slice(r.start, r.stop) for r in even_pieces(range(faces[0].send.shape[0]), count)]
        self._pieces = [
            _Piece(streams, world, [replace(f, send=f.send[cut], receive=f.receive[cut]) for f in faces], traffic)
            for cut in cuts
        ]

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
