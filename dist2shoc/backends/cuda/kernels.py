"""Compiles the cuda back end's kernels, and launches them. Each takes one struct."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...case.case import Equation
from ...discretization import boxes
from ...formulas.expression import Expression
from ...parallel.exact_sums import limbs_of
from .. import tuning
from ..base import Backend
from ..compiled.kernels import BoundReduction, CompiledKernels
from ..compiled.multigrid import CompiledMultigrid
from ..compiled.records import box_record, fill
from ..compiled.source import MAX_TOTALS
from ..domain import Domain
from ..kernels import Launch, Region, Stage
from ..layout import Field
from ..reductions import Reduction
from ..tabulation import Tabulation
from . import source
from .geometry import BLOCK, Block, blocks_for, blocks_to_try, bulk_grid
from .modules import as_bytes, compile_kernels
from .streams import Streams

REDUCTION_BLOCKS = 512  # enough to fill a GPU, while each thread's totals take little memory
REDUCTION_BYTES = (REDUCTION_BLOCKS + 1) * BLOCK * MAX_TOTALS * 8  # for each thread's totals, and for them folded
TUNED_POINTS = 4_000_000  # fewer do not repay timing the block shapes


class _Totals:
    """Each thread's totals in a reduction with this many blocks, and the kernel that folds them."""

    def __init__(self, streams: Streams, kernel: Callable[[str], Any], blocks: int) -> None:
        self.blocks = blocks
        self.by_thread = streams.zeros(MAX_TOTALS * blocks * BLOCK, float)
        self.folded = streams.zeros(MAX_TOTALS * BLOCK, float)
        self._streams = streams
        self._kernel = kernel

    def fold(self, totals: int, sums: int) -> np.ndarray:
        """Return each total over all threads: the sum for the first `sums` totals, and the maximum for the rest."""
        # CuPy checks no argument, so each scalar is cast.
        arguments = (self.by_thread, np.int64(self.blocks * BLOCK), np.int32(sums), self.folded)
        self._kernel("fold")((totals,), (BLOCK,), arguments, stream=self._streams.main)
        rows = self._streams.download(self.folded).reshape(-1, BLOCK)[:totals]
        with np.errstate(all="ignore"):
            return np.concatenate([rows[:sums].sum(axis=1), rows[sums:].max(axis=1)])


def load_multigrid(backend: Backend, streams: Streams) -> CompiledMultigrid:
    """Return the multigrid kernels, which run on the main stream. All ranks must call it."""
    module = compile_kernels(backend.world, streams.cupy, source.multigrid_module(backend.domain), "sweep")

    def bind(kernel: str, record: np.ndarray, points: int) -> Launch:
        return functools.partial(
            module(kernel), (blocks_for(points),), (BLOCK,), (as_bytes(record),), stream=streams.main
        )

    return CompiledMultigrid(lambda array: array.data.ptr, bind)


class CudaKernels(CompiledKernels):
    """The operations of one equation, as CUDA kernels. All ranks must construct it together."""

    struct_files = source.STRUCT_FILES

    def __init__(
        self, backend: Backend, streams: Streams, gpu: str, domain: Domain, equation: Equation, potential: Tabulation
    ) -> None:
        self._streams = streams
        self._in_place = backend.writable_view
        super().__init__(backend, domain, equation, potential)
        text = source.kernel_source(self.domain, equation, potential)
        self._is_job_in_memory = source.is_job_in_memory(domain, potential)
        self._identity = gpu, text, self.domain.patch.shape  # what the fastest block shape depends on
        self._kernel = compile_kernels(self.world, self._streams.cupy, text, source.first_kernel(domain))
        self._blocks = blocks_to_try(self.domain.patch.shape)
        points = 1 if domain.step_kernels else boxes.count_points([domain.box])  # a time step has no reductions
        with self.world.fail_together():
            self._totals = _Totals(streams, self._kernel, min(blocks_for(points), REDUCTION_BLOCKS))

    def upload(self, values: np.ndarray) -> Any:
        return self._streams.upload(values)

    def address(self, array: Any) -> int:
        return array.data.ptr

    def _launch(
        self, kernel: str, call: np.ndarray, region: Region, blocks: int, width: int = BLOCK, march: int = 0
    ) -> Launch:
        """Return a launch of `blocks` blocks, `width` threads wide. In the bulk a thread takes `march` planes."""
        job = fill(self.record("Job"), call=call, boxes=list(map(box_record, region.boxes)), march=march)
        fill(job, ends=boxes.count_points(region.boxes))  # so that the boxes that are not used are empty
        fill(job, ends=list(itertools.accumulate(boxes.count_points([box]) for box in region.boxes)))
        stream = self._streams.faces if region.faces else self._streams.main
        argument: Any = as_bytes(job)
        if self._is_job_in_memory:
            with stream:
                argument = self._streams.cupy.asarray(np.frombuffer(argument, np.uint8))
        return functools.partial(self._kernel(kernel), (blocks,), (width, BLOCK // width), (argument,), stream=stream)

    def launches(self, kernel: str, call: np.ndarray, region: Region) -> list[Launch]:
        if not region.boxes:
            return []
        return [self._launch(kernel, call, region, blocks_for(boxes.count_points(region.boxes)))]

    def stage(self, stage: Stage, region: Region, block: Block | None = None) -> list[Launch]:
        """Return launches for one stage: a fast kernel for the bulk, and a general one for the shell near the ends."""
        name = "last_stage" if stage.is_last else "stage"
        call = self.stage_call(stage)
        if stage.out is stage.operands.psi:
            return self.launches("kick_in_place", call, region)
        block = block or self._blocks[0]
        bulk = boxes.shrink(self.domain.box, self.domain.scheme.shell, [(True, True)] * self.domain.grid.dim)
        launches = []
        for box in boxes.clip(region.boxes, bulk):
            blocks, march = bulk_grid(self.domain.patch.shape, box, block)
            launches.append(self._launch(name, call, Region([box], region.faces), blocks, block.width, march))
        return launches + self.launches(f"{name}_shell", call, Region(boxes.subtract(region.boxes, bulk), region.faces))

    def tune(self, stages: Sequence[Stage]) -> str:
        if boxes.count_points([self.domain.box]) < TUNED_POINTS or self.domain.grid.dim == 1:
            return ""

        def trial(block: Block) -> Launch:
            launches = self.stage(stages[-2], Region([self.domain.box]), block)  # writes only a work field
            self._streams.download(self._totals.folded)  # which waits for earlier work

            def run_twice() -> None:
                for launch in launches * 2:
                    launch()
                self._streams.download(self._totals.folded)

            return run_twice

        block, reason = tuning.fastest(self.world, self._identity, self._blocks, trial)
        self._blocks = [block]
        threads = f"{block.width} by {BLOCK // block.width} threads"
        return f"blocks of {threads}, marching up to {block.march} planes: {reason}"

    def as_array(self, field: Field) -> tuple[Any, list[Launch], list[Launch]]:
        return self._in_place(field), [], []

    def bind_reduction(self, reduction: Reduction, call: np.ndarray) -> BoundReduction:
        fill(call, results=self.address(self._totals.by_thread))
        launch = self._launch(reduction.name, call, Region([self.domain.box]), self._totals.blocks)
        fold, sums = self._totals.fold, len(reduction.sums)

        def run() -> tuple[np.ndarray, np.ndarray]:
            launch()
            totals = fold(len(reduction.totals), sums)
            return limbs_of(totals[:sums, None]), totals[sums:]

        return run

    def formula_kernel(
        self, name: str, formulas: dict[int, Expression]
    ) -> tuple[Callable[[np.ndarray], Any], list[float]]:
        text, constants = source.formula_source(self.domain, self.potential, name, formulas)
        module = compile_kernels(self.world, self._streams.cupy, text, name)
        kernel = functools.partial(module(name), stream=self._streams.main)
        varying = [table for table in self.potential.tables if table.is_time_dependent]
        sizes = [math.prod(table.shape(self.domain.patch.shape)) for table in varying]

        def fill_tables(evaluation: np.ndarray) -> None:
            kernel((blocks_for(max(sizes)),), (BLOCK,), (as_bytes(evaluation),))

        def errors(evaluation: np.ndarray) -> np.ndarray:
            fill(evaluation, results=self.address(self._totals.by_thread))
            kernel((self._totals.blocks,), (BLOCK,), (as_bytes(evaluation),))
            return self._totals.fold(totals=2, sums=2)

        return errors if name == "errors" else fill_tables, constants
