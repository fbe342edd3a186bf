"""The operations that every back end provides on fields, and the arguments that they take."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..case.case import Equation
from ..case.sources import Source
from ..discretization.boxes import Box
from .domain import Domain
from .launch import Launch
from .layout import Field
from .reductions import Reduction
from .search import PotentialRange, Search
from .stability_bounds import StabilityBounds
from .tabulation import Tabulation


@dataclass(frozen=True)
class StoredDerivatives:
    """Derivatives of psi that were taken in Fourier space. A reduction reads them in place of a stencil."""

    laplacian: Field  # a Lap psi
    angular: Field | None = None  # L_z psi, for OBSERVABLES
    highest_modes: Field | None = None  # the part of psi near the grid's scale, for RESOLUTION


@dataclass(frozen=True)
class Operands:
    """The fields that the right-hand side is computed from."""

    psi: Field
    # By axis: the second differences D, for the schemes that store them; or the compact steps on that axis's faces.
    d: Mapping[int, Field] = dataclasses.field(default_factory=dict)
    tables: Sequence[Field] = ()  # the values of the potential's tables, at the time that is wanted
    derivatives: StoredDerivatives | None = None


class Kick(NamedTuple):
    """What a leapfrog stage does: the kinetic term changes one part of psi, and then the local terms act."""

    is_imaginary: bool = False  # which part it changes
    closing_weight: float = 0.0  # the length of an earlier kick of the real part, which is made first and rounded apart
    local_dt: float = 0.0  # the time for which the local terms then act; with a mean field it must be 0


@dataclass(frozen=True)
class Stage:
    """One Runge-Kutta stage: out = start + weight psi_t, where psi_t is computed from `operands`.

    Given Y2 and Y3 too, with Y4 as the operand, it ends an RK4 step by also adding (Y2 + 2 Y3 + Y4 - 4 start) / 3.
    With a `kick` it is a leapfrog stage of the time `weight`, and `start` gives only the values on dirichlet walls.
    Only a kick with no local terms may have its operand as `out`.
    """

    operands: Operands
    start: Field
    out: Field
    weight: float
    y2: Field | None = None
    y3: Field | None = None
    kick: Kick | None = None

    @property
    def is_last(self) -> bool:
        """Whether it ends an RK4 step or a leapfrog step. Each has a kernel of its own for that."""
        return self.kick.is_imaginary if self.kick else self.y2 is not None


@dataclass(frozen=True)
class Region:
    """Some boxes of the patch. `faces` marks those that wait for a halo, which a GPU runs on a stream of their own."""

    boxes: Sequence[Box]
    faces: bool = False


class Kernels(ABC):
    """The operations of one equation on one rank's patch.

    If its domain names step kernels, it has the operations of that time step; if it names none, it has all the others.
    Both kinds can take the compact steps that a halo exchange sends. Methods that return launches only prepare them.
    A bare field must be a single component, unless a method says otherwise.
    """

    def __init__(self, domain: Domain, equation: Equation, potential: Tabulation) -> None:
        self.domain = domain
        self.equation = equation
        self.potential = potential

    @abstractmethod
    def stage(self, stage: Stage, region: Region) -> list[Launch]:
        """Return launches that compute one Runge-Kutta stage on a region of the patch."""

    @abstractmethod
    def differences(self, operands: Operands, region: Region) -> list[Launch]:
        """Return launches that store the second differences D in `operands.d`, for the schemes that keep them."""

    @abstractmethod
    def face_step(self, operands: Operands, axis: int, step: int, region: Region) -> list[Launch]:
        """Return launches that take one compact step on the patch's faces along an axis, for the ranks beyond them."""

    def tune(self, stages: Sequence[Stage]) -> str:
        """Choose the fastest tile or block shape for a step's stages, and describe it; or return "" if there is none.

        No result depends on the choice. All ranks must call it.
        """
        return ""

    def fuse_interior(self, stages: Sequence[Stage]) -> tuple[list[Launch], list[list[Box]]]:
        """Run all of a step's stages on the interior in one pass (temporal blocking), if the back end can.

        Return those launches, and the boxes that each stage must still cover.
        """
        return [], [[self.domain.box] for _ in stages]

    @abstractmethod
    def reduce(
        self, reduction: Reduction, operands: Operands, component: int, search: Search | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one component's sums and maxima over the patch, in the order in which `reduction` names them.

        The sums are exact limbs, of shape (sums, LIMBS), and not yet times the cell's volume. GROUND_STATE and
        PRECONDITIONED need `search`. All ranks must call it, because a kernel may be compiled on first use.
        """

    @abstractmethod
    def to_preconditioner(self, operands: Operands, component: int, search: Search) -> None:
        """Store one component's residual and diagonal in the preconditioner's arrays. All ranks must call it.

        Where V is huge it clears the residual by changing psi, which holds too little energy for a line search to see.
        """

    @abstractmethod
    def zero_in_huge_potential(self, operands: Operands, limits: PotentialRange) -> None:
        """Set psi to 0 wherever V is huge. All ranks must call it."""

    @abstractmethod
    def stability_bounds(self, operands: Operands, linear: bool) -> StabilityBounds:
        """Return the extreme values over the patch that limit the time step. If `linear`, take psi as 0."""

    @abstractmethod
    def squared_error_function(self, exact: Source) -> Callable[[Field, float], np.ndarray]:
        """Return a function of psi and the time that sums the squared errors against `exact`, over the patch.

        The function returns two sums: for the real and for the imaginary part. All ranks must call this method.
        """

    @abstractmethod
    def linear_combination(
        self, out: Field, out_weight: float, f: Field, f_weight: float, g: Field, g_weight: float
    ) -> None:
        """Set out = out_weight out + f_weight f + g_weight g at once. All ranks must call it."""

    @abstractmethod
    def multiply(self, out: Field, factor: Field) -> None:
        """Multiply `out` by `factor`, point by point. All ranks must call it."""

    @abstractmethod
    def zero_inside_walls(self, operands: Operands) -> None:
        """Set psi to minus zero within hard walls, and nowhere else. That value marks the walls for the stencil."""

    @abstractmethod
    def total_density(self, psi: Field, table: Field) -> None:
        """Store in `table` the density of all components of psi together."""

    @abstractmethod
    def local_step(self, operands: Operands, out: Field, dt: float, repeats: int, region: Region) -> list[Launch]:
        """Return launches that store in `out` psi after `repeats` times `dt` under all terms but the kinetic one."""

    @abstractmethod
    def as_array(self, field: Field) -> tuple[Any, list[Launch], list[Launch]]:
        """Return a complex array for a Fourier transform, with launches that copy the field into it, and back."""

    def table_filler(self) -> Callable[[Sequence[Field], float], None] | None:
        """Return a function that fills the time-dependent tables of V for a given time, or None if the host must.

        All ranks must call it.
        """
        return None
