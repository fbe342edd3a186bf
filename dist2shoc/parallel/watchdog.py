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
PATIENT_SECONDS = 5 * 60.0  # the shortest limit while starting or compiling
DELAYS = (0.0, 1.0, 3.0)  # of printing, aborting and exiting: the launcher must pass on every rank's message
SLACK = 0.01  # of the limit: timers run this much longer, so that most progress need not reset them
MAX_TIMER_SECONDS = 1e9  # fits in any time_t
MAX_MESSAGE_BYTES = 1000
_SIGEV_THREAD = 2  # a timer calls its function on a new thread


class _SigEvent(ctypes.Structure):
    """C's `struct sigevent`, which says what a timer does when it expires."""

    _fields_ = (
        ("argument", ctypes.c_void_p),
        ("signal", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("function", ctypes.c_void_p),
        ("unused", ctypes.c_char * 40),
    )


@ctypes.CFUNCTYPE(None, ctypes.c_void_p)
def _abort(unused: object) -> None:
    """Call MPI_Abort under mpirun, which unlike srun would otherwise wait for the host that it cannot reach."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and launcher.is_mpirun():
        mpi.COMM_WORLD.Abort(Stalled.status)


class _Timers:
    """Three POSIX timers, which in turn print a message, abort MPI and end the process."""

    def __init__(self) -> None:
        libc = ctypes.CDLL(None)
        self._library = ctypes.CDLL("librt.so.1")
        self._message = ctypes.create_string_buffer(MAX_MESSAGE_BYTES + 1)
        self._timers = [ctypes.c_void_p() for _ in DELAYS]
        calls = (libc.warnx, ctypes.addressof(self._message)), (_abort, None), (libc._exit, Stalled.status)
        for timer, (function, argument) in zip(self._timers, calls, strict=True):
            event = _SigEvent(argument, 0, _SIGEV_THREAD, ctypes.cast(function, ctypes.c_void_p))
            if self._library.timer_create(time.CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)):
                raise OSError("no timer")

    def set(self, seconds: float, message: str) -> None:
        """Print the message and end the process in `seconds` from now; if that is infinite, never."""
        self._message.value = message.replace("%", "%%").encode()[:MAX_MESSAGE_BYTES]
        for timer, delay in zip(self._timers, DELAYS, strict=True):
            fraction, whole = math.modf(min(seconds + delay, MAX_TIMER_SECONDS)) if seconds < math.inf else (0, 0)
            self._library.timer_settime(timer, 0, (ctypes.c_long * 4)(0, 0, int(whole), int(fraction * 1e9)), None)


class _Watchdog:
    """The process's limit on the time without progress, and the timers that enforce it."""

    def __init__(self) -> None:
        self.seconds = math.inf
        self.extensions = 0  # the number of open blocks that extend the limit
        self.process_name = ""
        self._set_at, self._set_for = -math.inf, math.inf

    @functools.cached_property
    def _timers(self) -> _Timers | None:
        """The POSIX timers, or None where they are not available."""
        try:
            return _Timers() if sys.platform == "linux" else None
        except OSError:
            return None

    def restart(self, at_most: float = math.inf) -> None:
        """Start the countdown again, from the limit or from `at_most` seconds if that is shorter."""
        if self.extensions or self.seconds == math.inf:
            seconds = max(self.seconds, PATIENT_SECONDS)
        else:
            seconds = min(self.seconds, at_most)
        now = time.monotonic()
        if (seconds != self._set_for or now - self._set_at > SLACK * seconds) and self._timers:
            self._set_at, self._set_for = now, seconds
            message = (
                f"error: stalled: {self.process_name} waited {seconds / 60:.3g} minutes, and no step or write "
                "completed. A host, a link or the disk has probably failed. Continue with --resume."
            )
            self._timers.set((1 + SLACK) * seconds, message)


_watchdog = _Watchdog()


def note_progress(next_within: float = math.inf) -> None:
    """Restart the countdown to a stall. `next_within`, in seconds, shortens this one countdown."""
    _watchdog.restart(next_within)


def watch(seconds: float, rank: int, host: str) -> float:
    """Set the limit on the time without progress, and return the previous limit. An infinite one turns it off."""
    previous = _watchdog.seconds
    _watchdog.seconds = seconds
    _watchdog.process_name = f"rank {rank} on {host}"
    note_progress()
    return previous


@contextlib.contextmanager
def watching(seconds: float, rank: int, host: str) -> Iterator[None]:
    """Set the limit on the time without progress, for the length of a `with` block."""
    before = watch(seconds, rank, host)
    try:
        yield
    finally:
        watch(before, rank, host)


@contextlib.contextmanager
def extended_limit() -> Iterator[None]:
    """Allow at least PATIENT_SECONDS without progress inside a `with` block, for slow work such as compiling."""
    _watchdog.extensions += 1
    note_progress()
    try:
        yield
    finally:
        _watchdog.extensions -= 1
        note_progress()
