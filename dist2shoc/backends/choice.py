"""Chooses the back end and the split of the grid, the same on every rank, and records why."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..case.case import Solver
from ..case.grid import Grid
from ..case.section import one_of
from ..errors import InputError
from ..parallel.patch import Patch, SplitRequest, choose_split, parse_split, patch_of_rank
from ..parallel.resources import cores_per_rank, default_threads
from ..parallel.world import World, world_of
from .base import Backend, Program
from .cache import cache_folder
from .cpu.backend import CpuBackend
from .cpu.compiler import compiler_for, find_compiler, load_everywhere
from .cuda import device
from .cuda.backend import CudaBackend
from .domain import Domain
from .reference.backend import NumpyBackend

log = logging.getLogger("dist2shoc")

BACKENDS: dict[str, type[Backend]] = {"cuda": CudaBackend, "cpu": CpuBackend, "numpy": NumpyBackend}
HALO_MODES = ("auto", "device", "staged")
MAX_THREADS = 1024  # more than any host has cores, so surely a mistake


def describe_compiler() -> str:
    """Return one line on this host's C compiler and the cache of kernels, or on why there is no compiler."""
    try:
        compiler = find_compiler()
    except InputError as error:
        return str(error)
    return f"{compiler.command[0]}, {'with' if compiler.has_threads else 'no'} OpenMP; cache in {cache_folder()}"


@dataclass(frozen=True)
class Machine:
    """The user's choices of how to run. None of them changes the result beyond rounding."""

    backend: str = "auto"
    threads: int | None = None
    halo: str = "auto"
    split: SplitRequest = None

    def __post_init__(self) -> None:
        for key, words in (("backend", ("auto", *BACKENDS)), ("halo", HALO_MODES)):
            try:
                object.__setattr__(self, key, one_of(*words)(getattr(self, key)))
            except InputError as error:
                raise InputError(error.message, key) from None
        object.__setattr__(self, "split", parse_split(self.split))
        if self.threads is not None and not 1 <= self.threads <= MAX_THREADS:
            raise InputError(f"should be from 1 to {MAX_THREADS}; got {self.threads}", "threads")

    def world(self, comm: Any = None) -> World:
        """Start MPI, after selecting a GPU if one may be used, and return the ranks of `comm` (by default all)."""
        if self.backend in ("auto", "cuda"):
            device.claim_before_mpi()
        return world_of(comm)

    def patch_for(self, world: World, grid: Grid, solver: Solver, has_mean_field: bool = False) -> Patch:
        """Split the grid among the ranks, and return this rank's patch."""
        return patch_of_rank(
            grid, choose_split(grid, world.size, self.split, solver.laplacian, has_mean_field), world.rank
        )

    def backend_for(self, world: World, domain: Domain, programs: Callable[[], list[Program]] | None = None) -> Backend:
        """Return the requested back end, or for `auto` the fastest that works. All ranks must call it.

        `programs` lists what the cpu back end would have to compile.
        """
        why = ""
        if self.backend == "cuda":
            return CudaBackend(world, domain, device.claim(world), self.halo)
        if self.backend == "auto":
            try:
                backend = CudaBackend(world, domain, device.claim_if_all_can(world), self.halo)
                backend.description = f"every rank has a GPU: {backend.description}"
                return backend
            except InputError as error:
                why = f"; not cuda, because {error}"
                if not isinstance(error, device.NoGpu) and world.is_root:
                    log.warning(f"the GPU is not used: {error}")
        return self.host_backend(world, domain, why, programs)

    def device_backend(self, world: World, domain: Domain) -> Backend:
        """Return the cuda back end on the current GPU, where the caller's arrays already are."""
        return CudaBackend(world, domain, device.use_gpu(None), self.halo)

    def host_backend(
        self, world: World, domain: Domain, why: str = "", programs: Callable[[], list[Program]] | None = None
    ) -> Backend:
        """Return the cpu back end, or numpy if requested or if C cannot be built. All ranks must call it.

        `why` is appended to its description, to say why no GPU is used.
        """
        if self.backend == "numpy":
            return NumpyBackend(world, domain, "as asked")
        try:
            compiler = compiler_for(world)
            # With no compiler anywhere, the cache must hold what an earlier run of the case would have left.
            if programs and not world.maximum(compiler.is_here)[0]:
                load_everywhere(world, compiler, CpuBackend.sources(domain, programs(), only_certain=True))
        except InputError as error:
            if self.backend == "cpu":
                raise
            if world.is_root:
                log.warning(f"using the numpy back end, which is many times slower: {error}")
            return NumpyBackend(world, domain, f"there is no working C compiler{why}")
        cores = cores_per_rank(world)
        default = default_threads(world)  # it communicates, so it runs even where `threads` is given
        if self.threads and world.is_root:
            if self.threads > max(cores, 1):
                log.warning(f"{self.threads} threads on {cores:g} core(s) per rank will be slow")
            if self.threads > 1 and not compiler.has_threads:
                log.warning(f"{compiler.command[0]} has no OpenMP, so each rank runs one thread")
        return CpuBackend(world, domain, compiler, self.threads or default, why)
