"""Making writes durable, and their failures readable."""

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

from ..errors import InputError
from ..formatting import size_text

PARTIAL = ".partial"
RETRY_SECONDS = (0.1, 0.5, 2.0)
STRIPED_BYTES = 1 << 30


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def exists(path: Path) -> bool:
    """Unlike Path.exists, it does not take a failing disk for a missing file."""
    for pause in (*RETRY_SECONDS, 0):
        try:
            return bool(path.stat())
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            fault = error
        time.sleep(pause * (fault.errno != errno.EACCES))
    raise InputError(f"cannot read {path}: {fault.strerror}")


def read_into(stream: io.RawIOBase, offset: int, buffer: memoryview) -> None:
    """As much as the file has."""
    left, pauses = buffer.cast("B"), list(RETRY_SECONDS)
    while left:
        try:
            count = os.preadv(stream.fileno(), [left], offset)
        except OSError:
            if not pauses:
                raise
            time.sleep(pauses.pop(0))
            continue
        left, offset = left[count or len(left) :], offset + count


def forget_cached(descriptor: int) -> None:
    """So that the next reads come from the disk."""
    with contextlib.suppress(OSError, AttributeError):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def stripe(path: Path, size: int) -> None:
    """Lustre would put a new file on one of its disks, which all ranks would then wait for. Elsewhere this fails."""
    if size > STRIPED_BYTES and (lfs := shutil.which("lfs")):
        count = str(size // STRIPED_BYTES + 1) if size < 64 * STRIPED_BYTES else "-1"
        subprocess.run([lfs, "setstripe", "--stripe-count", count, path.absolute()], capture_output=True)


def aside(path: Path) -> Path:
    """A name to write under before renaming. It is new each time: a killed job's ranks may still be writing."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL}")


def flush(path: Path) -> None:
    """Of a file, or of the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def rename(source: Path, target: Path) -> None:
    source.replace(target)
    flush(target.parent)


def replace_text(path: Path, text: str) -> None:
    with writing(path):
        partial = aside(path)
        partial.write_text(text, encoding="utf-8")
        flush(partial)
        rename(partial, path)


def reserve(path: Path, descriptor: int, size: int) -> None:
    """Meets a full disk now, on one rank, and not halfway through a collective write."""
    usage = shutil.disk_usage(path.parent)
    if usage.total and usage.free < size:
        cause = f"{os.strerror(errno.ENOSPC)} ({size_text(size)} needed, {size_text(usage.free)} free)"
        raise OSError(errno.ENOSPC, cause)
    # Not posix_fallocate, which writes every block where the file system has no such call.
    libc, keep_size = ctypes.CDLL(None, use_errno=True), 1
    if hasattr(libc, "fallocate") and libc.fallocate(descriptor, keep_size, ctypes.c_int64(0), ctypes.c_int64(size)):
        code = ctypes.get_errno()
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))
