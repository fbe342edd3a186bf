"""What a back end provides: fields, halo exchange, and kernels on boxes."""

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
from ..formulas.local_terms import LocalTerms
from ..parallel import resources
from ..parallel.halo import Face, Halo, Scattered, Traffic
from ..parallel.world import World
from .arrays import Arrays
from .domain import Domain
from .kernels import Kernels, Launch
from .layout import Field, Layout, Runs, joined
from .tabulation import Table, Tabulation, tabulated


@dataclass(frozen=True)
class Program:
    """What decides the kernels of one equation: its terms, its potential, and any exact solution to compare with."""

    equation: Equation
    potential: Sources
    exact: Sources | None = None


class Exchange(Protocol):
    def start(self) -> None: ...
    def finish(self) -> None: ...


class Backend(ABC):
    name: ClassVar[str]
    on_device: ClassVar[bool] = False
    is_compiled: ClassVar[bool] = True
    arrays_kind: ClassVar[type[Arrays]] = Arrays

    def __init__(self, world: World, domain: Domain, description: str = "") -> None:
        self.world = world
        self.domain = domain
        self.description = description
        self.traffic = Traffic()
        self.threads = 1

    # ---- What can be known without the machine ----

    @classmethod
    def layout_for(cls, domain: Domain, shape: tuple[int, ...], parts: int, has_ghosts: bool = True) -> Layout:
        return Layout.interleaved(shape, parts, domain.ghosts(shape, has_ghosts))

    @classmethod
    def tabulate(cls, domain: Domain, potential: Sources, terms: LocalTerms | None = None) -> Tabulation:
        found = tabulated(potential, terms, domain.solver.precision if cls.is_compiled else None)
        return found.with_mean_field() if domain.has_mean_field else found

    @classmethod
    def field_bytes(cls, domain: Domain, table: Table | None = None) -> int:
        shape = domain.patch.shape
        layout = cls.layout_for(domain, table.shape(shape), 1) if table else cls.layout_for(domain, shape, domain.parts)
        return layout.size * domain.real.itemsize

    @classmethod
    def stepping_bytes(cls, domain: Domain, threads: int) -> int:
        """Resident memory of Y2, Y3 and Y4, and of the back end's own work space."""
        return domain.work_fields * cls.field_bytes(domain)

    @classmethod
    def working_bytes(cls, domain: Domain) -> int:
        """Beside the arrays, at most: for the pieces that are loaded, written or looked at, and for huge pages."""
        return 0 if cls.on_device else 128 * min(boxes.count_points([domain.box]), 4 * boxes.PIECE_POINTS)

    @classmethod
    def has_sparse_stages(cls, domain: Domain, threads: int) -> bool:
        """Whether a step leaves most of Y2, Y3 and Y4 untouched, so that it takes no memory."""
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
        """By count, the values of psi's size and of V's that a step moves through memory for each point."""
        return streamed_values(domain)

    @classmethod
    def layer_bytes(cls, domain: Domain, axis: int = 0) -> int:
        """Of one layer across an axis, in a message."""
        layout = cls.layout_for(domain, domain.patch.shape, domain.parts)
        row = layout.span(tuple(indices[:1] for indices in domain.box))
        rows = math.prod(points for other, points in enumerate(layout.shape[:-1]) if other != axis)
        return rows * (row.stop - row.start) * domain.real.itemsize

    # ---- Fields ----

    def allocate(self, size: int) -> Any:
        """So many reals, all 0."""
        return np.zeros(size, self.domain.real)

    def field(self, shape: tuple[int, ...] | None = None, parts: int | None = None, has_ghosts: bool = True) -> Field:
        layout = self.layout_for(self.domain, shape or self.domain.patch.shape, parts or self.domain.parts, has_ghosts)
        return Field(self.allocate(layout.size), layout)

    def clear(self, field: Field) -> None:
        field.memory.fill(0)

    def copy(self, target: Field, source: Field) -> None:
        with self.arrays:
            target.memory[...] = source.memory

    def advise_use(self, field: Field, is_whole: bool) -> None:  # noqa: B027
        """A hint: whether all of a stage's field will be touched, or only what a step touches."""

    def read(self, field: Field, box: Box) -> np.ndarray:
        """A copy, on the host."""
        return field.layout.read(field.memory, box)

    def read_points(self, field: Field, indices: np.ndarray) -> np.ndarray:
        return joined(field.memory[field.layout.offsets(indices)])

    def write(self, field: Field, box: Box, values: Any) -> None:
        field.layout.write(field.memory, box, values)

    def export(self, field: Field, box: Box | None = None) -> Any:
        """The patch, or whole rows of it, as this back end's own kind of array. Use it before the field changes."""
        return self.read(field, box or self.domain.box)

    def in_place(self, field: Field) -> Any:
        """A view of a table, or of one component where a pack is one point."""
        layout, real = field.layout, self.domain.real
        dtype, first = real if layout.parts == 1 else self.domain.complex, layout.origin + layout.component_offset
        return self._view(field.memory[first:], layout.shape, dtype, tuple(n * real.itemsize for n in layout.strides))

    def _view(self, memory: Any, shape: tuple[int, ...], dtype: np.dtype, strides: tuple[int, ...]) -> Any:
        return np.ndarray(shape, dtype, memory, 0, strides)

    @functools.cached_property
    def arrays(self) -> Arrays:
        return Arrays(self.traffic, self.threads)

    def assign(self, field: Field, values: Any) -> None:
        """Fills a field from the caller's array of that kind."""
        self.write(field, self.domain.box, values)

    def free_bytes(self) -> int:
        return resources.available_memory()

    def require_memory(self, needed: int) -> None:
        """Collective. Refuses a run whose arrays do not fit."""
        resources.require_memory(self.world, needed)

    # ---- Work ----

    @abstractmethod
    def kernels(self, equation: Equation, potential: Tabulation) -> Kernels:
        """Collective."""

    def layers(self, field: Field, box: Box, axis: int) -> Any:
        """Some layers across an axis, in place, for a halo. Across y they are a run of memory in each plane."""
        if not axis:
            return field.memory[field.layout.span(box)]
        run = field.layout.span(boxes.with_axis(box, 0, box[0][:1]))
        return self.runs(field.memory, Runs(run.start, len(box[0]), run.stop - run.start, field.layout.strides[0]))

    def runs(self, memory: Any, runs: Runs) -> Any:
        strides = runs.stride * memory.itemsize, memory.itemsize
        return Scattered(
            np.ndarray((runs.number, runs.length), memory.dtype, memory, runs.start * memory.itemsize, strides)
        )

    def halo(self, faces: Sequence[Face]) -> Exchange:
        return Halo(self.world, faces, self.traffic)

    def join_faces(self) -> None:  # noqa: B027
        """Waits for the kernels on the faces."""

    def synchronize(self) -> None:  # noqa: B027
        """Waits for all other work."""

    def copier(self, points: int) -> Launch:
        """A plain copy of so many doubles, whose speed is the yardstick for the kernels."""
        from concurrent.futures import ThreadPoolExecutor

        sources, targets = (np.array_split(np.ones(points), self.threads) for _ in range(2))
        pool = ThreadPoolExecutor(self.threads)
        return lambda: list(pool.map(np.copyto, targets, sources))


def streamed_values(domain: Domain) -> tuple[int, int]:
    """Backend.values_moved() when each stage streams its arrays once."""
    arrays = domain.scheme.d_arrays(domain.grid.dim)
    # psi in and Y2 out; then Y, psi and the next Y, twice; then Y4, Y3, Y2 and psi in, and psi out.
    return 2 + 3 + 3 + 5 + (4 * (1 + 2 * arrays) if arrays else 0), 4
