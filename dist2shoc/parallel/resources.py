"""The cores and memory that this rank may use."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from ..errors import InputError
from ..formatting import size_text
from .world import World

USUAL_CACHE_BYTES = 1 << 20  # a second-level cache, where the system does not say
SPARE_SHARE = 0.5  # of the available memory, which a run may take for what it could do without


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and its ancestors, where Slurm and containers set limits."""
    for line in _text_or_empty(Path("/proc/self/cgroup")).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                yield Path("/sys/fs/cgroup", controllers, level)


def _text_or_empty(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def available_memory(in_use: int = 0) -> int:
    """Return the bytes available on this host; or the control group's limit less `in_use`, if that is lower."""
    limits = []
    for group in _control_groups("memory"):
        limits += [_text_or_empty(group / "memory.max"), _text_or_empty(group / "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().available, *(int(limit) - in_use for limit in limits if limit.isdigit())])


def require_memory(world: World, needed: int) -> None:
    """Raise InputError unless each host has room for all its ranks' `needed` bytes. All ranks must call it."""
    on_host = world.on_this_host(needed)
    with world.fail_together():
        available = available_memory()
        if sum(on_host) > available:
            raise InputError(
                f"the grid needs {size_text(sum(on_host))} of memory for the {len(on_host)} rank(s) on "
                f"{world.host}, and {size_text(available)} is available. Use more hosts, fewer points or "
                "single precision."
            )


def has_spare_memory(world: World, wanted: int) -> bool:
    """Return whether every host can well spare all its ranks' `wanted` bytes. All ranks must call it."""
    all_wanted, in_use = map(sum, zip(*world.on_this_host((wanted, peak_memory())), strict=True))
    return not world.maximum(all_wanted > SPARE_SHARE * available_memory(in_use))[0]


def allowed_cores() -> set[int]:
    """Return the numbers of the cores on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@functools.cache
def private_cache_bytes() -> int:
    """Return the bytes of one core's second-level cache, or a usual size where the system does not say."""
    folder = Path(f"/sys/devices/system/cpu/cpu{min(allowed_cores())}/cache/index2")
    size = _text_or_empty(folder / "size").removesuffix("K")
    return int(size) << 10 if size.isdigit() else USUAL_CACHE_BYTES


def _core_quota() -> float:
    """Return how many cores' worth of time the control groups allow, or infinity."""
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        words = _text_or_empty(group / "cpu.max").split() or [
            _text_or_empty(group / f"cpu.cfs_{n}_us") for n in ("quota", "period")
        ]
        if words[0].isdigit():
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def cores_per_rank(world: World) -> float:
    """Return this rank's share of cores, dividing each among the ranks that may use it. All ranks must call it."""
    masks = world.on_this_host(allowed_cores())
    share = math.fsum(1 / sum(core in mask for mask in masks) for core in allowed_cores())
    return round(min(share, _core_quota() / len(masks)), 6)


def default_threads(world: World) -> int:
    """Return one thread for each of this rank's cores, within OpenMP's and Slurm's limits. All ranks must call it."""
    limits = [os.environ.get(name, "").split(",")[0] for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")]
    return max(1, min([int(cores_per_rank(world)), *(int(limit) for limit in limits if limit.isdigit())]))


def peak_memory() -> int:
    """Return this process's peak resident memory in bytes; or its present one, where the system keeps no peak."""
    for line in _text_or_empty(Path("/proc/self/status")).splitlines():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    return psutil.Process().memory_info().rss
