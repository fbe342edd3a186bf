"""Gives each rank a GPU."""

import atexit
import contextlib
import ctypes
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...parallel import launcher
from ...parallel.world import World
from ..base import Gpu
from ..cache import cache_folder

NO_DEVICE = 100  # cudaErrorNoDevice


class NoGpu(InputError):
    """Raised when there is no GPU at all, as opposed to one that cannot be used."""


def _writable_cupy_cache() -> str:
    """Return a writable folder for CuPy's cache. On many clusters, compute nodes cannot write to the home folder."""
    for folder in (
        os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"),
        cache_folder() / "cupy",
    ):
        with contextlib.suppress(OSError):
            Path(folder).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return str(folder)
    temporary = tempfile.mkdtemp(prefix="dist2shoc-cupy-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    return temporary


def load_cupy() -> Any:
    """Import and return CuPy, or raise an InputError that says how to install it."""
    try:
        if "cupy" not in sys.modules:
            os.environ["CUPY_CACHE_DIR"] = _writable_cupy_cache()
        import cupy
    except (ImportError, OSError) as error:
        kind = InputError if any(Path("/dev").glob("nvidia[0-9]*")) else NoGpu
        cause = str(error).strip().splitlines()[-1]
        advice = "install the `cuda12` or `cuda13` extra" if isinstance(error, ImportError) else "set CUPY_CACHE_DIR"
        raise kind(f"CuPy cannot be imported ({cause}); {advice}") from None
    return cupy


def require_driver() -> None:
    """Raise NoGpu if there is no NVIDIA driver. This is much quicker than importing CuPy to find out."""
    if "cupy" not in sys.modules:
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            raise NoGpu("no NVIDIA driver was found") from None


def use_gpu(local_rank: int | None) -> Gpu:
    """Make the GPU for this rank of the host current, and return it. With None, keep the current GPU."""
    cupy = load_cupy()
    runtime = cupy.cuda.runtime
    try:
        count = runtime.getDeviceCount()
        if count == 0:
            raise NoGpu("no GPU is visible to this process")
        device = cupy.cuda.Device(None if local_rank is None else local_rank % count)
        device.use()
        runtime.memGetInfo()  # makes the context
        gpu = Gpu(device.id, runtime.getDeviceProperties(device.id)["name"].decode(), device.pci_bus_id)
    except runtime.CUDARuntimeError as error:
        kind = NoGpu if error.status == NO_DEVICE else InputError
        advice = "; a driver before 580 needs the `cuda12` extra" if "InsufficientDriver" in str(error) else ""
        raise kind(f"CuPy finds no usable GPU or NVIDIA driver ({error}){advice}") from None
    _require_compiler_for(cupy, gpu, int(device.compute_capability))
    return gpu


def _require_compiler_for(cupy: Any, gpu: Gpu, capability: int) -> None:
    """Raise InputError unless NVRTC loads, and can compile for this compute capability."""
    try:
        oldest = min(cupy.cuda.nvrtc.getSupportedArchs())
        major, _ = cupy.cuda.nvrtc.getVersion()
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(f"CuPy cannot load NVRTC ({error}); install the `cuda12` or `cuda13` extra") from None
    if capability < oldest:
        advice = " Install the `cuda12` extra in its place, in a fresh environment." if major > 12 else ""
        raise InputError(
            f"the {gpu.name} is sm_{capability}, and CUDA {major} compiles for sm_{oldest} or later.{advice}"
        )


def claim_before_mpi() -> None:
    """Select this rank's GPU, if possible, before MPI starts: some MPI libraries bind to the current GPU then."""
    rank = launcher.local_rank()
    if rank is not None and "mpi4py.MPI" not in sys.modules:
        try:
            require_driver()
            use_gpu(rank)
        except InputError:
            pass  # reported by all ranks together, once MPI runs


def _local_rank(world: World) -> int:
    """Return this rank's number among those on its host. All ranks must call it."""
    rank = launcher.local_rank()
    # A launcher's count is believed only if it tells this host's ranks apart.
    distinct = len(set(world.on_this_host(rank))) == len(world.ranks_on_host)
    return rank if rank is not None and distinct else world.place_on_host


def claim(world: World) -> Gpu:
    """Select and return this rank's GPU; if any rank cannot, raise on all. All ranks must call it."""
    rank = _local_rank(world)
    with world.fail_together():
        gpu = use_gpu(rank)
    return gpu


def claim_if_all_can(world: World) -> Gpu:
    """Select and return this rank's GPU, for `auto`. All ranks must call it.

    If any rank cannot, all raise an InputError, which is a NoGpu only if no rank has a GPU.
    """
    rank = _local_rank(world)
    outcome: Gpu | InputError
    try:
        require_driver()
        outcome = use_gpu(rank)
    except InputError as error:
        outcome = error
    failures = [result for result in world.gather_all(outcome) if isinstance(result, InputError)]
    if not failures:
        assert isinstance(outcome, Gpu)
        return outcome
    fault = min(failures, key=lambda failure: isinstance(failure, NoGpu))
    raise fault if len(failures) == world.size else InputError(f"on {len(failures)} of {world.size} ranks, {fault}")
