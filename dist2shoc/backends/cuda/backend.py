"""The cuda back end's fields in device memory, and its choice of how their halos reach MPI."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...case.case import Equation
from ...discretization import boxes
from ...discretization.boxes import Box
from ...discretization.stencils import Stencils
from ...errors import InputError
from ...formatting import size_text
from ...parallel import cuda_aware
from ...parallel.halo import Face
from ...parallel.world import World
from ..arrays import Arrays
from ..base import WORKING_BYTES_PER_POINT, Backend, BackendInfo, Exchange, Gpu, Program
from ..compiled.evaluation import CompiledEvaluator
from ..compiled.item_sources import item_sources
from ..compiled.noise import CompiledNoise
from ..compiled.vortices import CompiledVortexFinder
from ..domain import Domain
from ..evaluation import Evaluator, FormulaJob
from ..kernels import Kernels, Launch
from ..layout import Field, Layout, Runs, join_real_and_imaginary
from ..multigrid import MultigridKernels
from ..noise import NoiseJob, NoiseKernel
from ..tabulation import Tabulation
from ..vortices import VortexFinder
from . import nvrtc
from .arrays import DeviceArrays
from .device import load_cupy
from .exchange import PINNED_BYTES
from .geometry import padded_layout
from .halo import DeviceHalo, DeviceRuns, DirectExchange, Packing, StagedExchange
from .items import CudaItemKernels
from .kernels import REDUCTION_BYTES, CudaKernels, load_multigrid
from .modules import compile_kernels
from .source import all_sources, copy_source, multigrid_module
from .streams import Streams

log = logging.getLogger("dist2shoc")

HEADROOM = 0.05  # of the memory that is counted: for gaps in CuPy's pool, compiled kernels, and MPI's own buffers
UPLOADED_POINTS = 1 << 21  # on their way to the GPU at one time, which CuPy copies through pinned memory


def _halo_mode(world: World, wanted: str) -> tuple[bool, str]:
    """Return whether halos are staged through the host, and why. All ranks must call it, and get the same answer."""
    if wanted != "auto":
        return wanted == "staged", "as asked"
    answers = world.gather_all(cuda_aware.detect())
    aware, evidence = min(answers, key=lambda answer: answer[0])
    return not aware, evidence


class CudaBackend(Backend):
    """Runs CUDA kernels on one GPU per rank, through CuPy."""

    name = "cuda"
    on_device = True
    arrays_class = DeviceArrays
    min_compiled_points = 1 << 12

    def __init__(self, world: World, domain: Domain, gpu: Gpu, halo: str = "auto") -> None:
        super().__init__(world, domain, gpu.name)
        self.gpu = gpu
        self.cupy = load_cupy()
        self._streams = Streams(self.cupy)
        self.staged, why = _halo_mode(world, halo)
        if world.size > 1:
            route = "staged through pinned host memory" if self.staged else "sent from device memory"
            self.description += f"; halos {route}: {why}"
        self._copy_runs = None
        if 1 in domain.patch.cut_axes:
            self._copy_runs = compile_kernels(world, self.cupy, copy_source(domain), "copy_runs")("copy_runs")
        identities = world.gather_all((world.host, gpu.bus_id))
        if len(set(identities)) < world.size and world.is_root:
            log.warning(f"{world.size} ranks share {len(set(identities))} GPU(s); one rank per GPU is faster")

    def describe(self) -> BackendInfo:
        gives_mpi_device_memory = not self.staged and self.world.size > 1
        return BackendInfo({"cupy": self.cupy.__version__}, self.gpu, gives_mpi_device_memory)

    @classmethod
    def layout_for(cls, domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool = True) -> Layout:
        return padded_layout(domain, shape, parts, has_ghosts)

    @classmethod
    def stepping_bytes(cls, domain: Domain, threads: int) -> int:
        return super().stepping_bytes(domain, threads) + REDUCTION_BYTES

    @classmethod
    def working_bytes(cls, domain: Domain) -> int:
        return WORKING_BYTES_PER_POINT * min(boxes.count_points([domain.box]), DeviceArrays.piece_points)

    @classmethod
    def total_bytes(cls, domain: Domain, array_bytes: int) -> int:
        return round((1 + HEADROOM) * super().total_bytes(domain, array_bytes))

    @classmethod
    def pinned_bytes(cls, domain: Domain) -> int:
        """Return the most that a rank pins, which is with staged halos. CuPy rounds each block up to a power of two."""
        uploads = 2 * domain.point_bytes * min(boxes.count_points([domain.box]), UPLOADED_POINTS)
        faces = sum(2 * sum(domain.halos[axis]) * cls.layer_bytes(domain, axis) for axis in domain.patch.cut_axes)
        return uploads + 2 * domain.exchanged_layers * faces + (PINNED_BYTES if domain.patch.cut_axes else 0)

    @classmethod
    def sum_bytes(cls, job: FormulaJob, sums: int, terms: int) -> int:
        # Several threads may share each sum.
        shared = max(min(terms, CudaItemKernels.min_row_items) * sums, min(terms * sums, 2 * CudaItemKernels.min_items))
        return super().sum_bytes(job, shared, terms)

    @classmethod
    def precompile(cls, domain: Domain, programs: Sequence[Program], architecture: str = "") -> dict[str, Any]:
        evolution = programs[0]  # a ground-state search has the same kernels, with fewer terms
        tables = cls.tabulate(domain, evolution.potential, evolution.equation.terms)
        sources = all_sources(domain, evolution, tables)
        sources += [multigrid_module(domain) for program in programs if program.is_search]
        sources += dict.fromkeys(
            text for program in programs for text in item_sources(CudaItemKernels, domain, program)
        )
        reports = [report for source in sources for report in nvrtc.compile_for(source, architecture)]
        return {"kernels": [dataclasses.asdict(report) for report in reports]}

    def allocate(self, size: int, dtype: np.dtype | None = None) -> Any:
        return self._streams.zeros(size, dtype or self.domain.real)

    def clear(self, field: Field) -> None:
        with self._streams.main:
            field.memory.fill(0)

    def read(self, field: Field, box: Box) -> np.ndarray:
        if field.layout.parts > 2:  # several components share each row, and only this one should cross the bus
            with self._streams.main:
                return self._streams.download(self.export(field, box).copy())
        return field.layout.within_span(box).read(self._streams.download(self.layers(field, box, 0)), box)

    def copy_to_host(self, target: np.ndarray, source: Field) -> None:
        source.memory.get(stream=self._streams.main, out=target)

    def read_points(self, field: Field, indices: np.ndarray) -> np.ndarray:
        offsets = self._streams.upload(field.layout.offsets(indices))
        with self._streams.main:
            return join_real_and_imaginary(self._streams.download(field.memory.take(offsets)))

    def write(self, field: Field, box: Box, values: Any) -> None:
        if field.layout.parts > 2:  # the other components, which share each row, must be kept
            uploaded = self._streams.upload(np.asarray(values, self.domain.complex))
            with self._streams.main:
                self.export(field, box)[...] = uploaded
            return
        target = self.layers(field, box, 0)
        padded = np.zeros(target.shape, target.dtype)
        field.layout.within_span(box).write(padded, box, values)
        target.set(padded, stream=self._streams.main)

    def export(self, field: Field, box: Box | None = None) -> Any:
        return self.writable_view(field)[boxes.slices(box or self.domain.box)]

    def _strided_view(self, memory: Any, shape: tuple[int, ...], dtype: np.dtype, strides: tuple[int, ...]) -> Any:
        return self.cupy.ndarray(shape, dtype, memory.data, strides)

    @functools.cached_property
    def arrays(self) -> Arrays:
        return DeviceArrays(self.traffic, self._streams, self.staged)

    def assign(self, field: Field, values: Any) -> None:
        self.export(field)[...] = values
        self.cupy.cuda.get_current_stream().synchronize()  # the caller's stream made the copy

    def free_bytes(self) -> int:
        return self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()

    def require_memory(self, needed: int) -> None:
        free = self.free_bytes()
        on_host = self.world.on_this_host((self.gpu.bus_id, needed))
        shares = [size for bus_id, size in on_host if bus_id == self.gpu.bus_id]
        with self.world.fail_together():
            if sum(shares) > free:
                raise InputError(
                    f"the grid needs {size_text(sum(shares))} of device memory for the {len(shares)} rank(s) on "
                    f"GPU {self.gpu.index} of {self.world.host}, and {size_text(free)} is free. "
                    "Use more GPUs, fewer points or single precision."
                )

    def kernels(self, domain: Domain, equation: Equation, potential: Tabulation) -> Kernels:
        return CudaKernels(self, self._streams, self.gpu.name, domain, equation, potential)

    def evaluator(
        self, job: FormulaJob, coordinates: Sequence[np.ndarray], stencils: Sequence[Stencils] = ()
    ) -> Evaluator:
        return CompiledEvaluator(CudaItemKernels(self, self._streams), job, coordinates, stencils)

    def noise_kernel(self, job: NoiseJob) -> NoiseKernel:
        return CompiledNoise(CudaItemKernels(self, self._streams), job)

    def _make_vortex_finder(self) -> VortexFinder:
        return CompiledVortexFinder(CudaItemKernels(self, self._streams))

    def multigrid_kernels(self) -> MultigridKernels:
        return load_multigrid(self, self._streams)

    def runs(self, memory: Any, runs: Runs) -> Any:
        return DeviceRuns(memory, runs)

    def halo(self, faces: Sequence[Face]) -> Exchange:
        route = StagedExchange if self.staged else DirectExchange
        packing = Packing(self._streams, self._copy_runs, faces)
        return DeviceHalo(self._streams, packing, route(self._streams, self.world, packing, self.traffic))

    def wait_for_faces(self) -> None:
        self._streams.faces.synchronize()

    def synchronize(self) -> None:
        self._streams.main.synchronize()

    def copy_benchmark(self, points: int) -> Launch:
        source, target = (self._streams.zeros(points, np.float64) for _ in range(2))

        def copy() -> None:
            with self._streams.main:
                self.cupy.copyto(target, source)

        return copy
