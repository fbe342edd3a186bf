"""Builds and runs, on the CPU, the kernels whose work is a list of items."""

import ctypes
import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..base import Backend
from ..compiled.items import ItemKernels, Module
from ..domain import Domain
from ..launch import Launch
from .compiler import Compiler, load_everywhere
from .kernels import THREAD_POINTS
from .memory import lanes_for


class CpuItemKernels(ItemKernels):
    """Runs such kernels on OpenMP threads."""

    support_files = ("cpu/threads.h", "cpu/items.h")
    defines: ClassVar[Mapping[str, int]] = {}
    batch = 32  # a few of the widest vectors
    run = 4096  # so that threads can share a long row
    min_items = 256  # a few for each thread of a large host

    def __init__(self, backend: Backend, compiler: Compiler) -> None:
        super().__init__(backend.domain, backend.arrays, backend.threads)
        self._world = backend.world
        self._compiler = compiler

    @classmethod
    def lanes(cls, domain: Domain) -> int:
        return lanes_for(domain.real)

    def load(self, source: str, kernel: str) -> Module:
        (library,) = load_everywhere(self._world, self._compiler, [source])

        def bind(name: str, record: np.ndarray, points: int) -> Launch:
            threads = min(self.workers, int(record["items"])) if points >= THREAD_POINTS else 1
            return functools.partial(getattr(library, name), record.ctypes.data_as(ctypes.c_void_p), threads)

        return bind

    def address(self, array: Any) -> int:
        return array.ctypes.data

    def histogram_copies(self) -> int:
        return self.workers
