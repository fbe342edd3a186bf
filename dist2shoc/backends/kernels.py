"""The operations that every back end provides on fields."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..case.case import Equation
from ..case.sources import Source
from ..discretization.boxes import Box
from .domain import Domain
from .layout import Field
from .reductions import Reduction
from .stability_bounds import StabilityBounds
from .tabulation import Tabulation

Launch = Callable[[], object]  # a kernel with its arguments bound


@dataclass(frozen=True)
class StoredDerivatives:
    """Derivatives of psi that were taken in Fourier space. A reduction reads them in place of a stencil."""

    laplacian: Field  # a Lap psi
    angular: Field | None = None  # L_z psi, for OBSERVABLES
    highest_modes: Field | None = None  # what of psi lies near the grid's scale, for RESOLUTION


@dataclass(frozen=True)
class Operands:
    """What the stencil reads."""

    psi: Field
    # By axis: the stored D, or else the steps on its faces.
    d: Mapping[int, Field] = dataclasses.field(default_factory=dict)
    tables: Sequence[Field] = ()  # of V
    derivatives: StoredDerivatives | None = None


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

    def fuse_interior(self, stages: Sequence[Stage]) -> tuple[list[Launch], list[list[Box]]]:
        """Work on all of a step's stages that needs no halo, and the boxes that it leaves to each."""
        return [], [[self.domain.box] for _ in stages]

    @abstractmethod
    def reduce(
        self, reduction: Reduction, operands: Operands, component: int, search: Search | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one component's sums and maxima over the patch, in the order in which `reduction` names them.

        The sums are exact limbs, of shape (sums, LIMBS), and not yet times the cell's volume. GROUND_STATE needs
        `search`. All ranks must call it, because a kernel may be compiled on first use.
        """

    @abstractmethod
    def stability_bounds(self, operands: Operands, linear: bool) -> StabilityBounds:
        """Over the patch. If `linear`, as if psi were 0."""

    @abstractmethod
    def vortex_cells(self, psi: Field, floor: float) -> np.ndarray:
        """Rows of local indices: the first corner of every cell that a vortex crosses, and of a few more."""

    @abstractmethod
    def distance_from(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        """Collective. A function of psi and the time: the summed squares of the real and imaginary errors."""

    @abstractmethod
    def linear_combination(self, out: Field, own: float, f: Field, of_f: float, g: Field, of_g: float) -> None:
        """out = own out + of_f f + of_g g"""

    @abstractmethod
    def multiply(self, out: Field, factor: Field) -> None: ...

    @abstractmethod
    def zero_inside_walls(self, operands: Operands) -> None:
        """Sets psi to minus zero within hard walls, which marks them for its neighbours, and nowhere else."""

    @abstractmethod
    def total_density(self, psi: Field, table: Field) -> None:
        """Of all components together."""

    @abstractmethod
    def local_step(self, operands: Operands, out: Field, dt: float) -> list[Launch]:
        """Return launches that store in `out` psi after the time `dt` under all terms but the kinetic one."""

    @abstractmethod
    def as_array(self, field: Field) -> tuple[Any, list[Launch], list[Launch]]:
        """Return a complex array for a Fourier transform, with launches that copy the field into it, and back."""

    def table_filler(self) -> Callable[[Sequence[Field], float], None] | None:
        """Collective. A kernel that fills those of V's tables that vary; None if the host must."""
        return None
