"""Signals that ask a run to checkpoint and stop. A handler only takes note; the ranks act between steps."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

_received: list[int] = []


def _note(number: int, frame: Any) -> None:
    _received.append(number)


def received() -> int:
    """The number of the first signal, or 0."""
    return _received[0] if _received else 0


def catch() -> dict[signal.Signals, Any]:
    """Returns the handlers that were replaced."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, _note) for number in STOP_SIGNALS}


@contextlib.contextmanager
def caught() -> Iterator[None]:
    """Needed even after catch(): starting MPI can replace handlers."""
    previous = catch()
    try:
        yield
    finally:
        _received.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def ignore() -> None:
    """For the last moments of a process, so that a late signal cannot change its exit status."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
