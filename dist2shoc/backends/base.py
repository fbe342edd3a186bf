"""What a back end provides: arrays of planes, halo exchange, and kernels on ranges of planes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from ..model.case import Equation, Solver
from ..model.formula import Node
from ..model.grid import Grid
from ..model.schemes import SCHEMES, Scheme
from ..parallel.halo import Face, Halo, Traffic
from ..parallel.resources import require_memory
from ..parallel.slab import Slab
from ..parallel.world import World

Array = Any  # (planes, points per plane), on host or device
Launch = Callable[[], object]  # a kernel with its arguments bound

GHOSTS = 2  # planes at each end of a field
SUMS = (
    *("norm", "kinetic", "potential", "quartic", "sextic", "angular"),
    *("residual", "residual_psi", "velocity_residual", "velocity_psi"),
    *("x", "y", "z", "xx", "yy", "zz", "max_density"),
)


@dataclass(frozen=True)
class Domain:
    """One rank's part of the discrete problem."""

    grid: Grid
    slab: Slab
    solver: Solver

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.solver.scheme]

    @property
    def real(self) -> np.dtype:
        return np.dtype(np.float32 if self.solver.precision == "single" else np.float64)

    @property
    def complex(self) -> np.dtype:
        return np.result_type(self.real, np.complex64)

    def coordinates(self, axis: int) -> np.ndarray:
        return self.grid.coordinates(axis, None if axis else self.slab.planes)


@dataclass(frozen=True)
class Layout:
    """Where a slab's points lie in memory. Rows and planes may be padded."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in points

    @classmethod
    def padded(cls, shape: tuple[int, ...], pad: Callable[[int], int] = int) -> "Layout":
        strides = [1]
        for points in reversed(shape[1:]):
            strides.insert(0, pad(points * strides[0]))
        return cls(shape, tuple(strides))

    @property
    def plane(self) -> int:
        return self.strides[0]

    @property
    def field_planes(self) -> int:
        return self.shape[0] + 2 * GHOSTS

    def view(self, planes: np.ndarray) -> np.ndarray:
        """A host array of planes, shaped like the grid and without its padding."""
        strides = [stride * planes.itemsize for stride in self.strides]
        return np.ndarray((len(planes), *self.shape[1:]), planes.dtype, planes, 0, strides)


@dataclass(frozen=True)
class Operands:
    """What the stencil reads."""

    psi: Array
    d: Array | None
    v: Array | None


@dataclass(frozen=True)
class Update:
    """out = start + weight psi_t; given Y2 and Y3, the combination that ends an RK4 step."""

    start: Array
    out: Array
    weight: float
    second: Array | None = None
    third: Array | None = None


@dataclass(frozen=True)
class Part:
    """Some planes of the slab. Faces are those that wait for a halo."""

    ranges: Sequence[range]
    faces: bool = False


class Exchange(Protocol):
    def start(self) -> None: ...
    def finish(self) -> None: ...


class Kernels(ABC):
    """The operations of one equation. Those that return launches only prepare them."""

    @abstractmethod
    def stage(self, operands: Operands, update: Update, part: Part) -> list[Launch]: ...

    @abstractmethod
    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        """Stores D, for the schemes that keep it."""

    @abstractmethod
    def face_differences(self, psi: Array, faces: Array) -> list[Launch]:
        """D along x on the slab's first and last plane, where they have a neighbour."""

    @abstractmethod
    def measure(self, operands: Operands, residual: Array | None, velocity: Array | None, shift: float) -> np.ndarray:
        """Rows of partial SUMS, not yet times the cell's volume. Stores (H - shift) psi in `residual`."""

    @abstractmethod
    def combine(self, out: Array, own: float, f: Array, of_f: float, g: Array, of_g: float) -> None:
        """out = own out + of_f f + of_g g"""

    def wavefront(self, psi: Array, potentials: Sequence[Array | None], updates: Sequence[Update]) -> Launch:
        """All four stages on the slab's core, where the back end's `uses_wavefront` says so."""
        raise NotImplementedError

    def potential_filler(self, varying: Sequence[Node], steady: Array) -> Callable[[Array, float], None] | None:
        """A kernel that stores steady + the terms at a time; None if the host must evaluate them."""
        return None


class Backend(ABC):
    """Plane indices are local to the slab: -1 is the first ghost below it."""

    name: ClassVar[str]
    on_device: ClassVar[bool] = False

    def __init__(self, world: World, domain: Domain, description: str = "") -> None:
        self.world = world
        self.domain = domain
        self.description = description
        self.layout = self.layout_for(domain)
        self.traffic = Traffic()
        self.threads = 1

    @classmethod
    def layout_for(cls, domain: Domain) -> Layout:
        return Layout.padded(domain.slab.shape)

    @classmethod
    def uses_wavefront(cls, domain: Domain) -> bool:
        return False

    @classmethod
    def work_bytes(cls, domain: Domain, threads: int) -> int:
        """Memory for its own use, beside the fields."""
        return 0

    @abstractmethod
    def kernels(self, equation: Equation, potential: np.dtype | None) -> Kernels:
        """Collective. `potential` is the type of V's values; None if V is 0."""

    def zeros(self, planes: int, dtype: np.dtype) -> Array:
        return np.zeros((planes, self.layout.plane), dtype)

    def field(self, dtype: np.dtype | None = None) -> Array:
        return self.zeros(self.layout.field_planes, self.domain.complex if dtype is None else dtype)

    def sparse_field(self) -> Array:
        """One of which only the planes near the ends will be touched."""
        return self.field()

    def release(self, field: Array, planes: range) -> None:  # noqa: B027
        """Says that these planes will not be used again, so that their memory may be returned."""

    def read(self, field: Array, planes: range) -> np.ndarray:
        """Values on the host, to be used before the field next changes."""
        return self.layout.view(field[planes.start + GHOSTS : planes.stop + GHOSTS])

    def write(self, field: Array, planes: range, values: Any) -> None:
        self.read(field, planes)[...] = values

    def view(self, field: Array) -> Any:
        """The slab's points, in place, as this back end's own kind of array."""
        return self.read(field, self.domain.slab.local)

    def assign(self, field: Array, values: Any) -> None:
        """Fills a field from the caller's array of that kind."""
        self.view(field)[...] = values

    def halo(self, faces: Sequence[Face]) -> Exchange:
        return Halo(self.world, faces, self.traffic)

    def join_faces(self) -> None:  # noqa: B027
        """Waits for the kernels on the faces."""

    def synchronize(self) -> None:  # noqa: B027
        """Waits for all other work."""

    def require_memory(self, needed: int) -> None:
        """Collective. Refuses a run whose arrays do not fit."""

        require_memory(self.world, needed)

    def copier(self, points: int) -> Launch:
        """A plain copy of so many doubles, whose speed is the yardstick for the kernels."""
        from concurrent.futures import ThreadPoolExecutor

        sources, targets = (np.array_split(np.ones(points), self.threads) for _ in range(2))
        pool = ThreadPoolExecutor(self.threads)
        return lambda: list(pool.map(np.copyto, targets, sources))


def round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
