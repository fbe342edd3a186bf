"""The interface of a back end: fields, halo exchange, kernels and memory estimates. The defaults suit the host."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ..case.case import Equation
from ..case.sources import Sources
from ..discretization import boxes
from ..discretization.boxes import Box
from ..discretization.stencils import Stencils
from ..formulas.local_terms import LocalTerms
from ..parallel import resources
from ..parallel.halo import Face, Halo, Scattered, Traffic
from ..parallel.world import World
from .arrays import Arrays
from .domain import Domain
from .evaluation import Evaluator, FormulaJob
from .kernels import Kernels, Launch
from .layout import Field, Layout, Runs, join_real_and_imaginary
from .multigrid import MultigridKernels
from .noise import NoiseJob, NoiseKernel
from .tabulation import Table, Tabulation, tabulated
from .vortices import VortexFinder

WORKING_BYTES_PER_POINT = 128  # eight complex temporaries, for each point of the pieces being worked on
WORKING_PIECES = 4


@dataclass(frozen=True)
class Program:
    """Everything that the kernels of one equation are generated from, with any exact solution to compare with."""

    equation: Equation
    potential: Sources
    exact: Sources | None = None
    is_search: bool = False  # for a ground state
    steps: Sequence[Domain] = ()  # the domain of each kind of time step that it takes
    formulas: Sequence[FormulaJob] = ()  # of its initial state and its output
    noise: Sequence[NoiseJob] = ()
    finds_vortices: bool = False
    has_transforms: bool = False  # whether its output takes complex Fourier transforms


@dataclass(frozen=True)
class Gpu:
    """The GPU that one rank uses."""

    index: int
    name: str
    bus_id: str  # under per-task binding every rank's GPU has index 0, so only this tells them apart


@dataclass(frozen=True)
class BackendInfo:
    """What a report needs to know of one rank's back end."""

    versions: dict[str, str]  # of the tools that build its kernels, by name: "compiler" or "cupy"
    gpu: Gpu | None = None
    gives_mpi_device_memory: bool = False


class Exchange(Protocol):
    """A halo exchange in two halves, so that the interior can be computed in between."""

    def start(self) -> None:
        """Begin to send and receive the halos, without waiting."""

    def finish(self) -> None:
        """Wait until kernels may read the halos."""


class Backend(ABC):
    """One rank's means of storing fields and running kernels. Its class methods plan a run without allocating."""

    name: ClassVar[str]
    on_device: ClassVar[bool] = False
    is_compiled: ClassVar[bool] = True
    arrays_class: ClassVar[type[Arrays]] = Arrays
    # On a smaller grid, NumPy evaluates a formula that is needed once in less time than its kernel takes to compile.
    min_compiled_points: ClassVar[float] = math.inf

    def __init__(self, world: World, domain: Domain, description: str = "") -> None:
        self.world = world
        self.domain = domain
        self.description = description  # for the log: its resources, and why it was chosen
        self.traffic = Traffic()
        self.threads = 1

    def describe(self) -> BackendInfo:
        """Return the hardware and tools that this rank uses, for a report."""
        return BackendInfo(versions={})

    # ---- What can be known without the machine ----

    @classmethod
    def layout_for(cls, domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool = True) -> Layout:
        """Return the memory layout of a field of this shape, with `parts` reals at each point."""
        return Layout.interleaved(shape, parts, domain.ghosts(shape, has_ghosts))

    @classmethod
    def tabulate(cls, domain: Domain, potential: Sources, terms: LocalTerms | None = None) -> Tabulation:
        """Return V, any mean field and the local terms' coefficients as the tables that the kernels read."""
        tabulation = tabulated(potential, terms, domain.solver.precision if cls.is_compiled else None)
        return tabulation.with_mean_field() if domain.has_mean_field else tabulation

    @classmethod
    def field_bytes(cls, domain: Domain, table: Table | None = None) -> int:
        """Return the bytes that psi takes on this rank or, given a table, that the table takes."""
        shape = domain.patch.shape
        layout = cls.layout_for(domain, table.shape(shape), 1) if table else cls.layout_for(domain, shape, domain.parts)
        return layout.size * domain.real.itemsize

    @classmethod
    def stepping_bytes(cls, domain: Domain, threads: int) -> int:
        """Return the resident bytes of the time stepper's work fields and of the back end's own work space."""
        return domain.work_fields * cls.field_bytes(domain)

    @classmethod
    def working_bytes(cls, domain: Domain) -> int:
        """Return a bound on the bytes needed beyond the fields: for temporary arrays, and for whole huge pages."""
        return WORKING_BYTES_PER_POINT * min(boxes.count_points([domain.box]), WORKING_PIECES * boxes.PIECE_POINTS)

    @classmethod
    def total_bytes(cls, domain: Domain, array_bytes: int) -> int:
        """Return the memory that a rank needs, where its fields are, for arrays of this size."""
        return array_bytes + cls.working_bytes(domain)

    @classmethod
    def pinned_bytes(cls, domain: Domain) -> int:
        """Return the most host memory that a rank pins, for copies to and from a GPU."""
        return 0

    @classmethod
    def sum_bytes(cls, job: FormulaJob, sums: int, terms: int) -> int:
        """Return the memory in which an Evaluator takes this many sums, each of up to this many terms."""
        return (job.levels + 1) * len(job.formula.parts) * sums * np.dtype(float).itemsize

    @classmethod
    def has_sparse_stages(cls, domain: Domain, threads: int) -> bool:
        """Return whether a step leaves most of each work field untouched, so that it takes little memory."""
        return False

    @classmethod
    def fused_points(cls, domain: Domain) -> int:
        """Return how many of the patch's points one thread takes through all stages of a step in one pass."""
        return 0

    @classmethod
    def precompile(cls, domain: Domain, programs: Sequence[Program], architecture: str = "") -> dict[str, Any]:
        """Compile what a run would, without running it, and return the entries that `check` adds to its report."""
        return {}

    @classmethod
    def values_moved(cls, domain: Domain, threads: int) -> tuple[int, int]:
        """Return how many values of psi's size, and of V's, a time step reads or writes in memory for each point."""
        return streamed_values(domain)

    @classmethod
    def layer_bytes(cls, domain: Domain, axis: int = 0) -> int:
        """Return the bytes that one layer of psi, normal to this axis, takes in a halo message."""
        layout = cls.layout_for(domain, domain.patch.shape, domain.parts)
        row = layout.span(tuple(indices[:1] for indices in domain.box))
        rows = math.prod(points for other, points in enumerate(layout.shape[:-1]) if other != axis)
        return rows * (row.stop - row.start) * domain.real.itemsize

    # ---- Fields ----

    def allocate(self, size: int, dtype: np.dtype | None = None) -> Any:
        """Return a flat array of `size` zeros, by default in the run's real type."""
        return np.zeros(size, dtype or self.domain.real)

    def field(self, shape: tuple[int, ...] | None = None, parts: int | None = None, has_ghosts: bool = True) -> Field:
        """Return a new field of zeros. By default it has psi's shape and `parts`, the reals at each point."""
        layout = self.layout_for(self.domain, shape or self.domain.patch.shape, parts or self.domain.parts, has_ghosts)
        return Field(self.allocate(layout.size), layout)

    def clear(self, field: Field) -> None:
        """Set a field to zero, ghost points included."""
        field.memory.fill(0)

    def copy(self, target: Field, source: Field) -> None:
        """Copy a field into another of the same layout, ghost points included."""
        with self.arrays:
            target.memory[...] = source.memory

    def copy_to_host(self, target: np.ndarray, source: Field) -> None:
        """Copy all of a field's memory into a host array of the same size."""
        target[...] = source.memory

    def advise_use(self, field: Field, is_whole: bool) -> None:  # noqa: B027
        """Hint that a work field will be used whole or, if not `is_whole`, only where a time step touches it."""

    def read(self, field: Field, box: Box) -> np.ndarray:
        """Return a host copy of a field's values in a box. Above 1-D the box must hold whole rows."""
        return field.layout.read(field.memory, box)

    def read_points(self, field: Field, indices: np.ndarray) -> np.ndarray:
        """Return a host copy of a field's values at `indices`, which are local and of shape (points, dim)."""
        return join_real_and_imaginary(field.memory[field.layout.offsets(indices)])

    def write(self, field: Field, box: Box, values: Any) -> None:
        """Store host values in a box of a field. Above 1-D the box must hold whole rows."""
        field.layout.write(field.memory, box, values)

    def export(self, field: Field, box: Box | None = None) -> Any:
        """Return whole rows of a field, by default all, as a NumPy or CuPy array. It may be a view of the field."""
        return self.read(field, box or self.domain.box)

    def writable_view(self, field: Field) -> Any:
        """Return a writable view of a table, or of one component of a field whose layout has a single lane."""
        layout, real = field.layout, self.domain.real
        dtype = real if layout.parts == 1 else self.domain.complex
        byte_strides = tuple(stride * real.itemsize for stride in layout.strides)
        return self._strided_view(
            field.memory[layout.origin + layout.component_offset :], layout.shape, dtype, byte_strides
        )

    def _strided_view(self, memory: Any, shape: tuple[int, ...], dtype: np.dtype, strides: tuple[int, ...]) -> Any:
        return np.ndarray(shape, dtype, memory, 0, strides)

    @functools.cached_property
    def arrays(self) -> Arrays:
        """The array operations and FFTs that work where the fields are stored."""
        return Arrays(self.traffic, self.threads)

    def assign(self, field: Field, values: Any) -> None:
        """Fill a field from an array of the patch's shape: a NumPy array, or on a GPU a CuPy array."""
        self.write(field, self.domain.box, values)

    def free_bytes(self) -> int:
        """Return the bytes of memory that are still available for fields."""
        return resources.available_memory()

    def require_memory(self, needed: int) -> None:
        """Raise InputError unless every rank's `needed` bytes fit in memory. All ranks must call it."""
        resources.require_memory(self.world, needed)

    # ---- Work ----

    @abstractmethod
    def kernels(self, domain: Domain, equation: Equation, potential: Tabulation) -> Kernels:
        """Return the kernels for an equation and its tabulated potential. All ranks must call it.

        `domain` is the back end's own, with any kind of time step or with none.
        """

    @abstractmethod
    def multigrid_kernels(self) -> MultigridKernels:
        """Return the kernels of the ground-state search's preconditioner. All ranks must call it."""

    @abstractmethod
    def evaluator(
        self, job: FormulaJob, coordinates: Sequence[np.ndarray], stencils: Sequence[Stencils] = ()
    ) -> Evaluator:
        """Return what does a formula's job, on a box with these coordinates. All ranks must call it."""

    @abstractmethod
    def noise_kernel(self, job: NoiseJob) -> NoiseKernel:
        """Return what adds this noise to a field. All ranks must call it."""

    @functools.cached_property
    def vortex_finder(self) -> VortexFinder:
        """What searches this rank's cells for vortices. All ranks must ask for it together."""
        return self._make_vortex_finder()

    @abstractmethod
    def _make_vortex_finder(self) -> VortexFinder:
        """Return a new finder of vortices."""

    def compile_together(self, step: Domain, equation: Equation, potential: Sources) -> None:  # noqa: B027
        """Compile a time step's kernels along with the others, if that saves time. All ranks must call it."""

    def layers(self, field: Field, box: Box, axis: int) -> Any:
        """Return a view of the layers in `box`, normal to an axis, for a halo exchange to send or to fill."""
        if not axis:
            return field.memory[field.layout.span(box)]
        # Layers normal to y are one contiguous run in each x plane.
        run = field.layout.span(boxes.with_axis(box, 0, box[0][:1]))
        return self.runs(field.memory, Runs(run.start, len(box[0]), run.stop - run.start, field.layout.strides[0]))

    def runs(self, memory: Any, runs: Runs) -> Any:
        """Return a view of equally spaced runs of a flat array, for a halo exchange to pack or to unpack."""
        offset = runs.start * memory.itemsize
        strides = runs.stride * memory.itemsize, memory.itemsize
        return Scattered(np.ndarray((runs.number, runs.length), memory.dtype, memory, offset, strides))

    def halo(self, faces: Sequence[Face]) -> Exchange:
        """Return a reusable exchange of these faces with the neighbouring ranks."""
        return Halo(self.world, faces, self.traffic)

    def wait_for_faces(self) -> None:  # noqa: B027
        """Wait for the kernels that were launched on the patch's faces."""

    def synchronize(self) -> None:  # noqa: B027
        """Wait for all launched work, other than the kernels on the patch's faces."""

    def copy_benchmark(self, points: int) -> Launch:
        """Return a function that copies `points` doubles, with which to measure the memory bandwidth."""
        from concurrent.futures import ThreadPoolExecutor

        sources, targets = (np.array_split(np.ones(points), self.threads) for _ in range(2))
        pool = ThreadPoolExecutor(self.threads)
        return lambda: list(pool.map(np.copyto, targets, sources))


def streamed_values(domain: Domain) -> tuple[int, int]:
    """Return the values of psi's size, and of V's, that a step moves per point if its stages are not fused."""
    # RK4: psi in and Y2 out; then Y, psi and the next Y, twice; then Y4, Y3, Y2 and psi in, and psi out.
    stages, values = (2, 2 + 2) if domain.is_leapfrog else (4, 2 + 3 + 3 + 5)
    if d_arrays := domain.scheme.d_arrays(domain.grid.dim):
        values += stages * (1 + 2 * d_arrays)  # Y is read once more, and each array of D is written and read
    return values, stages
