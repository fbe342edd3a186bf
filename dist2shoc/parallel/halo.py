"""Halo exchange in two verbs, start and finish, on buffers and requests that are made once."""

import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .world import World, mpi


@dataclass
class Traffic:
    """What one rank has really sent, and how long it waited."""

    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Face:
    side: int  # 0 below, 1 above
    rank: int
    send: Any  # contiguous, on host or device
    receive: Any


class Halo:
    def __init__(self, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        assert world.comm is not None
        # Tags give the direction of travel: on a ring of two, both neighbours are one rank.
        self._requests = [world.comm.Recv_init(face.receive, face.rank, tag=1 - face.side) for face in faces]
        self._requests += [world.comm.Send_init(face.send, face.rank, tag=face.side) for face in faces]
        self._messages = len(faces)
        self._bytes = sum(face.send.nbytes for face in faces)
        self._traffic = traffic
        self._prequest = mpi().Prequest
        weakref.finalize(self, _free, self._requests).atexit = False

    def start(self) -> None:
        began = time.perf_counter()
        self._prequest.Startall(self._requests)
        self._traffic.messages += self._messages
        self._traffic.bytes += self._bytes
        self._traffic.seconds += time.perf_counter() - began

    def finish(self) -> None:
        began = time.perf_counter()
        self._prequest.Waitall(self._requests)
        self._traffic.seconds += time.perf_counter() - began


def _free(requests: list[Any]) -> None:
    if not mpi().Is_finalized():
        for request in requests:
            request.Free()
