"""The ranks of a run. They decide together and fail together; with no MPI library there is one."""

import contextlib
import functools
import itertools
import math
import os
import socket
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..errors import Dist2shocError, InputError, Stalled
from . import launcher, watchdog

T = TypeVar("T")

COLLECTION_TAG, PAIR_TAG = 99, 98  # halos take those below 6
OUTPUT_SECONDS = 0.2  # when a rank dies, launchers drop output that they have not yet passed on
# A polled wait sleeps for this share of the time waited so far, so that a short wait stays short; up to a limit.
POLL_SHARE = 0.05
MAX_POLL_SECONDS = 0.002


@functools.cache
def mpi() -> Any:
    """Return mpi4py's MPI module, initialised; or None where there is no MPI library."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        launcher.leave_interactive_step()
        # Only the main thread calls MPI, and some libraries are slower or fail with more.
        mpi4py.rc.thread_level = "funneled"
        # Old UCX takes CuPy's device memory for host memory otherwise.
        os.environ.setdefault("UCX_MEMTYPE_CACHE", "n")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")  # see refuse_mismatch
            from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def allows_threads() -> bool:
    """Return whether this process may have further threads, which do not call MPI. It does not start MPI."""
    module = sys.modules.get("mpi4py.MPI")
    return not module or not module.Is_initialized() or module.Query_thread() >= module.THREAD_FUNNELED


def library_name() -> str:
    """Return the MPI library's vendor and version, or "none found"."""
    if mpi() is None:
        return "none found"
    vendor, version = mpi().get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


class World:
    """A group of ranks, on a duplicate of the caller's communicator so that their messages never meet.

    All ranks must call each method that communicates, and in the same order.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm: Any = comm.Dup() if comm is not None and comm.size > 1 else None
        self.rank: int = self.comm.rank if self.comm else 0
        self.size: int = self.comm.size if self.comm else 1
        self._failure_comm = self.comm.Dup() if self.comm else None  # other ranks may be mid-collective on `comm`
        self.hosts = self.gather_all(socket.gethostname())  # by rank
        self.host = self.hosts[self.rank]
        self.ranks_on_host = [rank for rank, host in enumerate(self.hosts) if host == self.host]
        self.place_on_host = self.ranks_on_host.index(self.rank)  # a group keeps that of the world it was cut from
        self._groups: dict[int, World] = {}
        self._lines: dict[tuple[tuple[int, int], int], World] = {}
        if self.comm:
            _abort_on_uncaught_errors()

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0."""
        return self.rank == 0

    def gather_all(self, value: T) -> list[T]:
        """Return every rank's value, in rank order."""
        return self.comm.allgather(value) if self.comm else [value]

    def on_this_host(self, value: T) -> list[T]:
        """Return the values of the ranks on this host, in rank order. All ranks of all hosts must call it."""
        values = self.gather_all(value)
        return [values[rank] for rank in self.ranks_on_host]

    def partner_rank(self) -> int:
        """Return a partner for this rank, on another host wherever that can be. No two ranks get the same one."""
        by_host = sorted(range(self.size), key=self.hosts.__getitem__)
        max_ranks_per_host = max(Counter(self.hosts).values())
        shift = min(max_ranks_per_host, self.size - 1)
        return by_host[(by_host.index(self.rank) + shift) % self.size]

    def broadcast(self, value: T) -> T:
        """Return rank 0's value on every rank."""
        return self.comm.bcast(value) if self.comm else value

    def maximum(self, *values: float) -> list[float]:
        """Return the maximum over the ranks of each value. This also counts as progress for the watchdog."""
        result = np.array(values, dtype=float)
        if self.comm:
            self.comm.Allreduce(mpi().IN_PLACE, result, op=mpi().MAX)
        watchdog.note_progress()
        return result.tolist()

    def sum_integers(self, counts: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks of an array of integers, which is exact in any order."""
        if self.comm:
            counts = counts.copy()
            self.comm.Allreduce(mpi().IN_PLACE, counts)
        return counts

    def sum_floats(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks of an array. All get the same bits, which depend on the number of ranks."""
        return self.broadcast(self.comm.reduce(values)) if self.comm else values

    def sum_on_root(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks of an array, in any order of addition. Only on rank 0 does it mean anything."""
        if self.comm:
            values = np.ascontiguousarray(values)
            self.comm.Reduce(*((mpi().IN_PLACE, values) if self.is_root else (values, None)))
        return values

    def ranks_along(self, split: tuple[int, int], axis: int) -> "World":
        """Return the group of ranks whose patches differ from this one's along one axis only."""
        if split[axis] == self.size:
            return self
        if (split, axis) not in self._lines:
            position = divmod(self.rank, split[1])
            comm = self.comm.Split(position[1 - axis])
            self._lines[split, axis] = World(comm)
            comm.Free()
        return self._lines[split, axis]

    def in_groups_of(self, size: int) -> "World":
        """Return this rank's group, when the ranks are divided in order into groups of this size."""
        if size == self.size:
            return self
        if size not in self._groups:
            comm = self.comm.Split(self.rank // size)
            self._groups[size] = World(comm)
            self._groups[size].place_on_host = self.place_on_host
            comm.Free()
        return self._groups[size]

    def stream_to_root(self, items: Iterable[T]) -> Iterator[T]:
        """Yield every rank's items on rank 0, one at a time, and none elsewhere. All ranks must iterate to the end."""
        if not self.is_root:
            for item in itertools.chain(items, [None]):
                self.comm.ssend(item, 0, COLLECTION_TAG)
            return
        yield from items
        for rank in range(1, self.size):
            while (received := self.comm.recv(source=rank, tag=COLLECTION_TAG)) is not None:
                yield received

    def gather_arrays(self, row: np.ndarray) -> np.ndarray:
        """Return every rank's array of floats, stacked in rank order."""
        if not self.comm:
            return row[None]
        stacked = np.empty((self.size, *row.shape))
        self.comm.Allgather(np.ascontiguousarray(row, dtype=float), stacked)
        return stacked

    def send_and_receive(self, values: np.ndarray, to: int, out: np.ndarray, source: int) -> None:
        """Send an array to one rank while receiving one from another. An empty one makes no message."""
        nobody = mpi().PROC_NULL
        self.comm.Sendrecv(
            values, to if values.size else nobody, PAIR_TAG, out, source if out.size else nobody, PAIR_TAG
        )

    def all_to_all(self, values: Any, sent: Sequence[int], out: Any, received: Sequence[int], is_sparse: bool) -> None:
        """Do MPI's Alltoallv. If it `is_sparse`, do it by single messages: a rank with no part in it need not call."""
        if not is_sparse:
            self.comm.Alltoallv([values, sent], [out, received])
            return
        requests = []
        for post, buffer, counts in ((self.comm.Irecv, out, received), (self.comm.Isend, values, sent)):
            for rank, (count, end) in enumerate(zip(counts, itertools.accumulate(counts), strict=True)):
                if count:
                    requests.append(post(buffer[end - count : end], rank, PAIR_TAG))
        mpi().Request.Waitall(requests)

    def barrier(self) -> None:
        """Wait until all ranks have called it."""
        if self.comm:
            self.comm.Barrier()

    def rest_until_all_arrive(self) -> None:
        """Wait until all ranks have called it, asleep: MPI's own barrier spins, and keeps the core from others."""
        _sleeping_barrier(self.comm)

    @contextlib.contextmanager
    def fail_together(self) -> Iterator[None]:
        """Raise on all ranks an expected error that any raises in a `with` block. The block must not communicate."""
        failure: Dist2shocError | None = None
        try:
            yield
        except Dist2shocError as error:
            failure = error
        except MemoryError as error:
            failure = InputError(f"out of memory on {self.host}: {error}")
        if self.maximum(failure is not None)[0]:
            failures = {rank: error for rank, error in enumerate(self.gather_all(failure)) if error}
            rank = min(failures)
            first = failure if failure and rank == self.rank else failures[rank]
            if isinstance(first, InputError) and rank and len(self.ranks_on_host) < self.size:
                first.message += f" (rank {rank}, on {self.hosts[rank]})"
            raise first

    def on_root(self, action: Callable[[], T]) -> T:
        """Call `action` on rank 0 alone, and return its result, or raise its error, on all ranks."""
        result: Any = None
        with self.fail_together():
            if self.is_root:
                result = action()
        return self.broadcast(result)

    def all_failed(self, patience: float) -> bool:
        """Return, on a rank that has failed, whether all the others also call this within `patience` seconds."""
        return _sleeping_barrier(self._failure_comm, patience)


def _sleeping_barrier(comm: Any, timeout: float = math.inf) -> bool:
    """Wait at a barrier by polling it, and return whether all ranks arrived within `timeout` seconds."""
    if not comm:
        return True
    request = comm.Ibarrier()
    began = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if waited > timeout:
            return False
        time.sleep(min(POLL_SHARE * waited, MAX_POLL_SECONDS))
    return True


def is_lost_contact(error: BaseException) -> bool:
    """Return whether an error is MPI's own, which mostly means that another rank has died."""
    return "mpi4py.MPI" in sys.modules and isinstance(error, mpi().Exception)


def abort(status: int) -> NoReturn:
    """End every rank at once, with this exit status."""
    sys.stdout.flush()
    sys.stderr.flush()
    if mpi() is not None and mpi().COMM_WORLD.size > 1:
        time.sleep(OUTPUT_SECONDS)
        mpi().COMM_WORLD.Abort(status)
    sys.exit(status)


@functools.cache
def _abort_on_uncaught_errors() -> None:
    """Make an uncaught error end all ranks. Otherwise a script that fails on one leaves the rest waiting for ever."""
    show = sys.excepthook

    def show_and_abort(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        show(kind, error, trace)
        if isinstance(error, Dist2shocError):
            abort(error.status)
        abort(Stalled.status if is_lost_contact(error) else 1)

    sys.excepthook = show_and_abort


@functools.cache
def everyone() -> World:
    """Return the World of all the ranks that the launcher started. The first call communicates."""
    world = World(mpi().COMM_WORLD if mpi() else None)
    launcher.refuse_mismatch(world.size, library_name())
    return world


def world_if_started() -> World | None:
    """Return the World of all ranks if it has been made, and otherwise None. It never communicates."""
    return everyone() if everyone.cache_info().currsize else None


@functools.cache
def alone() -> World:
    """Return a World of this process alone, which needs no MPI."""
    return World()


def world_of(comm: Any) -> World:
    """Return the World of an mpi4py communicator, or of all ranks for None. It is made once per communicator."""
    if comm is None:
        return everyone()
    if isinstance(comm, World):
        return comm
    if comm.Get_attr(_world_key()) is None:
        comm.Set_attr(_world_key(), World(comm))
    return comm.Get_attr(_world_key())


@functools.cache
def _world_key() -> int:
    """Return the key of the MPI attribute in which a communicator keeps its World."""
    return mpi().Comm.Create_keyval()
