"""The interface of kernels that need no equation, and whose work is a list of independent items.

Their C is the same for the CPU and the GPU. Each takes one struct, whose member `items` says how many there are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from ..arrays import Arrays
from ..domain import Domain
from ..evaluation import GridArray
from ..launch import Launch
from ..layout import Field
from .records import Lengths, kernel_file, struct_type
from .source import preamble

# Binds the named kernel to a struct that covers so many points. The launch reads the struct as it is by then.
Module = Callable[[str, np.ndarray, int], Launch]


class ItemKernels(ABC):
    """What a compiled back end supplies to build and run such kernels."""

    support_files: ClassVar[tuple[str, ...]]  # which define ITEM_KERNEL
    defines: ClassVar[Mapping[str, int]]  # that those files need
    batch: ClassVar[int]  # the points of a row that one worker evaluates together
    run: ClassVar[int]  # the most points of a row that make one item
    min_items: ClassVar[int]  # that keep all workers busy
    min_row_items: ClassVar[int] = 1  # side by side in a row, so that neighbouring workers read neighbouring points

    def __init__(self, domain: Domain, arrays: Arrays, workers: int) -> None:
        self.domain = domain
        self.arrays = arrays
        self.workers = workers  # the most that any kernel has

    @classmethod
    def lanes(cls, domain: Domain) -> int:
        """Return the number of points in each pack of a field."""
        return 1

    @classmethod
    def source(cls, domain: Domain, lengths: Lengths, defines: Mapping[str, int], code: str) -> str:
        """Return the whole source of a module, given its own macros and code."""
        head = preamble(domain, lengths, {"LANES": 1, "PARTS": 2, "BATCH": cls.batch, **cls.defines, **defines})
        return head + "".join(map(kernel_file, cls.support_files)) + code

    @abstractmethod
    def load(self, source: str, kernel: str) -> Module:
        """Compile source that defines `kernel`, and perhaps others. All ranks must call it."""

    @abstractmethod
    def address(self, array: Any) -> int:
        """Return the address at which the kernels find an array's first element."""

    @abstractmethod
    def histogram_copies(self) -> int:
        """Return how many copies of a histogram the workers add to."""

    def upload(self, values: Any, dtype: type = float) -> Any:
        """Return a contiguous array of the back end, with these values."""
        with self.arrays as xp:
            return xp.asarray(np.ascontiguousarray(values, dtype))

    def zeros(self, shape: int | tuple[int, ...], dtype: type = float) -> Any:
        """Return an array of the back end, filled with zeros."""
        with self.arrays as xp:
            return xp.zeros(shape, dtype)

    def record(self, name: str, file: str, lengths: Lengths) -> np.ndarray:
        """Return a zeroed record that is laid out like a struct of this C file."""
        return np.zeros((), struct_type(name, (file,), self.domain.real, lengths))

    def part_views(self, array: GridArray) -> list[tuple[int, list[int], int]]:
        """Return the origin, three strides and lane bits of an array's real part, and of any imaginary part."""
        itemsize = self.domain.real.itemsize
        if isinstance(array, Field):
            layout = array.layout
            origin = self.address(array.memory) + (layout.origin + layout.component_offset) * itemsize
            strides, lanes, parts = list(layout.strides), layout.lanes, min(layout.parts, 2)
        else:
            origin, strides = self.address(array), [stride // itemsize for stride in array.strides]
            lanes, parts = 1, array.dtype.itemsize // itemsize
        strides = [0, 0, *strides][-3:]
        return [(origin + part * lanes * itemsize, strides, lanes.bit_length() - 1) for part in range(parts)]
