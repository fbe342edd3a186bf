"""Signals that ask a run to checkpoint and stop. The handler only records them; the ranks act between steps."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

_received: list[int] = []


def _record(number: int, frame: Any) -> None:
    """Handle a signal by noting its number for later."""
    _received.append(number)


def received() -> int:
    """Return the number of the first stop signal that has arrived, or 0 if none has."""
    return _received[0] if _received else 0


def catch() -> dict[signal.Signals, Any]:
    """Start recording stop signals, and return the handlers that were replaced. Only the main thread can do so."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, _record) for number in STOP_SIGNALS}


@contextlib.contextmanager
def caught() -> Iterator[None]:
    """Record stop signals within a `with` block; then forget them, and restore the previous handlers.

    This is needed even after catch(), because starting MPI can replace handlers.
    """
    previous = catch()
    try:
        yield
    finally:
        if _record not in previous.values():  # or an enclosing block has still to act on them
            _received.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def ignore() -> None:
    """Ignore stop signals from here on, so that a late one cannot change the exit status of a finishing process."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
