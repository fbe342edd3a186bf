"""Runs slow writes on a thread, while the main thread takes time steps and makes all calls to MPI."""

import collections
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ..errors import Dist2shocError
from ..parallel.world import World, allows_threads

Job = Callable[[], Any]  # one rank's share of some slow work, which must not communicate
# A write in phases. It yields each job, and gets back its result, or the error of any rank. Between jobs it may
# communicate.
Phases = Generator[Job, Any, None]


class Worker:
    """Runs jobs in order: on a thread, or at once if the MPI library allows none."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "dist2shoc-writer") if allows_threads() else None

    def submit(self, job: Job) -> Future[Any]:
        """Begin a job after all earlier ones. Any error is raised by the future that it returns."""
        if self._pool:
            return self._pool.submit(job)
        future: Future[Any] = Future()
        try:
            future.set_result(job())
        except Dist2shocError as error:
            future.set_exception(error)
        return future

    def close(self) -> None:
        """Let the thread end, once it has done its jobs."""
        if self._pool:
            self._pool.shutdown(wait=False)


def _next_job(world: World, phases: Phases, outcome: Job) -> Job | None:
    """Give a write the outcome of its last job, and return its next one; None if it is complete."""
    try:
        with world.fail_together():
            result = outcome()
    except Dist2shocError as error:
        phases.throw(error)
        raise
    try:
        return phases.send(result)
    except StopIteration:
        return None


def write_now(world: World, phases: Phases) -> None:
    """Do all phases of a write on this thread. All ranks must call it."""
    job = next(phases, None)
    while job:
        job = _next_job(world, phases, job)


class BackgroundWrites:
    """Does writes one after another, with their jobs on a thread. All ranks must call each method."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._worker = Worker()
        self._queue: collections.deque[tuple[Phases, Callable[[float], None]]] = collections.deque()
        self._running: Future[Any] | None = None
        self._began = 0.0

    @property
    def is_busy(self) -> bool:
        """Whether any write is unfinished. It is the same on all ranks."""
        return bool(self._queue)

    def add(self, phases: Phases, on_completion: Callable[[float], None]) -> None:
        """Begin a write after the earlier ones. `on_completion` is told how many seconds it took."""
        self._queue.append((phases if self._world.size > 1 else self._in_one_job(phases), on_completion))
        self.advance()

    def _in_one_job(self, phases: Phases) -> Phases:
        """A rank that is alone makes no call to MPI, so its thread need not wait between the phases."""
        yield lambda: write_now(self._world, phases)

    def advance(self, waits: bool = False) -> None:
        """Begin the next job if all ranks have done the last; if it `waits`, until all writes are complete.

        If a write has failed, raise its error and drop the later ones.
        """
        while self._queue:
            phases, on_completion = self._queue[0]
            if self._running and not waits and self._world.maximum(not self._running.done())[0]:
                return
            running, self._running = self._running, None
            if not running:
                self._began = time.monotonic()
            try:
                job = _next_job(self._world, phases, running.result) if running else next(phases)
            except BaseException:
                self._queue.clear()
                raise
            if job:
                self._running = self._worker.submit(job)
            else:
                self._queue.popleft()
                on_completion(time.monotonic() - self._began)

    def close(self) -> None:
        """Give up any write that is unfinished. One rank may call it."""
        self._queue.clear()
        self._worker.close()
