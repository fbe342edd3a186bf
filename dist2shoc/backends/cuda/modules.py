"""Compiles CUDA source, and passes structs to it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError
from ...parallel.world import World
from ..cache import first_rank_first
from .source import OPTIONS

MAX_ERROR_CHARACTERS = 1500  # of the compiler's output, in an error message


def compile_kernels(world: World, cupy: Any, text: str, kernel: str) -> Callable[[str], Any]:
    """Compile CUDA source that defines `kernel`; return a look-up of its kernels by name. All ranks must call it."""

    def build() -> Any:
        module = cupy.RawModule(code=text, options=OPTIONS)
        try:
            module.get_function(kernel)  # compilation is lazy
        except Exception as error:  # a missing NVRTC or header comes as any of several types
            raise InputError(f"CuPy cannot compile the kernels: {str(error).strip()[-MAX_ERROR_CHARACTERS:]}") from None
        return module

    module = first_rank_first(world, build)
    # `.kernel` skips CuPy's wrapper, which would look for the device at each launch.
    return functools.cache(lambda name: module.get_function(name).kernel)


def as_bytes(record: np.ndarray) -> np.void:
    """Return a struct as an opaque kernel argument. CuPy would inspect a structured one at every launch."""
    return record.reshape(1).view(f"V{record.itemsize}")[0]
