"""Turns the multigrid kernels' arguments into the structs of multigrid.h. The back end decides how to launch them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..domain import Domain
from ..kernels import Launch
from ..multigrid import FLOAT, JACOBI_DAMPING, GhostedArray, MultigridKernels, Sweep, Transfer
from .records import Lengths, fill, kernel_file, struct_type
from .source import preamble

STRUCT_FILES = ("compiled/call.h", "compiled/multigrid.h")
RESULTS = ("first", "plus_first", "residual", "next")  # as multigrid.h numbers them

Address = Callable[[Any], int]  # where the kernels find an array
Bind = Callable[[str, np.ndarray, int], Launch]  # takes a kernel's name, its struct, and how many points it covers


def multigrid_source(domain: Domain, defines: Mapping[str, int], number_file: str, loop_files: Sequence[str]) -> str:
    """Return the source of the multigrid kernels, which depends on nothing but the number of dimensions."""
    files = (number_file, "compiled/multigrid.h", *loop_files)
    return preamble(domain, Lengths(), {"SINGLE": 1, "PARTS": 2, **defines}) + "".join(map(kernel_file, files))


def float_view(array: GhostedArray, address: Address) -> tuple[int, list[int]]:
    """Return where an array lies in memory, as the FloatView of call.h."""
    strides = array.strides
    return address(array.memory) + sum(strides) * FLOAT.itemsize, [*strides, 0, 0][:3]


class CompiledMultigrid(MultigridKernels):
    """The multigrid kernels of the cpu and cuda back ends. The caller must keep a launch's arrays alive."""

    def __init__(self, address: Address, bind: Bind) -> None:
        self._address = address
        self._bind = bind

    def sweep(self, sweep: Sweep) -> Launch:
        below, above, is_open = zip(*map(self._rows, sweep.stencil.weights), strict=True)
        return self._launch(
            "Sweep",
            {"x": sweep.x, "b": sweep.b, "diagonal": sweep.stencil.diagonal, "out": sweep.out},
            below=list(below),
            above=list(above),
            is_open=list(is_open),
            scales=list(sweep.stencil.scales),
            inverse_damping=1 / JACOBI_DAMPING,
            result=RESULTS.index(sweep.result),
        )

    def transfer(self, transfer: Transfer) -> Launch:
        return self._launch(
            "Transfer",
            {"source": transfer.source, "out": transfer.out},
            first=self._address(transfer.first),
            weights=self._rows(transfer.weights),
            taps=transfer.weights.shape[0],
            limit=transfer.limit,
            axis=transfer.axis,
        )

    def _rows(self, table: Any) -> list[int]:
        """Return the address of each row of a table."""
        rows, length = table.shape
        return [self._address(table) + row * length * FLOAT.itemsize for row in range(rows)]

    def _launch(self, struct: str, arrays: Mapping[str, GhostedArray], **members: Any) -> Launch:
        """Return a launch of the kernel that takes this struct, over the points of the array `out`."""
        shape = arrays["out"].shape
        record = np.zeros((), struct_type(struct, STRUCT_FILES, FLOAT, Lengths()))
        views = {name: float_view(array, self._address) for name, array in arrays.items()}
        return self._bind(struct.lower(), fill(record, size=list(shape), **views, **members), math.prod(shape))
