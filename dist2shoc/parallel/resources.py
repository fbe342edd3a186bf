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


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control group and its ancestors, where Slurm and containers set their limits."""
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for level in (group, *group.parents):
                yield Path("/sys/fs/cgroup", controllers, level)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def available_memory() -> int:
    limits = [
        _read(group / name) for group in _control_groups("memory") for name in ("memory.max", "memory.limit_in_bytes")
    ]
    return min([psutil.virtual_memory().available, *(int(limit) for limit in limits if limit.isdigit())])


def require_memory(world: World, needed: int) -> None:
    """Refuses a run that the ranks of one host cannot hold together."""
    on_host = world.on_this_host(needed)
    with world.fail_together():
        if sum(on_host) > (available := available_memory()):
            raise InputError(
                f"the grid needs {size_text(sum(on_host))} of memory for the {len(on_host)} rank(s) on "
                f"{world.host}, and {size_text(available)} is available. Use more hosts, fewer points or "
                "single precision."
            )


def own_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@functools.cache
def private_cache_bytes() -> int:
    """The second-level cache of one core, or a usual size where the system does not say."""
    folder = Path(f"/sys/devices/system/cpu/cpu{min(own_cores())}/cache/index2")
    size = _read(folder / "size").removesuffix("K")
    return int(size) << 10 if size.isdigit() else 1 << 20


def _core_quota() -> float:
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        words = _read(group / "cpu.max").split() or [_read(group / f"cpu.cfs_{n}_us") for n in ("quota", "period")]
        if words[0].isdigit():
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def cores_per_rank(world: World) -> float:
    """This rank's fair share: a core that several ranks may run on is divided among them."""
    masks = world.on_this_host(own_cores())
    share = math.fsum(1 / sum(core in mask for mask in masks) for core in own_cores())
    return round(min(share, _core_quota() / len(masks)), 6)


def default_threads(world: World) -> int:
    limits = [os.environ.get(name, "").split(",")[0] for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")]
    return max(1, min([int(cores_per_rank(world)), *(int(limit) for limit in limits if limit.isdigit())]))


def peak_memory() -> int:
    """The most that this process has held, in bytes."""
    for line in _read(Path("/proc/self/status")).splitlines():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    return psutil.Process().memory_info().rss
