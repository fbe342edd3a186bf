"""Loads the cpu back end's C libraries, and launches their kernels."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...case.case import Equation
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.expression import Expression
from .. import tuning
from ..base import Backend
from ..compiled.kernels import BoundReduction, CompiledKernels
from ..compiled.multigrid import CompiledMultigrid
from ..compiled.records import box_record, fill
from ..domain import Domain
from ..kernels import Launch, Operands, Region, Stage
from ..layout import Field
from ..reductions import Reduction
from ..tabulation import Tabulation
from . import memory, tiles
from .compiler import Compiler, load_everywhere
from .source import (
    OCCASIONAL_KERNELS,
    RUN,
    STRUCT_FILES,
    formula_source,
    kernel_sources,
    multigrid_library,
    occasional_source,
)
from .wavefront import Wavefront, work_size

SHEET_BYTES = 32 << 10  # a stencil has about ten sheets in use, and they should stay in cache
MIN_SHEET_ROWS = 8  # with fewer, the neighbours of a sheet's first and last row are much of what it reads
SHORT_ROW = 128  # points; NumPy is slow on shorter rows that have gaps between them
THREAD_POINTS = 50_000  # fewer do not repay waking the threads
TUNED_POINTS = 800_000  # fewer do not repay timing the tile shapes


def _bind(function: Any, record: np.ndarray, *keep_alive: object) -> Launch:
    """Return a launch that calls a C function on a record, and that keeps alive what the record points to."""
    pointer = record.ctypes.data_as(ctypes.c_void_p)
    pointer.keep_alive = keep_alive  # type: ignore[attr-defined]
    return functools.partial(function, pointer)


def load_multigrid(backend: Backend, compiler: Compiler) -> CompiledMultigrid:
    """Return the multigrid kernels for this host. All ranks must call it."""
    (library,) = load_everywhere(backend.world, compiler, [multigrid_library(backend.domain)])

    def bind(kernel: str, record: np.ndarray, points: int) -> Launch:
        return _bind(getattr(library, kernel), fill(record, threads=backend.threads if points >= THREAD_POINTS else 1))

    return CompiledMultigrid(lambda array: array.ctypes.data, bind)


class CpuKernels(CompiledKernels):
    """The operations of one equation, as C kernels for this host. All ranks must construct it together."""

    struct_files = STRUCT_FILES

    def __init__(
        self, backend: Backend, compiler: Compiler, domain: Domain, equation: Equation, potential: Tabulation
    ) -> None:
        super().__init__(backend, domain, equation, potential)
        self._compiler = compiler
        self._threads = backend.threads
        self._lanes = memory.lanes_for(self.domain.real)
        self._sources = kernel_sources(self.domain, equation, potential, self._lanes)
        self._libraries = load_everywhere(self.world, compiler, self._sources)
        self._functions: dict[str, Any] = {}
        self._cores = tiles.cores(self.domain, self._threads)
        self._tiles = tiles.tiles_to_try(self.domain) if self._cores else []

    def _kernel(self, name: str) -> Any:
        """Return a kernel's C function. All ranks must ask together for one of the OCCASIONAL_KERNELS."""
        if name not in self._functions:
            # One library holds several of the occasional kernels.
            if name in OCCASIONAL_KERNELS and not any(hasattr(library, name) for library in self._libraries):
                text = occasional_source(name, self.domain, self.equation, self.potential, self._lanes)
                self._libraries = [*self._libraries, *load_everywhere(self.world, self._compiler, [text])]
            self._functions[name] = next(
                getattr(library, name) for library in self._libraries if hasattr(library, name)
            )
        return self._functions[name]

    def _threads_for(self, points: int) -> int:
        return self._threads if points >= THREAD_POINTS else 1

    def upload(self, values: np.ndarray) -> Any:
        return values

    def address(self, array: Any) -> int:
        return array.ctypes.data

    def launches(self, kernel: str, call: np.ndarray, region: Region) -> list[Launch]:
        function = self._kernel(kernel)
        if not region.boxes:
            return []
        shape = self.domain.patch.shape
        rows = max(MIN_SHEET_ROWS, SHEET_BYTES // (shape[-1] * self.domain.point_bytes))
        box_records = self.record("Box", (len(region.boxes),))
        box_records[:] = [box_record(box) for box in region.boxes]
        job = fill(
            self.record("Job"),
            call=call,
            boxes=box_records.ctypes.data,
            count=len(box_records),
            rows=rows,
            threads=self._threads_for(boxes.count_points(region.boxes)),
        )
        return [_bind(function, job, box_records)]

    def stage(self, stage: Stage, region: Region) -> list[Launch]:
        return self.launches("stage", self.stage_call(stage), region)

    @functools.cached_property
    def _array(self) -> np.ndarray:
        """The complex array for Fourier transforms, padded so that a transform's lines do not share cache sets."""
        shape, real = self.domain.patch.shape, self.domain.real
        padded = list(shape)
        if shape[-1] > SHORT_ROW or shape[-1] % self._lanes:
            padded[-1] = memory.row_size(shape[-1], 2, real) // 2
        padded[1:-1] = [points | 1 for points in shape[1:-1]]
        values = memory.allocate(2 * math.prod(padded), real).view(self.domain.complex).reshape(padded)
        return values[boxes.slices(self.domain.box)]

    def as_array(self, field: Field) -> tuple[Any, list[Launch], list[Launch]]:
        strides = [stride // self.domain.real.itemsize for stride in self._array.strides]
        call = self.call(Operands(field), array=(self.address(self._array), [*strides, 0, 0][:3], 0, 0))
        before, after = (self.launches(name, call, Region([self.domain.box])) for name in ("to_array", "from_array"))
        return self._array, before, after

    def bind_reduction(self, reduction: Reduction, call: np.ndarray) -> BoundReduction:
        by_thread = self.record("Totals", (self._threads,))
        limbs, maxima = by_thread["limbs"][:, : len(reduction.sums)], by_thread["maxima"]
        (launch,) = self.launches(reduction.name, fill(call, results=by_thread.ctypes.data), Region([self.domain.box]))

        def run() -> tuple[np.ndarray, np.ndarray]:
            limbs.fill(0)
            maxima.fill(-math.inf)
            launch()
            return limbs.sum(axis=0), maxima.max(axis=0)[len(reduction.sums) : len(reduction.totals)]

        return run

    def formula_kernel(
        self, name: str, formulas: dict[int, Expression]
    ) -> tuple[Callable[[np.ndarray], Any], list[float]]:
        text, constants = formula_source(self.domain, self.potential, name, formulas, self._lanes)
        (library,) = load_everywhere(self.world, self._compiler, [text])
        function = getattr(library, name)
        points = boxes.count_points([self.domain.box])
        threads = self._threads_for(points)

        def run(evaluation: np.ndarray) -> None:
            function(ctypes.c_void_p(evaluation.ctypes.data), threads)

        def errors(evaluation: np.ndarray) -> np.ndarray:
            squares = np.zeros((math.ceil(points / RUN), 2))
            run(fill(evaluation, results=squares.ctypes.data))
            return squares.sum(axis=0)

        return errors if name == "errors" else run, constants

    # ---- The wavefront: all of a step's stages in one pass, if the time stepper allows it. ----

    def tune(self, stages: Sequence[Stage]) -> str:
        if not self._cores:
            return ""
        tile, reason = self._tiles[0], "the default for this cache"
        if boxes.count_points([self.domain.box]) >= TUNED_POINTS:
            identity = (self._compiler.command, self._sources[0], self._cores, self.domain.grid.boundary)
            tile, reason = tuning.fastest(self.world, identity, self._tiles, functools.partial(self._trial, stages))
        self._tiles = [tile]
        columns = math.ceil(self.domain.patch.shape[-1] / tile.strips)
        rows = f"{tile.rows} rows by " if self.domain.grid.dim == 3 else ""
        return f"tiles of {rows}{columns} columns: {reason}"

    def _work_for(self, tile: tiles.Tile) -> np.ndarray:
        """Allocate the wavefront's work space for all cores, with tiles of this shape."""
        return memory.allocate(sum(work_size(self.domain, core, tile) for core in self._cores), self.domain.real)

    @functools.cached_property
    def _work(self) -> np.ndarray:
        """The wavefront's work space, sized for the first tile shape."""
        return self._work_for(self._tiles[0])

    def _trial(self, stages: Sequence[Stage], tile: tiles.Tile) -> Launch:
        """Return a launch of the wavefront that changes no field, to time tiles of this shape."""
        work = self._work_for(tile)
        work.fill(0)  # so that page faults are not timed
        return self._launch_of(Wavefront(self, stages, self._cores, tile, work, is_trial=True))

    def _launch_of(self, wavefront: Wavefront) -> Launch:
        return _bind(self._kernel("wavefront"), wavefront.record, wavefront)

    def fuse_interior(self, stages: Sequence[Stage]) -> tuple[list[Launch], list[list[Box]]]:
        if not self._cores:
            return super().fuse_interior(stages)
        tile = self._tiles[0]
        launches = self._wrap_operands(stages) if tile.strips > 1 and tiles.has_wrapped_strips(self.domain) else []
        launches.append(self._launch_of(Wavefront(self, stages, self._cores, tile, self._work)))
        return launches, [tiles.rim(self._cores, number) for number in range(len(stages))]

    def _wrap_operands(self, stages: Sequence[Stage]) -> list[Launch]:
        """Give psi and V the columns that strips read beyond the ends of periodic rows.

        Constant tables get them at once. Return the launches that every step needs for psi and the other tables.
        """
        box, dim = self.domain.box, self.domain.grid.dim
        at_each_step = self._wrap(stages[0].operands.psi, range(dim), box)
        for number, table in enumerate(self.potential.tables):
            if dim - 1 not in table.axes:
                continue
            for field in {stage.operands.tables[number] for stage in stages}:
                (launch,) = self._wrap(field, table.axes, table.box(box))
                if table.is_time_dependent:
                    at_each_step.append(launch)
                else:
                    launch()
        return at_each_step

    def _wrap(self, field: Field, axes: Sequence[int], box: Box) -> list[Launch]:
        """Return the launches that fill the periodic ghost columns of a field's rows in `box`."""
        call = self.call(Operands(field), wrap={"field": self.view(field, axes), "parts": field.layout.parts})
        return self.launches("wrap", call, Region([(*box[:-1], range(-tiles.step_reach(self.domain), 0))]))
