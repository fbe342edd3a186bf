"""File operations that survive crashes and brief faults of the disk, and report failures readably."""

import contextlib
import ctypes
import errno
import io
import os
import secrets
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..formatting import size_text

PARTIAL_SUFFIX = ".partial"  # of a file that is still being written
RETRY_SECONDS = (0.1, 0.5, 2.0)  # the pauses between attempts to read: a network file system can fail briefly
STRIPED_BYTES = 1 << 30  # on Lustre, a file gets one more disk for each of these
MAX_STRIPES = 64  # a file that needs more is spread over all disks
_FALLOC_FL_KEEP_SIZE = 1  # from linux/falloc.h


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError within the block into an InputError that says that `path` cannot be written."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def exists(path: Path) -> bool:
    """Return whether the path exists. Unlike Path.exists, retry and then raise if the disk fails."""
    for pause in (*RETRY_SECONDS, 0):
        try:
            path.stat()
            return True
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            fault = error
        if fault.errno != errno.EACCES:
            time.sleep(pause)
    raise InputError(f"cannot read {path}: {fault.strerror}")


def read_into(stream: io.RawIOBase, offset: int, buffer: memoryview) -> None:
    """Fill the buffer from a byte offset, or as far as the file goes. Retry a read that fails."""
    unfilled = buffer.cast("B")
    pauses = list(RETRY_SECONDS)
    while unfilled:
        try:
            count = os.preadv(stream.fileno(), [unfilled], offset)
        except OSError:
            if not pauses:
                raise
            time.sleep(pauses.pop(0))
            continue
        if count == 0:
            return
        unfilled = unfilled[count:]
        offset += count


def drop_page_cache(descriptor: int) -> None:
    """Ask the system to drop its cached copy of a file, so that the next reads come from the disk."""
    with contextlib.suppress(OSError, AttributeError):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def stripe(path: Path, size: int) -> None:
    """On Lustre, create a large file across several disks, so that the ranks do not all wait for one."""
    if size > STRIPED_BYTES and (lfs := shutil.which("lfs")):
        count = str(size // STRIPED_BYTES + 1) if size < MAX_STRIPES * STRIPED_BYTES else "-1"
        subprocess.run([lfs, "setstripe", "--stripe-count", count, path.absolute()], capture_output=True)


def temporary_path(path: Path) -> Path:
    """Return a hidden name beside `path`, to write to and then rename.

    It is new each time, because a killed job's ranks may still be writing to an earlier one.
    """
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")


def flush(path: Path) -> None:
    """Wait until a file's contents, or a folder's list of names, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def rename(source: Path, target: Path) -> None:
    """Replace `target` by `source` atomically, and wait until the change is on the disk."""
    source.replace(target)
    flush(target.parent)


def replace_text(path: Path, text: str) -> None:
    """Write a text file atomically: a crash leaves either the old file or the new one."""
    with writing(path):
        partial = temporary_path(path)
        partial.write_text(text, encoding="utf-8")
        flush(partial)
        rename(partial, path)


class QuietStream(io.FileIO):
    """A file that hides its faults from HDF5, which may crash after one. check() raises the first of them."""

    _fault: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        with self._hiding_faults():
            while unwritten and not self._fault:
                unwritten = unwritten[super().write(unwritten) :]
        return size

    def readinto(self, buffer: Any) -> int:
        with self._hiding_faults():
            return super().readinto(buffer)
        return 0

    def truncate(self, size: int | None = None) -> int:
        with self._hiding_faults():
            return super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _hiding_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._fault = self._fault or error

    def check(self) -> None:
        """Raise the first OSError that a read or a write has met."""
        if self._fault:
            raise self._fault


def reserve(path: Path, descriptor: int, size: int, start: int = 0) -> None:
    """Allocate `size` bytes of an open file, so that a full disk fails now, and not within HDF5 or MPI."""
    usage = shutil.disk_usage(path.parent)
    if usage.total and usage.free < size:
        cause = f"{os.strerror(errno.ENOSPC)} ({size_text(size)} needed, {size_text(usage.free)} free)"
        raise OSError(errno.ENOSPC, cause)
    # Not posix_fallocate, which writes every block where the file system has no such call.
    libc = ctypes.CDLL(None, use_errno=True)
    offset, length = ctypes.c_int64(start), ctypes.c_int64(size)
    if hasattr(libc, "fallocate") and libc.fallocate(descriptor, _FALLOC_FL_KEEP_SIZE, offset, length):
        code = ctypes.get_errno()
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))
