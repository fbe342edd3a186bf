"""A run's folder: its lock, its checkpoints and its snapshots. Used by rank 0 alone."""

import contextlib
import errno
import fcntl
import logging
import os
import socket
import time
from pathlib import Path
from typing import IO

from ..errors import InputError
from . import disk

log = logging.getLogger("dist2shoc")

LOCK_PATIENCE = 1.5  # seconds; a job that was just killed may still be going


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoint.h5"
        self.previous = path / "checkpoint.previous.h5"
        self.table = path / "observables.csv"
        self._lock: IO[str] | None = None

    def snapshot(self, step: int) -> Path:
        return self.path / "snapshots" / f"psi_{step:09d}.h5"

    def snapshots(self) -> list[Path]:
        named = [path for path in (self.path / "snapshots").glob("psi_*.h5") if path.stem[4:].isdigit()]
        return sorted(named, key=lambda path: int(path.stem[4:]))

    def checkpoints(self) -> list[Path]:
        """Newest first."""
        return [path for path in (self.checkpoint, self.previous) if os.path.exists(path)]

    def results(self) -> list[Path]:
        return [*self.snapshots(), *[self.table] * os.path.exists(self.table), *reversed(self.checkpoints())]

    def claim(self) -> None:
        """Makes the folder and locks it. The system drops the lock when its holder dies, however it dies."""
        if self._lock:
            return
        if os.path.exists(self.path) and not self.path.is_dir():
            raise InputError(f"cannot write to {self.path}: it is a file, not a folder")
        with disk.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("a+")
            self._take(self._lock)
            for leftover in (
                *self.path.glob(f".*{disk.PARTIAL}"),
                *self.path.glob(f"snapshots/.*{disk.PARTIAL}"),
            ):
                leftover.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # only a courtesy to the job that is turned away
            self._lock.truncate(0)
            os.write(self._lock.fileno(), f"process {os.getpid()} on {socket.gethostname()}".encode())

    def _take(self, lock: IO[str]) -> None:
        deadline = time.monotonic() + LOCK_PATIENCE
        while True:
            try:
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return log.warning(f"{self.path} cannot be locked ({error.strerror}): start only one job on it")
            if time.monotonic() > deadline:
                lock.seek(0)
                raise InputError(f"{self.path} is in use by another job ({lock.read(200) or 'starting'})")
            time.sleep(0.05)

    def release(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None

    def clear(self) -> None:
        """Removes our results and nothing else."""
        with disk.writing(self.path):
            for path in self.results():
                path.unlink()

    def set_aside(self, damaged: Path) -> None:
        """Keeps it for inspection, and from taking the place of the good previous one."""
        with disk.writing(damaged):
            disk.rename(damaged, damaged.with_name(damaged.name + ".damaged"))

    def rotate_in(self, partial: Path, checkpoint: Path) -> None:
        if checkpoint.exists():
            # Through a second name, so that there is no moment without checkpoint.h5.
            second_name = disk.aside(self.previous)
            try:
                os.link(checkpoint, second_name)
            except OSError:
                second_name = checkpoint
            second_name.replace(self.previous)
        disk.rename(partial, checkpoint)
