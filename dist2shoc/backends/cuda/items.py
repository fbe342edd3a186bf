"""Builds and runs, on the GPU, the kernels whose work is a list of items."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..base import Backend
from ..compiled.items import ItemKernels, Module
from ..launch import Launch
from .geometry import BLOCK, blocks_for
from .modules import as_bytes, compile_kernels
from .streams import Streams

MAX_BLOCKS = 2048  # enough to fill a GPU
HISTOGRAM_COPIES = 32  # one for each thread of a warp, which would otherwise wait for the others at a shared bin


class CudaItemKernels(ItemKernels):
    """Runs such kernels on the main stream."""

    support_files = ("cuda/threads.h", "cuda/items.h")
    defines: ClassVar[Mapping[str, int]] = {"BLOCK": BLOCK}
    batch = run = 1
    min_items = MAX_BLOCKS * BLOCK
    min_row_items = 8  # complex doubles in a cache line

    def __init__(self, backend: Backend, streams: Streams) -> None:
        super().__init__(backend.domain, backend.arrays, MAX_BLOCKS * BLOCK)
        self._world = backend.world
        self._streams = streams

    def load(self, source: str, kernel: str) -> Module:
        module = compile_kernels(self._world, self._streams.cupy, source, kernel)

        def bind(name: str, record: np.ndarray, points: int) -> Launch:
            blocks = min(blocks_for(int(record["items"])), MAX_BLOCKS)
            return lambda: module(name)((blocks,), (BLOCK,), (as_bytes(record),), stream=self._streams.main)

        return bind

    def address(self, array: Any) -> int:
        return array.data.ptr

    def histogram_copies(self) -> int:
        return HISTOGRAM_COPIES
