"""Describes the hardware and software that a benchmark ran on."""

import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from ..backends.base import Backend
from ..io.state_writer import hdf5_description
from ..parallel.resources import cores_per_rank
from ..parallel.world import library_name
from ..version import VERSION


def processor_name() -> str:
    """Return the model of this host's processor, or its architecture where the system does not say."""
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if "model name" in line:
                return line.split(":")[1].strip()
    return platform.machine()


def is_oversubscribed(backend: Backend) -> bool:
    """Return whether ranks or threads had to take turns on a core or a GPU. All ranks must call it."""
    world = backend.world
    crowded = cores_per_rank(world) < backend.threads
    if gpu := backend.describe().gpu:
        crowded |= len(set(world.gather_all((world.host, gpu.bus_id)))) < world.size
    return bool(world.maximum(crowded)[0])


def describe(backend: Backend) -> dict[str, Any]:
    """Return the "hardware" and "versions" entries of a benchmark's report. All ranks must call it."""
    info = backend.describe()
    hardware = {
        "processor": processor_name(),
        "hosts": len(set(backend.world.hosts)),
        "cores_per_rank": cores_per_rank(backend.world),
        "memory_bytes_per_host": psutil.virtual_memory().total,
        "gpu": info.gpu.name if info.gpu else None,
    }
    versions = {
        "dist2shoc": VERSION,
        "python": platform.python_version(),
        "mpi": library_name(),
        "hdf5": hdf5_description(),
    }
    versions |= {name: metadata.version(name) for name in ("numpy", "mpi4py")}
    return {"hardware": hardware, "versions": versions | info.versions}
