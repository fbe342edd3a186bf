"""The cpu back end's fields, which are laid out for SIMD vectors, and its estimates of their memory."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ...case.case import Equation
from ...case.sources import Sources
from ...discretization import boxes
from ...discretization.boxes import Box
from ...discretization.stencils import Stencils
from ...errors import InputError
from ...parallel.halo import Scattered
from ...parallel.world import World, alone
from ..arrays import Arrays
from ..base import Backend, BackendInfo, Program
from ..cache import cache_folder
from ..compiled.evaluation import CompiledEvaluator
from ..compiled.item_sources import item_sources
from ..compiled.noise import CompiledNoise
from ..compiled.vortices import CompiledVortexFinder
from ..domain import Domain
from ..evaluation import Evaluator, FormulaJob
from ..kernels import Kernels
from ..layout import Field, Layout
from ..multigrid import MultigridKernels
from ..noise import NoiseJob, NoiseKernel
from ..reference.evaluation import NumpyEvaluator
from ..reference.noise import NumpyNoise
from ..reference.vortices import NumpyVortexFinder
from ..tabulation import Table, Tabulation
from ..vortices import VortexFinder
from . import memory, tiles
from .compiler import Compiler, find_compiler, load_everywhere
from .items import CpuItemKernels
from .kernels import CpuKernels, load_multigrid
from .lines import CpuArrays
from .source import all_sources, kernel_sources
from .wavefront import work_size

T = TypeVar("T")


class CpuBackend(Backend):
    """Runs C kernels that are compiled for this host, on OpenMP threads."""

    name = "cpu"
    min_compiled_points = 1 << 18

    def __init__(self, world: World, domain: Domain, compiler: Compiler, threads: int, note: str = "") -> None:
        threads = threads if compiler.has_threads else 1
        super().__init__(world, domain, f"{threads} {'threads' if threads > 1 else 'thread'} per rank{note}")
        self.compiler = compiler
        self.threads = threads

    def describe(self) -> BackendInfo:
        return BackendInfo(versions={"compiler": self.compiler.version})

    @classmethod
    def layout_for(cls, domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool = True) -> Layout:
        return memory.packed_layout(domain, shape, parts, has_ghosts)

    @classmethod
    def field_bytes(cls, domain: Domain, table: Table | None = None) -> int:
        """Return the resident bytes of psi or of a table. Ghost planes take none unless a halo arrives in them."""
        if domain.grid.dim == 1 or (table and len(table.axes) < domain.grid.dim):
            return super().field_bytes(domain, table)
        ghost_planes = 0 if table else domain.scheme.ghosts * sum(domain.halos[0])
        layout = cls.layout_for(domain, domain.patch.shape, 1 if table else domain.parts)
        return (domain.patch.shape[0] + ghost_planes) * layout.strides[0] * domain.real.itemsize

    @classmethod
    def stepping_bytes(cls, domain: Domain, threads: int) -> int:
        cores = tiles.cores(domain, threads)
        if not cores:
            return super().stepping_bytes(domain, threads)
        # Fused stages write the work fields only near the rim, and keep the rest in ring buffers.
        layout = cls.layout_for(domain, domain.patch.shape, domain.parts)
        with_ghosts = boxes.shrink(domain.box, -domain.scheme.ghosts, domain.halos)
        untouched = boxes.count_points(
            core.unread_by_rim(stage) for core in cores for stage in range(domain.fused_stages - 1)
        )
        touched = (domain.fused_stages - 1) * boxes.count_points([with_ghosts]) - untouched
        rim = touched / layout.shape[-1] * layout.strides[-2]
        rings = max(sum(work_size(domain, core, tile) for core in cores) for tile in tiles.tiles_to_try(domain))
        return round(rim + rings) * domain.real.itemsize

    @classmethod
    def has_sparse_stages(cls, domain: Domain, threads: int) -> bool:
        return bool(tiles.cores(domain, threads))

    @classmethod
    def fused_points(cls, domain: Domain) -> int:
        covered = (core.covered(stage) for core in tiles.cores(domain, 1) for stage in range(core.stages))
        return boxes.count_points(covered) // max(domain.fused_stages, 1)

    @classmethod
    def sources(cls, domain: Domain, programs: Sequence[Program], only_certain: bool = False) -> list[str]:
        """Return the C source of every library that these programs may load, or are certain to."""
        sources = []
        for program in programs:
            tables = cls.tabulate(domain, program.potential, program.equation.terms)
            sources += all_sources(domain, program, tables, only_certain)
            if not only_certain:  # NumPy stands in for these where there is no compiler
                sources += item_sources(CpuItemKernels, domain, program)
        return list(dict.fromkeys(sources))

    @classmethod
    def precompile(cls, domain: Domain, programs: Sequence[Program], architecture: str = "") -> dict[str, Any]:
        libraries = load_everywhere(alone(), find_compiler(), cls.sources(domain, programs))
        return {"libraries": len(libraries), "cache": str(cache_folder())}

    @classmethod
    def values_moved(cls, domain: Domain, threads: int) -> tuple[int, int]:
        if tiles.cores(domain, threads):
            return 2, 1  # a fused step reads psi and V once, and writes psi once
        return super().values_moved(domain, threads)

    @classmethod
    def layer_bytes(cls, domain: Domain, axis: int = 0) -> int:
        return super().layer_bytes(domain, axis) if domain.grid.dim > 1 else domain.point_bytes

    def allocate(self, size: int, dtype: np.dtype | None = None) -> Any:
        return memory.allocate(size, dtype or self.domain.real)

    def clear(self, field: Field) -> None:
        memory.clear(field.memory)

    def advise_use(self, field: Field, is_whole: bool) -> None:
        """Turn huge pages off for a work field that is mostly untouched: they would make more of it resident."""
        memory.use_huge_pages(field.memory, is_whole or not self.has_sparse_stages(self.domain, self.threads))

    def layers(self, field: Field, box: Box, axis: int) -> Any:
        if field.layout.has_planes:
            return super().layers(field, box, axis)
        offsets = [field.component(n).layout.offsets(np.array(box).T) for n in range(self.domain.components)]
        return Scattered(field.memory, np.array(offsets))

    @functools.cached_property
    def arrays(self) -> Arrays:
        return CpuArrays(self, self.compiler)

    def kernels(self, domain: Domain, equation: Equation, potential: Tabulation) -> Kernels:
        return CpuKernels(self, self.compiler, domain, equation, potential)

    def evaluator(
        self, job: FormulaJob, coordinates: Sequence[np.ndarray], stencils: Sequence[Stencils] = ()
    ) -> Evaluator:
        return self._compiled_or(
            lambda kernels: CompiledEvaluator(kernels, job, coordinates, stencils),
            lambda: NumpyEvaluator(job, coordinates, stencils),
        )

    def _compiled_or(self, compiled: Callable[[CpuItemKernels], T], in_numpy: Callable[[], T]) -> T:
        """Return `compiled(kernels)`; or `in_numpy()` if that fails for want of a compiler. All ranks must call it."""
        try:
            return compiled(CpuItemKernels(self, self.compiler))
        except InputError:
            if not self.world.maximum(not self.compiler.is_here)[0]:
                raise
            return in_numpy()

    def noise_kernel(self, job: NoiseJob) -> NoiseKernel:
        return self._compiled_or(lambda kernels: CompiledNoise(kernels, job), lambda: NumpyNoise(self.domain, job))

    def _make_vortex_finder(self) -> VortexFinder:
        return self._compiled_or(CompiledVortexFinder, lambda: NumpyVortexFinder(self.domain))

    def multigrid_kernels(self) -> MultigridKernels:
        return load_multigrid(self, self.compiler)

    def compile_together(self, step: Domain, equation: Equation, potential: Sources) -> None:
        tables, lanes = self.tabulate(step, potential, equation.terms), memory.lanes_for(step.real)
        sources = [text for each in (step, step.without_step) for text in kernel_sources(each, equation, tables, lanes)]
        load_everywhere(self.world, self.compiler, list(dict.fromkeys(sources)))
