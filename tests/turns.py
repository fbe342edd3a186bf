"""A lock between test processes."""

import contextlib
import fcntl
import os
import tempfile
from pathlib import Path


@contextlib.contextmanager
def one_at_a_time(name):
    """Hold the lock of this name, after waiting for any other process that holds it."""
    folder = Path(tempfile.gettempdir(), f"dist2shoc-test-locks-{os.getuid()}")
    folder.mkdir(exist_ok=True)
    with (folder / name).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
