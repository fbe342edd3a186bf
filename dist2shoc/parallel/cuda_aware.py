"""Finds out whether the MPI library accepts device pointers. A wrong yes is a segfault, so doubt means no."""

import ctypes
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .world import mpi

_OFF = ("0", "false", "no", "off")


def detect() -> tuple[bool, str]:
    """Return whether this rank's MPI library is CUDA-aware, and the evidence in words."""
    if mpi() is None:
        return False, "there is no MPI library"
    maps = Path("/proc/self/maps")
    loaded = maps.read_text(errors="replace") if maps.exists() else ""
    # The library is loaded privately, so its symbols are found through mpi4py's extension.
    vendor, version = mpi().get_vendor()
    return is_cuda_aware(vendor, version, ctypes.CDLL(mpi().__file__), os.environ, loaded)


def is_cuda_aware(
    vendor: str, version: tuple[int, ...], library: Any, environment: Mapping[str, str], loaded: str
) -> tuple[bool, str]:
    """Return whether an MPI library is CUDA-aware, and the evidence in words.

    `library` gives access to its C symbols, and `loaded` is text that names the process's shared libraries.
    """

    def is_on(name: str) -> bool:
        return environment.get(name, "0").lower() not in _OFF

    if vendor == "Open MPI":
        for name in ("OMPI_MCA_opal_cuda_support", "OMPI_MCA_mpi_cuda_support"):
            if name in environment and not is_on(name):
                return False, f"{name} is off"
        if not hasattr(library, "MPIX_Query_cuda_support"):
            return False, "this Open MPI has no MPIX_Query_cuda_support"
        if not library.MPIX_Query_cuda_support():
            return False, "Open MPI's MPIX_Query_cuda_support says no"
        # In 4.x that tells only how it was built; a parameter file can still turn support off.
        switch = getattr(library, "opal_cuda_support", None) if version < (5,) else None
        if switch is not None and not ctypes.cast(switch, ctypes.POINTER(ctypes.c_bool))[0]:
            return False, "Open MPI has opal_cuda_support off; set OMPI_MCA_opal_cuda_support=true"
        if "libucp" in loaded and "libuct_cuda" not in loaded:
            return False, "Open MPI has loaded a UCX without its CUDA transport"
        return True, "Open MPI's MPIX_Query_cuda_support says yes"
    if vendor == "Cray MPICH" or "libmpi_cray" in loaded or "libmpi_gtl" in loaded:
        if not is_on("MPICH_GPU_SUPPORT_ENABLED"):
            return False, "Cray MPICH needs MPICH_GPU_SUPPORT_ENABLED=1"
        if "libmpi_gtl_cuda" not in loaded:
            return False, "Cray MPICH needs libmpi_gtl_cuda.so linked or preloaded"
        return True, "Cray MPICH has GPU support on and its CUDA transport loaded"
    if vendor == "Intel MPI":
        aware = is_on("I_MPI_OFFLOAD") and environment.get("I_MPI_OFFLOAD_MODE", "").lower() == "cuda"
        return aware, f"Intel MPI {'has' if aware else 'needs'} I_MPI_OFFLOAD=1 and I_MPI_OFFLOAD_MODE=cuda"
    if vendor.startswith("MVAPICH"):
        if not (is_on("MV2_USE_CUDA") or is_on("MVP_ENABLE_GPU")):
            return False, "MVAPICH needs MV2_USE_CUDA=1 or MVP_ENABLE_GPU=1"
        # The variable does not prove a GPU build; the library's own word does.
        if not hasattr(library, "MPIX_GPU_query_support") and hasattr(library, "MPIX_Query_cuda_support"):
            aware = bool(library.MPIX_Query_cuda_support())
            return aware, f"MVAPICH's MPIX_Query_cuda_support says {'yes' if aware else 'no'}"
    elif vendor != "MPICH":
        return False, f"it is not known whether {vendor} is CUDA-aware"
    # Not MPIX_Query_cuda_support: in MPICH 3.4 that call kills the process.
    if not hasattr(library, "MPIX_GPU_query_support"):
        return False, f"{vendor} {'.'.join(map(str, version))} has no query for GPU support"
    flag = ctypes.c_int(0)
    aware = library.MPIX_GPU_query_support(0, ctypes.pointer(flag)) == 0 and bool(flag.value)
    return aware, f"{vendor}'s MPIX_GPU_query_support says {'yes' if aware else 'no'}"
