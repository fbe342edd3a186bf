"""The ranks of a run. They decide together and fail together; with no MPI library there is one."""

import contextlib
import functools
import itertools
import os
import socket
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..errors import Dist2shocError, InputError, Stalled
from . import launcher, watchdog

T = TypeVar("T")

COLLECTION_TAG = 99  # halos take those below 6
OUTPUT_SECONDS = 0.2  # when a rank dies, launchers drop output that they have not yet passed on


@functools.cache
def mpi() -> Any:
    """mpi4py's MPI module, initialised; None where there is no MPI library."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        launcher.leave_interactive_step()
        # Only the main thread calls MPI, and some libraries are slower or fail with more.
        mpi4py.rc.thread_level = "funneled"
        # Old UCX takes CuPy's device memory for host memory otherwise.
        os.environ.setdefault("UCX_MEMTYPE_CACHE", "n")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")  # we say it better
            from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def library_name() -> str:
    if mpi() is None:
        return "none found"
    vendor, version = mpi().get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


class World:
    """A communicator of our own, so that no message of ours meets one of the caller's."""

    def __init__(self, comm: Any = None) -> None:
        self.comm: Any = comm.Dup() if comm is not None and comm.size > 1 else None
        self.rank: int = self.comm.rank if self.comm else 0
        self.size: int = self.comm.size if self.comm else 1
        self._last_words = self.comm.Dup() if self.comm else None
        self.hosts = hosts = self.gather_all(socket.gethostname())  # by rank
        self.host = hosts[self.rank]
        self.ranks_on_host = [rank for rank, host in enumerate(hosts) if host == self.host]  # on this host
        self._lines: dict[tuple[tuple[int, int], int], World] = {}
        if self.comm:
            _abort_on_uncaught_errors()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def gather_all(self, value: T) -> list[T]:
        return self.comm.allgather(value) if self.comm else [value]

    def on_this_host(self, value: T) -> list[T]:
        values = self.gather_all(value)
        return [values[rank] for rank in self.ranks_on_host]

    def rank_elsewhere(self) -> int:
        """A different one for each rank, and on another host wherever that can be."""
        by_host = sorted(range(self.size), key=self.hosts.__getitem__)
        return by_host[(by_host.index(self.rank) + min(max(Counter(self.hosts).values()), self.size - 1)) % self.size]

    def broadcast(self, value: T) -> T:
        return self.comm.bcast(value) if self.comm else value

    def maximum(self, *values: float) -> list[float]:
        result = np.array(values, dtype=float)
        if self.comm:
            self.comm.Allreduce(mpi().IN_PLACE, result, op=mpi().MAX)
        watchdog.note_progress()
        return result.tolist()

    def sum_integers(self, counts: np.ndarray) -> np.ndarray:
        """Of integers, which add up alike in any order."""
        if self.comm:
            self.comm.Allreduce(mpi().IN_PLACE, counts := counts.copy())
        return counts

    def sum_floats(self, values: np.ndarray) -> np.ndarray:
        """Of floats. All ranks get the same bits, which depend on how many there are."""
        return self.broadcast(self.comm.reduce(values)) if self.comm else values

    def line(self, split: tuple[int, int], axis: int) -> "World":
        """The ranks whose patches differ from this one's along one axis only."""
        if split[axis] == self.size:
            return self
        if (split, axis) not in self._lines:
            self._lines[split, axis] = World(ranks := self.comm.Split(divmod(self.rank, split[1])[1 - axis]))
            ranks.Free()
        return self._lines[split, axis]

    def collected(self, items: Iterable[T]) -> Iterator[T]:
        """Rank 0 is given its own, then every other rank's, one at a time. All must go through to the end."""
        if not self.is_root:
            for item in itertools.chain(items, [None]):
                self.comm.ssend(item, 0, COLLECTION_TAG)
            return
        yield from items
        for rank in range(1, self.size):
            while (received := self.comm.recv(source=rank, tag=COLLECTION_TAG)) is not None:
                yield received

    def rows(self, row: np.ndarray) -> np.ndarray:
        """Every rank's array of floats, stacked in rank order."""
        if not self.comm:
            return row[None]
        stacked = np.empty((self.size, *row.shape))
        self.comm.Allgather(np.ascontiguousarray(row, dtype=float), stacked)
        return stacked

    def barrier(self) -> None:
        if self.comm:
            self.comm.Barrier()

    def rest_until_all_arrive(self) -> None:
        """A barrier that leaves the core to others. MPI's own waits spin."""
        request, began = self.comm.Ibarrier() if self.comm else None, time.monotonic()
        while request and not request.Test():
            time.sleep(min((time.monotonic() - began) / 20, 0.002))

    @contextlib.contextmanager
    def fail_together(self) -> Iterator[None]:
        """An expected error on any rank is raised on all. The block must not communicate."""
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
        """Runs on rank 0 alone; all ranks get its result, or its error."""
        result: Any = None
        with self.fail_together():
            if self.is_root:
                result = action()
        return self.broadcast(result)

    def all_failed(self, patience: float) -> bool:
        """Called by a failing rank: whether all the others fail too, within so many seconds."""
        if not self._last_words:
            return True
        request, deadline = self._last_words.Ibarrier(), time.monotonic() + patience
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True


def is_lost_contact(error: BaseException) -> bool:
    """MPI's own errors are mostly those of a peer that has died."""
    return "mpi4py.MPI" in sys.modules and isinstance(error, mpi().Exception)


def abort(status: int) -> NoReturn:
    """Ends every rank now."""
    sys.stdout.flush()
    sys.stderr.flush()
    if mpi() is not None and mpi().COMM_WORLD.size > 1:
        time.sleep(OUTPUT_SECONDS)
        mpi().COMM_WORLD.Abort(status)
    sys.exit(status)


@functools.cache
def _abort_on_uncaught_errors() -> None:
    """Otherwise a script that fails on one rank leaves the others waiting for ever."""
    show = sys.excepthook

    def show_and_abort(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        show(kind, error, trace)
        abort(error.status if isinstance(error, Dist2shocError) else Stalled.status if is_lost_contact(error) else 1)

    sys.excepthook = show_and_abort


@functools.cache
def everyone() -> World:
    """All the ranks that the launcher started."""
    world = World(mpi().COMM_WORLD if mpi() else None)
    launcher.refuse_mismatch(world.size, library_name())
    return world


def started() -> World | None:
    """everyone(), if that needs no more communication."""
    return everyone() if everyone.cache_info().currsize else None


@functools.cache
def alone() -> World:
    return World()


def world_of(comm: Any) -> World:
    """The World of an mpi4py communicator; of all ranks for None. Made once per communicator."""
    if comm is None:
        return everyone()
    if isinstance(comm, World):
        return comm
    if comm.Get_attr(_world_key()) is None:
        comm.Set_attr(_world_key(), World(comm))
    return comm.Get_attr(_world_key())


@functools.cache
def _world_key() -> int:
    return mpi().Comm.Create_keyval()
