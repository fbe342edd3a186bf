"""Halo exchange in two verbs, start and finish, on buffers and requests that are made once."""

import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .world import World, mpi


@dataclass
class Traffic:
    """What one rank has really sent, and how long it waited."""

    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Scattered:
    """Values that do not lie together in their host array."""

    memory: np.ndarray
    offsets: Any = ...  # by default, `memory` is itself a strided view


@dataclass(frozen=True)
class Face:
    axis: int
    side: int  # 0 below, 1 above
    rank: int
    send: Any  # contiguous, on host or device; or Scattered
    receive: Any


class Messages:
    """A send and a receive for each face, between contiguous buffers."""

    def __init__(self, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        assert world.comm is not None
        # Tags give the direction of travel: on a ring of two, both neighbours are one rank.
        self.receives = [world.comm.Recv_init(f.receive, f.rank, tag=2 * f.axis + 1 - f.side) for f in faces]
        self.sends = [world.comm.Send_init(f.send, f.rank, tag=2 * f.axis + f.side) for f in faces]
        self._bytes = sum(face.send.nbytes for face in faces)
        self._traffic = traffic
        self._prequest = mpi().Prequest
        weakref.finalize(self, _free, self.receives + self.sends).atexit = False

    def _timed(self, action: Callable[[list[Any]], object], requests: list[Any]) -> None:
        began = time.perf_counter()
        action(requests)
        self._traffic.seconds += time.perf_counter() - began

    def expect(self) -> None:
        self._timed(self._prequest.Startall, self.receives)

    def send(self) -> None:
        self._timed(self._prequest.Startall, self.sends)
        self._traffic.messages += len(self.sends)
        self._traffic.bytes += self._bytes

    def wait(self) -> None:
        self._timed(self._prequest.Waitall, self.receives + self.sends)


class Halo:
    """Scattered faces travel through buffers of their own."""

    def __init__(self, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        buffered = [
            replace(face, send=_room_for(face.send), receive=_room_for(face.receive))
            if isinstance(face.send, Scattered)
            else face
            for face in faces
        ]
        self._packed = [(face, buffer) for face, buffer in zip(faces, buffered, strict=True) if buffer is not face]
        self._messages = Messages(world, buffered, traffic)

    def start(self) -> None:
        for face, buffer in self._packed:
            buffer.send[...] = face.send.memory[face.send.offsets]
        self._messages.expect()
        self._messages.send()

    def finish(self) -> None:
        self._messages.wait()
        for face, buffer in self._packed:
            face.receive.memory[face.receive.offsets] = buffer.receive


def _room_for(values: Scattered) -> np.ndarray:
    return np.zeros(values.memory[values.offsets].shape, values.memory.dtype)


def _free(requests: list[Any]) -> None:
    if not mpi().Is_finalized():
        for request in requests:
            request.Free()
