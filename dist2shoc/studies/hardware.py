"""What a benchmark ran on."""

import platform
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from ..backends.base import Backend
from ..backends.cpu.backend import CpuBackend
from ..backends.cuda.backend import CudaBackend
from ..io.state_writer import hdf5_description
from ..parallel.resources import cores_per_rank
from ..parallel.world import library_name
from ..version import VERSION


def processor_name() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return names[0] if names else platform.machine()


def compiler_version(backend: CpuBackend) -> str:
    if not backend.compiler.is_here:
        return backend.compiler.command[0]
    result = subprocess.run([backend.compiler.command[0], "--version"], capture_output=True, text=True)
    return result.stdout.partition("\n")[0]


def is_oversubscribed(backend: Backend) -> bool:
    """Collective. Whether ranks or threads had to take turns on a core or a GPU."""
    world = backend.world
    crowded = cores_per_rank(world) < backend.threads
    if isinstance(backend, CudaBackend):
        crowded |= len(set(world.gather_all((world.host, backend.gpu.bus_id)))) < world.size
    return bool(world.maximum(crowded)[0])


def describe(backend: Backend) -> dict[str, Any]:
    """Collective."""
    hardware = {
        "processor": processor_name(),
        "hosts": len(set(backend.world.gather_all(backend.world.host))),
        "cores_per_rank": cores_per_rank(backend.world),
        "memory_bytes_per_host": psutil.virtual_memory().total,
        "gpu": backend.gpu.name if isinstance(backend, CudaBackend) else None,
    }
    versions = {
        "dist2shoc": VERSION,
        "python": platform.python_version(),
        "mpi": library_name(),
        "hdf5": hdf5_description(),
    }
    versions |= {name: metadata.version(name) for name in ("numpy", "mpi4py")}
    if isinstance(backend, CpuBackend):
        versions["compiler"] = compiler_version(backend)
    if isinstance(backend, CudaBackend):
        versions["cupy"] = backend.cupy.__version__
    return {"hardware": hardware, "versions": versions}
