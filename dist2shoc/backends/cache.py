"""The folder that keeps compiled kernels and tuned shapes. Ranks and unlike nodes can share it."""

import functools
import hashlib
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import platformdirs

from ..parallel.world import World

T = TypeVar("T")


def cache_folder() -> Path:
    return Path(os.environ.get("DIST2SHOC_CACHE") or platformdirs.user_cache_dir("dist2shoc"))


def entry_name(*identity: object) -> str:
    """For something that depends on these, and on this kind of host."""
    return hashlib.sha256("\0".join(map(str, (_processor(), *identity))).encode()).hexdigest()[:32]


@functools.cache
def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = []
    if info.exists():
        with info.open() as stream:
            for line in iter(stream.readline, ""):
                if not line.strip():
                    break
                if line.startswith(("model name", "flags", "Features", "CPU part", "cpu\t")):
                    lines.append(line)
    return "".join([platform.machine(), *platform.libc_ver(), *lines])


def first_rank_first(world: World, build: Callable[[], T]) -> T:
    """Collective. One rank per host fills the cache, and the others then find it full."""
    with world.together():
        if world.rank == world.neighbours[0]:
            result = build()
    with world.together():
        if world.rank != world.neighbours[0]:
            result = build()
    return result
