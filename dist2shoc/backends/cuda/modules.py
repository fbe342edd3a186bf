"""Compiles CUDA source, and passes structs to it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError
from ...parallel.world import World
from ..cache import first_rank_first
from .source import OPTIONS


def compiled(world: World, cupy: Any, text: str, kernel: str) -> Callable[[str], Any]:
    """Collective. Gives kernels by name, without the wrapper that looks for the device at each launch."""

    def build() -> Any:
        module = cupy.RawModule(code=text, options=OPTIONS)
        try:
            module.get_function(kernel)  # compilation is lazy
        except Exception as error:  # a missing NVRTC or header comes as any of several types
            raise InputError(f"CuPy cannot compile the kernels: {str(error).strip()[-1500:]}") from None
        return module

    module = first_rank_first(world, build)
    return functools.cache(lambda name: module.get_function(name).kernel)


def as_bytes(record: np.ndarray) -> np.void:
    """CuPy would inspect a structured argument at every launch."""
    return record.reshape(1).view(f"V{record.itemsize}")[0]
