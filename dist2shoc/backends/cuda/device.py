"""Gives each rank a GPU."""

import ctypes
import sys
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ...parallel import launcher
from ...parallel.world import World


@dataclass(frozen=True)
class Gpu:
    index: int
    name: str
    bus_id: str  # under per-task binding every rank's GPU has index 0, so only this tells them apart


def load_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"CuPy cannot be imported ({cause}); install the `cuda12` or `cuda13` extra") from None
    return cupy


def require_driver() -> None:
    """A quick test that spares hosts with no GPU the import of CuPy."""
    if "cupy" not in sys.modules:
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            raise InputError("no NVIDIA driver was found") from None


def use_gpu(local_rank: int | None) -> Gpu:
    """With None, the GPU that is already current."""
    cupy = load_cupy()
    runtime = cupy.cuda.runtime
    try:
        count = runtime.getDeviceCount()
        if count == 0:
            raise InputError("no GPU is visible to this process")
        device = cupy.cuda.Device(None if local_rank is None else local_rank % count)
        device.use()
        runtime.memGetInfo()  # makes the context
        return Gpu(device.id, runtime.getDeviceProperties(device.id)["name"].decode(), device.pci_bus_id)
    except runtime.CUDARuntimeError as error:
        raise InputError(f"CuPy finds no usable GPU or NVIDIA driver ({error})") from None


def claim_before_mpi() -> None:
    """Some MPI libraries tie themselves to the current GPU when they start, so choose it first if we can."""
    rank = launcher.local_rank()
    if rank is not None and "mpi4py.MPI" not in sys.modules:
        try:
            require_driver()
            use_gpu(rank)
        except InputError:
            pass  # reported by all ranks together, once MPI runs


def claim(world: World) -> Gpu:
    rank = launcher.local_rank()
    # A launcher's count is believed only if it tells this host's ranks apart.
    distinct = len(set(world.on_this_host(rank))) == len(world.neighbours)
    with world.together():
        gpu = use_gpu(rank if rank is not None and distinct else world.neighbours.index(world.rank))
    return gpu
