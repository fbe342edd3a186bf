"""Names the files in a run's folder, locks it against other jobs, and rotates its checkpoints."""

import contextlib
import errno
import fcntl
import logging
import os
import re
import secrets
import socket
import struct
import time
from collections.abc import Iterable
from pathlib import Path
from typing import IO, cast

from ..errors import InputError
from . import disk
from .field_file import is_field_file

log = logging.getLogger("dist2shoc")

LOCK_TIMEOUT_SECONDS = 1.5  # seconds to wait for the lock: a job that was just killed may still hold it
LOCK_POLL_SECONDS = 0.05
MAX_JOB_NAME_LENGTH = 200  # characters of the lock file to quote in a message


def _lock(file: IO[str]) -> None:
    """Lock an open file exclusively, or raise OSError at once.

    An fcntl lock holds between hosts, where flock may not. A flock is taken too, as the first release takes only that.
    """
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)  # on NFS the two kinds are one, and would block each other
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise
    if hasattr(fcntl, "F_OFD_SETLK"):  # unlike lockf's, this lock also bars the same process
        whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)  # a C struct flock
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, whole_file)
    else:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with contextlib.suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def position_text(step: int, fraction: float) -> str:
    """Return a step's number for a file name. A time within the following step adds its millionths of that step."""
    return f"{step:09d}_{min(max(round(fraction * 1e6), 1), 999_999):06d}" if fraction else f"{step:09d}"


def position_of(path: Path) -> tuple[int, int] | None:
    """Return the step and the millionths of a step in the name of a snapshot or a spectrum; None for any other name."""
    match = re.fullmatch(r"[a-z]+_([0-9]+)(?:_([0-9]{6}))?", path.stem)
    return (int(match[1]), int(match[2] or 0)) if match else None


def _sorted_by_step(paths: Iterable[Path]) -> list[Path]:
    """Return the files named like `psi_000000120.h5` in order of that step number, and leave out any others."""
    positions = {path: position for path in paths if (position := position_of(path))}
    return sorted(positions, key=positions.__getitem__)


class RunFolder:
    """The folder that holds one run's results. During a run, only rank 0 reads or changes it through this class."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoint.h5"
        self.previous_checkpoint = path / "checkpoint.previous.h5"
        self.table = path / "observables.csv"
        self.ensemble = path / "ensemble.h5"
        self.warnings = path / "warnings.json"
        self._lock_file: IO[str] | None = None
        self._owner_file = path / ".owner"
        self._job_name = f"process {os.getpid()} on {socket.gethostname()}"
        self._owner_token = f"{self._job_name}\n{secrets.token_hex(8)}"

    def snapshot_path(self, step: int, fraction: float = 0) -> Path:
        """Return the path for the snapshot of this step, or of this fraction of the way to the next."""
        return self.path / "snapshots" / f"psi_{position_text(step, fraction)}.h5"

    def spectrum_path(self, step: int, fraction: float = 0) -> Path:
        """Return the path for the spectrum of this step, or of this fraction of the way to the next."""
        return self.path / "spectra" / f"spectrum_{position_text(step, fraction)}.csv"

    def field_path(self, name: str) -> Path:
        """Return the path for the file of the reduced field of this name."""
        return self.path / "fields" / f"{name}.h5"

    def trajectory_path(self, number: int) -> Path:
        """Return the path for the folder of one trajectory of an ensemble."""
        return self.path / "trajectories" / f"{number:09d}"

    def trajectories(self) -> list["RunFolder"]:
        """Return the existing folders of an ensemble's trajectories, in order."""
        return [RunFolder(path) for path in sorted(self.path.glob(f"trajectories/{'[0-9]' * 9}"))]

    def fields(self) -> list[Path]:
        """Return the existing files of reduced fields, in the order of their names."""
        return sorted(filter(is_field_file, self.path.glob("fields/*.h5")))

    def snapshots(self) -> list[Path]:
        """Return the existing snapshot files, oldest first."""
        return _sorted_by_step(self.path.glob("snapshots/psi_*.h5"))

    def restart_files(self) -> list[Path]:
        """Return the checkpoints or, if there are none, the snapshots that lie on a step; newest first."""
        return self.checkpoints() or [
            path for path in reversed(self.snapshots()) if not cast(tuple[int, int], position_of(path))[1]
        ]

    def spectra(self) -> list[Path]:
        """Return the existing spectrum files, oldest first."""
        return _sorted_by_step(self.path.glob("spectra/spectrum_*.csv"))

    def checkpoints(self) -> list[Path]:
        """Return the existing checkpoint files, newest first."""
        return [path for path in (self.checkpoint, self.previous_checkpoint) if disk.exists(path)]

    def result_files(self) -> list[Path]:
        """Return all existing result files, with the newest checkpoint last."""
        tables = filter(disk.exists, (self.warnings, self.table, self.ensemble))
        of_trajectories = [path for folder in self.trajectories() for path in folder.result_files()]
        return [
            *of_trajectories,
            *self.fields(),
            *self.spectra(),
            *self.snapshots(),
            *tables,
            *reversed(self.checkpoints()),
        ]

    def claim(self) -> None:
        """Create and lock the folder, and delete half-written files. The lock ends with this process at the latest."""
        if self._lock_file:
            return
        if os.path.exists(self.path) and not self.path.is_dir():
            raise InputError(f"cannot write to {self.path}: it is a file, not a folder")
        with disk.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock_file = (self.path / ".lock").open("a+")
            self._wait_for_lock(self._lock_file)
            for folder in (
                self.path,
                self.snapshot_path(0).parent,
                self.spectrum_path(0).parent,
                self.field_path("").parent,
            ):
                for leftover in list(folder.glob(f".*{disk.PARTIAL_SUFFIX}")):
                    leftover.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # the name serves only the message of a job that is refused
            self._lock_file.truncate(0)
            os.write(self._lock_file.fileno(), self._job_name.encode())
        with disk.writing(self.path):
            self._owner_file.write_text(self._owner_token)

    def require_ownership(self) -> None:
        """Raise InputError if a later job has claimed the folder, as it can where locks do not hold between hosts."""
        try:
            token = self._owner_file.read_text()
        except FileNotFoundError:
            token = "it has ended"
        except OSError:
            return
        if token != self._owner_token:
            other_job = token.partition("\n")[0] or "starting"
            raise InputError(f"another job has taken over {self.path} ({other_job}), so this one stops")

    def _wait_for_lock(self, lock: IO[str]) -> None:
        """Lock the open file, or raise InputError if another job keeps it. Only warn if the disk has no locks."""
        deadline = time.monotonic() + LOCK_TIMEOUT_SECONDS
        while True:
            try:
                _lock(lock)
                return
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    log.warning(f"{self.path} cannot be locked ({error.strerror}): start only one job on it")
                    return
            if time.monotonic() > deadline:
                lock.seek(0)
                raise InputError(
                    f"{self.path} is in use by another job ({lock.read(MAX_JOB_NAME_LENGTH) or 'starting'})"
                )
            time.sleep(LOCK_POLL_SECONDS)

    def release(self) -> None:
        """Unlock the folder, if this job has locked it."""
        if self._lock_file:
            with contextlib.suppress(OSError):
                if self._owner_file.read_text() == self._owner_token:
                    self._owner_file.unlink()
            self._lock_file.close()
            self._lock_file = None

    def clear(self) -> None:
        """Delete the result files, and nothing else in the folder."""
        with disk.writing(self.path):
            for path in self.result_files():
                path.unlink()
        for folder in self.trajectories():
            folder.remove()

    def remove(self) -> None:
        """Delete the result files, and then the folder itself if the user has put nothing else there."""
        self.clear()
        with contextlib.suppress(OSError):
            (self.path / ".lock").unlink(missing_ok=True)
            for path in (*filter(Path.is_dir, self.path.iterdir()), self.path):
                path.rmdir()

    def discard_after(self, step: int) -> None:
        """Delete the snapshots and spectra that are later than this step. The run that resumes from it has its own.

        A run that begins again, at step -1, has its own reduced fields too.
        """
        with disk.writing(self.path):
            for path in self.fields() if step < 0 else ():
                path.unlink()
            for path in reversed([*self.spectra(), *self.snapshots()]):
                if cast(tuple[int, int], position_of(path)) > (step, 0):
                    path.unlink()

    def mark_damaged(self, damaged: Path) -> None:
        """Rename a damaged checkpoint, so that it can be inspected and never replaces the good previous one."""
        with disk.writing(damaged):
            disk.rename(damaged, damaged.with_name(damaged.name + ".damaged"))

    def rotate_checkpoints(self, partial: Path, checkpoint: Path) -> None:
        """Make the newly written file `partial` the checkpoint, and keep the old checkpoint as the previous one."""
        self.require_ownership()
        if disk.exists(checkpoint):
            # Through a hard link, so that there is no moment without checkpoint.h5.
            hard_link = disk.temporary_path(self.previous_checkpoint)
            try:
                os.link(checkpoint, hard_link)
            except OSError:
                hard_link = checkpoint
            hard_link.replace(self.previous_checkpoint)
            hard_link.unlink(missing_ok=True)  # a rename does nothing if, after a kill here, both are one file
        disk.rename(partial, checkpoint)


def refuse_impossible_resume(out: object, resume: bool, overwrite: bool) -> None:
    """Raise an InputError if a job is to resume, but has no folder or is also to overwrite it."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    if resume and out is None:
        raise InputError("resume needs `out`, the folder to resume from")


def holds_results_error(path: Path) -> InputError:
    """Return the error for a folder whose results are neither to be resumed nor overwritten."""
    return InputError(f"{path} already holds results. Use --resume, --overwrite or another --out.")
