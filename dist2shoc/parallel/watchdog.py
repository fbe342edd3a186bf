"""Ends the process, with a message, if nothing completes for too long: a dead link would hang it for good.

It must work while the main thread is stuck inside MPI or HDF5, which may hold Python's lock. So it is POSIX timers
that run on threads of their own: one prints and one exits, both straight through the C library.
"""

import contextlib
import ctypes
import functools
import math
import sys
import time
from collections.abc import Iterator

from ..errors import Stalled
from . import launcher

DEFAULT_SECONDS = 30 * 60.0  # a slow disk can take many minutes over one flush
PATIENT_SECONDS = 5 * 60.0  # at least, while starting or compiling
DELAYS = (0.0, 1.0, 3.0)  # of printing, aborting and exiting: the launcher must pass on every rank's message
_ON_A_THREAD = 2  # SIGEV_THREAD


class _Event(ctypes.Structure):
    _fields_ = (
        *(("argument", ctypes.c_void_p), ("signal", ctypes.c_int), ("how", ctypes.c_int)),
        *(("function", ctypes.c_void_p), ("unused", ctypes.c_char * 40)),
    )


@ctypes.CFUNCTYPE(None, ctypes.c_void_p)
def _abort(unused: object) -> None:
    """If the ranks only exited, mpirun would wait for word from the host that it cannot reach. srun does not."""
    if (mpi := sys.modules.get("mpi4py.MPI")) and launcher.is_mpirun():
        mpi.COMM_WORLD.Abort(Stalled.status)


class _Timers:
    def __init__(self) -> None:
        libc, self._library = ctypes.CDLL(None), ctypes.CDLL("librt.so.1")
        self._message = ctypes.create_string_buffer(1024)
        self._timers = [ctypes.c_void_p() for _ in DELAYS]
        calls = (libc.warnx, ctypes.addressof(self._message)), (_abort, None), (libc._exit, Stalled.status)
        for timer, (function, argument) in zip(self._timers, calls, strict=True):
            event = _Event(argument, 0, _ON_A_THREAD, ctypes.cast(function, ctypes.c_void_p))
            if self._library.timer_create(time.CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)):
                raise OSError("no timer")

    def set(self, seconds: float, message: str) -> None:
        self._message.value = message.replace("%", "%%").encode()[:1000]
        for timer, delay in zip(self._timers, (seconds + delay for delay in DELAYS), strict=True):
            fraction, whole = math.modf(min(delay, 1e9)) if delay < math.inf else (0, 0)
            self._library.timer_settime(timer, 0, (ctypes.c_long * 4)(0, 0, int(whole), int(fraction * 1e9)), None)


class _Watchdog:
    def __init__(self) -> None:
        self.seconds = math.inf
        self.patience = 0
        self.who = ""
        self._set_at, self._set_for = -math.inf, math.inf

    @functools.cached_property
    def _timers(self) -> _Timers | None:
        try:
            return _Timers() if sys.platform == "linux" else None
        except OSError:
            return None

    def restart(self, at_most: float = math.inf) -> None:
        seconds = max(self.seconds, PATIENT_SECONDS) if self.patience else min(self.seconds, at_most)
        seconds, now = seconds if self.seconds < math.inf else math.inf, time.monotonic()
        if (seconds != self._set_for or now - self._set_at > seconds / 100) and self._timers:
            self._set_at, self._set_for = now, seconds
            message = (
                f"error: stalled: {self.who} waited {seconds / 60:.3g} minutes, and no step or write completed. "
                "A host, a link or the disk has probably failed. Continue with --resume."
            )
            self._timers.set(1.01 * seconds, message)


_watchdog = _Watchdog()


def note_progress(next_within: float = math.inf) -> None:
    """`next_within` shortens the wait for the next progress alone."""
    _watchdog.restart(next_within)


def watch(seconds: float, rank: int, host: str) -> float:
    """From now on; returns the limit before. An infinite one turns it off."""
    before, _watchdog.seconds, _watchdog.who = _watchdog.seconds, seconds, f"rank {rank} on {host}"
    note_progress()
    return before


@contextlib.contextmanager
def watching(seconds: float, rank: int, host: str) -> Iterator[None]:
    before = watch(seconds, rank, host)
    try:
        yield
    finally:
        watch(before, rank, host)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    _watchdog.patience += 1
    note_progress()
    try:
        yield
    finally:
        _watchdog.patience -= 1
        note_progress()
