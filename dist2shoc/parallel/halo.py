"""Non-blocking halo exchange, with buffers and persistent MPI requests that are made once."""

import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .world import World, mpi


@dataclass
class Traffic:
    """Counts of what one rank has sent, and of the time that it has spent in MPI's calls."""

    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Scattered:
    """Values that are not contiguous in their host array, and so must be packed for MPI: `memory[offsets]`."""

    memory: np.ndarray
    offsets: Any = ...  # by default, `memory` is itself a strided view


@dataclass(frozen=True)
class Face:
    """One side of a patch: the values to send to the neighbour there, and the place for those that it sends."""

    axis: int
    side: int  # 0 below, 1 above
    rank: int  # the neighbour
    send: Any  # contiguous, on host or device; or Scattered
    receive: Any


class Messages:
    """A persistent send and receive for each face, between contiguous buffers."""

    def __init__(self, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        comm = world.comm
        assert comm is not None
        # Tags give the direction of travel: on a ring of two, both neighbours are one rank.
        self.receives = [comm.Recv_init(face.receive, face.rank, tag=2 * face.axis + 1 - face.side) for face in faces]
        self.sends = [comm.Send_init(face.send, face.rank, tag=2 * face.axis + face.side) for face in faces]
        self._bytes = sum(face.send.nbytes for face in faces)
        self._traffic = traffic
        self._prequest = mpi().Prequest
        weakref.finalize(self, _free_requests, self.receives + self.sends).atexit = False

    def _timed(self, action: Callable[[list[Any]], object], requests: list[Any]) -> None:
        """Call `action` on the MPI requests, and add its duration to the traffic's seconds."""
        began = time.perf_counter()
        action(requests)
        self._traffic.seconds += time.perf_counter() - began

    def start_receives(self) -> None:
        """Post every receive, without waiting."""
        self._timed(self._prequest.Startall, self.receives)

    def start_sends(self) -> None:
        """Begin every send, without waiting, and add them to the traffic counts."""
        self._timed(self._prequest.Startall, self.sends)
        self._traffic.messages += len(self.sends)
        self._traffic.bytes += self._bytes

    def wait(self) -> None:
        """Wait until every send and receive is complete."""
        self._timed(self._prequest.Waitall, self.receives + self.sends)


class Halo:
    """A halo exchange between host arrays. Faces that are not contiguous travel through buffers of their own."""

    def __init__(self, world: World, faces: Sequence[Face], traffic: Traffic) -> None:
        buffered = [
            replace(face, send=_buffer_for(face.send), receive=_buffer_for(face.receive))
            if isinstance(face.send, Scattered)
            else face
            for face in faces
        ]
        self._packed = [(face, buffer) for face, buffer in zip(faces, buffered, strict=True) if buffer is not face]
        self._messages = Messages(world, buffered, traffic)

    def start(self) -> None:
        """Pack the faces and begin to send and receive them, without waiting."""
        for face, buffer in self._packed:
            buffer.send[...] = face.send.memory[face.send.offsets]
        self._messages.start_receives()
        self._messages.start_sends()

    def finish(self) -> None:
        """Wait for the messages, and unpack what arrived."""
        self._messages.wait()
        for face, buffer in self._packed:
            face.receive.memory[face.receive.offsets] = buffer.receive


def _buffer_for(values: Scattered) -> np.ndarray:
    """Return a new contiguous buffer with the shape and type of the scattered values."""
    return np.zeros(values.memory[values.offsets].shape, values.memory.dtype)


def _free_requests(requests: list[Any]) -> None:
    if not mpi().Is_finalized():
        for request in requests:
            request.Free()
