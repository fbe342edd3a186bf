"""What a back end provides: fields, halo exchange, and kernels on boxes."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ..model import boxes
from ..model.boxes import Box
from ..model.case import Case, Dipolar, Equation, Solver
from ..model.grid import Grid
from ..model.local_terms import ENERGIES, RESPONSE, LocalTerms
from ..model.schemes import Scheme
from ..model.sources import Source, Sources
from ..model.stability import Extremes
from ..model.tabulation import Table, Tabulation, tabulated
from ..parallel import resources
from ..parallel.halo import Face, Halo, Scattered, Traffic
from ..parallel.patch import Patch
from ..parallel.world import World
from .arrays import Arrays
from .layout import Field, Layout, Runs, joined

Launch = Callable[[], object]  # a kernel with its arguments bound

SUMS = (
    *("norm", "kinetic", "potential", "cubic", "quintic", "angular", "spin_orbit", "x", "y", "z", "xx", "yy", "zz"),
    *(*ENERGIES, "dipolar"),
    *("residual", "gradient", "gradient_psi", "velocity_gradient", "velocity_psi"),  # in a search
    *("ripple_x", "ripple_y", "ripple_z"),  # outside one: of D psi times the last step's -(-D)^steps psi
)
PEAKS = (
    *("max_density", "max_total"),  # the second, like the other local terms' totals, is the first component's only
    *RESPONSE[:4],
    *("roughness_x", "roughness_y", "roughness_z"),  # of |D^steps psi|^2
    *(f"beside_{axis}{side}" for axis in "xyz" for side in (0, 1)),  # of the density beside a dirichlet wall
)


@dataclass(frozen=True)
class Domain:
    """One rank's part of the discrete problem."""

    grid: Grid
    patch: Patch
    solver: Solver
    components: int = 1
    dipolar: Dipolar | None = None

    @classmethod
    def of(cls, case: Case, patch: Patch) -> "Domain":
        return cls(case.grid, patch, case.solver, len(case.equation.names), case.dipolar)

    @property
    def parts(self) -> int:
        """Reals in the state at one point."""
        return 2 * self.components

    @property
    def point_bytes(self) -> int:
        return self.parts * self.real.itemsize

    @property
    def scheme(self) -> Scheme:
        return self.solver.stencil

    @property
    def real(self) -> np.dtype:
        return np.dtype(np.float32 if self.solver.precision == "single" else np.float64)

    @property
    def complex(self) -> np.dtype:
        return np.result_type(self.real, np.complex64)

    @property
    def box(self) -> Box:
        return boxes.whole(self.patch.shape)

    @property
    def halos(self) -> tuple[tuple[bool, bool], ...]:
        """For each axis, whether another rank lies below and above."""
        return tuple((below is not None, above is not None) for below, above in self.patch.neighbours)

    @property
    def cells(self) -> Box:
        """The first corners of the cells that are this rank's."""
        ends = zip(self.grid.boundary, self.halos, strict=True)
        return boxes.shrunk(self.box, 1, [(False, kind != "periodic" and not above) for kind, (_, above) in ends])

    @property
    def stepped_axes(self) -> list[int]:
        """Those on whose faces compact steps are stored."""
        return self.patch.cut_axes if self.scheme.exchanges > 1 and not self.scheme.stores_d else []

    def ghosts(self, shape: tuple[int, ...], has_ghosts: bool = True) -> tuple[int, int]:
        """The ghost planes and rows of a field of this shape."""
        depth = self.scheme.ghosts * has_ghosts
        return depth, depth if len(shape) == 3 and 1 in self.patch.cut_axes else 0

    def face_layers(self, side: int, step: int) -> range:
        """Among an axis's faces: the values that are sent on one side (step 0), or that came after some step."""
        values = self.scheme.face_values()
        first = (side * self.scheme.steps + step) * values
        return range(first, first + values)

    def coordinates(self, axis: int) -> np.ndarray:
        return self.grid.coordinates(axis, self.patch.box[axis])


@dataclass(frozen=True)
class Operands:
    """What the stencil reads."""

    psi: Field
    # By axis: the stored D, or else the steps on its faces. For split-step, what Kinetic.differentiate() stores.
    d: Mapping[int, Field] = dataclasses.field(default_factory=dict)
    tables: Sequence[Field] = ()  # of V


@dataclass(frozen=True)
class Stage:
    """out = start + weight psi_t; given Y2 and Y3, the combination that ends an RK4 step."""

    operands: Operands
    start: Field
    out: Field
    weight: float
    second: Field | None = None
    third: Field | None = None


@dataclass(frozen=True)
class Part:
    """Some of the patch. Faces are the points that wait for a halo."""

    boxes: Sequence[Box]
    faces: bool = False


@dataclass(frozen=True)
class Search:
    """A ground-state search's fields. Measuring stores the gradient in `residual`.

    That is (H - shift) psi, scaled down wherever V - base is above `reach`, by their ratio.
    """

    residual: Field
    velocity: Field
    shifts: Sequence[float]  # by component
    base: float
    reach: float


class Exchange(Protocol):
    def start(self) -> None: ...
    def finish(self) -> None: ...


class Kernels(ABC):
    """The operations of one equation. Those that return launches only prepare them.

    Those that are given a bare field take one component of it.
    """

    def __init__(self, domain: Domain, equation: Equation, potential: Tabulation) -> None:
        self.domain = domain
        self.equation = equation
        self.potential = potential

    @abstractmethod
    def stage(self, stage: Stage, part: Part) -> list[Launch]: ...

    @abstractmethod
    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        """Stores D, for the schemes that keep it."""

    @abstractmethod
    def face_step(self, operands: Operands, axis: int, step: int, part: Part) -> list[Launch]:
        """One compact step along an axis, on the patch's first and last layer, for the ranks beyond them."""

    def tune(self, stages: Sequence[Stage]) -> str:
        """Chooses how to lay out a step's work, and says how, if there is a choice. No result depends on it."""
        return ""

    def head_start(self, stages: Sequence[Stage]) -> tuple[list[Launch], list[list[Box]]]:
        """Work on all of a step's stages that needs no halo, and the boxes that it leaves to each."""
        return [], [[self.domain.box] for _ in stages]

    @abstractmethod
    def measure(self, operands: Operands, search: Search | None, component: int) -> tuple[np.ndarray, np.ndarray]:
        """The limbs of the patch's SUMS, not yet times the cell's volume; and its PEAKS."""

    @abstractmethod
    def survey(self, operands: Operands, linear: bool) -> Extremes:
        """Over the patch. If `linear`, as if psi were 0."""

    @abstractmethod
    def vortex_cells(self, psi: Field, floor: float) -> np.ndarray:
        """Rows of local indices: the first corner of every cell that a vortex crosses, and of a few more."""

    @abstractmethod
    def distance_from(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        """Collective. A function of psi and the time: the summed squares of the real and imaginary errors."""

    @abstractmethod
    def combine(self, out: Field, own: float, f: Field, of_f: float, g: Field, of_g: float) -> None:
        """out = own out + of_f f + of_g g"""

    @abstractmethod
    def multiply(self, out: Field, factor: Field) -> None: ...

    @abstractmethod
    def hold(self, operands: Operands) -> None:
        """Sets psi to minus zero within hard walls, which marks them for its neighbours, and nowhere else."""

    @abstractmethod
    def density(self, psi: Field, table: Field) -> None:
        """Of all components together."""

    @abstractmethod
    def local_step(self, operands: Operands, out: Field, dt: float) -> list[Launch]:
        """For split-step: psi after this time under all but the kinetic term."""

    @abstractmethod
    def as_array(self, field: Field) -> tuple[Any, list[Launch], list[Launch]]:
        """For split-step: a complex array that stands for the field, with the launches that fill it and put it back."""

    def table_filler(self) -> Callable[[Sequence[Field], float], None] | None:
        """Collective. A kernel that fills those of V's tables that vary; None if the host must."""
        return None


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
        return found.with_mean_field() if domain.dipolar else found

    @classmethod
    def field_bytes(cls, domain: Domain, table: Table | None = None) -> int:
        shape = domain.patch.shape
        layout = cls.layout_for(domain, table.shape(shape), 1) if table else cls.layout_for(domain, shape, domain.parts)
        return layout.size * domain.real.itemsize

    @classmethod
    def stepping_bytes(cls, domain: Domain, threads: int) -> int:
        """Resident memory of Y2, Y3 and Y4, and of the back end's own work space."""
        return 3 * cls.field_bytes(domain)

    @classmethod
    def working_bytes(cls, domain: Domain) -> int:
        """Beside the arrays, at most: for the pieces that are loaded, written or looked at, and for huge pages."""
        return 0 if cls.on_device else 128 * min(boxes.points([domain.box]), 4 * boxes.PIECE_POINTS)

    @classmethod
    def has_sparse_stages(cls, domain: Domain, threads: int) -> bool:
        """Whether a step leaves most of Y2, Y3 and Y4 untouched, so that it takes no memory."""
        return False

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

    def expect_use(self, field: Field, is_whole: bool) -> None:  # noqa: B027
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
