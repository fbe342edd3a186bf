"""A run's folder: its lock, its checkpoints and its snapshots. Used by rank 0 alone."""

import contextlib
import errno
import fcntl
import logging
import os
import secrets
import socket
import struct
import time
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from ..errors import InputError
from . import disk

log = logging.getLogger("dist2shoc")

LOCK_PATIENCE = 1.5  # seconds; a job that was just killed may still be going


def _lock(file: IO[str]) -> None:
    """With fcntl, which holds between hosts where flock may not; and with flock, which the first release takes."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)  # on NFS the two kinds are one, and would block each other
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise
    if hasattr(fcntl, "F_OFD_SETLK"):  # unlike lockf's, this lock also bars the same process
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0))
    else:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with contextlib.suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _by_step(paths: Iterable[Path]) -> list[Path]:
    steps = {path: path.stem.partition("_")[2] for path in paths}
    return sorted((path for path in steps if steps[path].isdigit()), key=lambda path: int(steps[path]))


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoint.h5"
        self.previous = path / "checkpoint.previous.h5"
        self.table = path / "observables.csv"
        self._lock: IO[str] | None = None
        self._owner = path / ".owner"
        self._name = f"process {os.getpid()} on {socket.gethostname()}"
        self._claim = f"{self._name}\n{secrets.token_hex(8)}"

    def snapshot(self, step: int) -> Path:
        return self.path / "snapshots" / f"psi_{step:09d}.h5"

    def spectrum(self, step: int) -> Path:
        return self.path / "spectra" / f"spectrum_{step:09d}.csv"

    def snapshots(self) -> list[Path]:
        return _by_step(self.path.glob("snapshots/psi_*.h5"))

    def spectra(self) -> list[Path]:
        return _by_step(self.path.glob("spectra/spectrum_*.csv"))

    def checkpoints(self) -> list[Path]:
        """Newest first."""
        return [path for path in (self.checkpoint, self.previous) if disk.exists(path)]

    def results(self) -> list[Path]:
        table = [self.table] * disk.exists(self.table)
        return [*self.spectra(), *self.snapshots(), *table, *reversed(self.checkpoints())]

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
            for folder in (self.path, self.snapshot(0).parent, self.spectrum(0).parent):
                for leftover in list(folder.glob(f".*{disk.PARTIAL}")):
                    leftover.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # only a courtesy to the job that is turned away
            self._lock.truncate(0)
            os.write(self._lock.fileno(), self._name.encode())
        with disk.writing(self.path):
            self._owner.write_text(self._claim)

    def require_ownership(self) -> None:
        """Where locks do not hold between hosts, the job that came last has the folder."""
        try:
            claim = self._owner.read_text()
        except FileNotFoundError:
            claim = "it has ended"
        except OSError:
            return
        if claim != self._claim:
            other = claim.partition("\n")[0] or "starting"
            raise InputError(f"another job has taken over {self.path} ({other}), so this one stops")

    def _take(self, lock: IO[str]) -> None:
        deadline = time.monotonic() + LOCK_PATIENCE
        while True:
            try:
                return _lock(lock)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return log.warning(f"{self.path} cannot be locked ({error.strerror}): start only one job on it")
            if time.monotonic() > deadline:
                lock.seek(0)
                raise InputError(f"{self.path} is in use by another job ({lock.read(200) or 'starting'})")
            time.sleep(0.05)

    def release(self) -> None:
        if self._lock:
            with contextlib.suppress(OSError):
                if self._owner.read_text() == self._claim:
                    self._owner.unlink()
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
        self.require_ownership()
        if disk.exists(checkpoint):
            # Through a second name, so that there is no moment without checkpoint.h5.
            second_name = disk.aside(self.previous)
            try:
                os.link(checkpoint, second_name)
            except OSError:
                second_name = checkpoint
            second_name.replace(self.previous)
        disk.rename(partial, checkpoint)
