"""The folder that keeps compiled kernels and tuned shapes. Ranks and unlike nodes can share it."""

import contextlib
import functools
import hashlib
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import platformdirs

from ..parallel import watchdog
from ..parallel.world import World

T = TypeVar("T")


def cache_folder() -> Path:
    """Return the cache's folder: $DIST2SHOC_CACHE, or else the user's usual cache folder."""
    return Path(os.environ.get("DIST2SHOC_CACHE") or platformdirs.user_cache_dir("dist2shoc"))


def entry_name(*identity: object, is_portable: bool = False) -> str:
    """Return a hash of `identity` and of this kind of host. A portable one leaves out the processor's model."""
    host = platform.machine(), platform.libc_ver(), "" if is_portable else _processor()
    return hashlib.sha256("\0".join(map(str, (*host, *identity))).encode()).hexdigest()[:32]


def publish(path: Path, content: bytes, replaces: bool = False) -> None:
    """Write a file atomically, unless it exists.

    The first writer wins, because on NFS replacing a library kills the processes that have it mapped.
    With `replaces`, an existing file is overwritten all the same.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        temporary = Path(folder, path.name)
        with temporary.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):
            os.link(temporary, path)
            return
        if replaces or not path.exists():  # the file system may have no links
            temporary.replace(path)


@functools.cache
def _processor() -> str:
    """Return the lines of /proc/cpuinfo that give the first processor's model and instruction sets."""
    info = Path("/proc/cpuinfo")
    lines = []
    if info.exists():
        with info.open() as stream:
            for line in iter(stream.readline, ""):
                if not line.strip():
                    break
                if line.startswith(("model name", "flags", "Features", "CPU part", "cpu\t")):
                    lines.append(line)
    return "".join(lines)


def first_rank_first(world: World, build: Callable[[], T]) -> T:
    """Return `build()`, which runs first on one rank per host to fill the cache. All ranks must call it."""
    is_first = world.rank == world.ranks_on_host[0]
    with watchdog.extended_limit():
        with world.fail_together():
            try:
                built = [build()] if is_first else []
            finally:
                world.rest_until_all_arrive()
        with world.fail_together():
            built = built or [build()]
    return built[0]
