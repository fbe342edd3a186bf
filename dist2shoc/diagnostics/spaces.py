"""Real space and momentum space, as an output formula sees them: their axes, and the arrays that it reads."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import Evaluator, FormulaJob, GridArray
from ..case.grid import AXES
from ..case.wave_numbers import period_shape
from ..errors import InputError
from ..formulas.pointwise import PointwiseFormula
from ..physics.derivatives import Derivatives
from ..physics.fourier import Transform, TransformPlan, mode_bytes
from ..physics.model import Model
from ..physics.modes import COPY, FieldCopier


class Axis(NamedTuple):
    """Evenly spaced points, numbered in rising order, and those of them that this rank holds."""

    name: str
    size: int
    low: float
    spacing: float
    has_walls: bool  # so that an integral halves its end points, and an interpolation cannot wrap round
    own: np.ndarray  # the number of each of this rank's points, in the order of its arrays
    cut_by: int | None  # the axis of the split among whose ranks it is shared out, if any
    origin: int = 0  # the number of the point at `low`

    def coordinates(self, numbers: Any) -> Any:
        """Return the coordinates of the points with these numbers, which need not be whole."""
        return self.low + self.spacing * (numbers - self.origin)


class Space(ABC):
    """Where a formula is evaluated. Its class methods plan without allocating; all ranks must call the others."""

    is_smooth = True  # whether values between its points can be interpolated

    def __init__(self, model: Model) -> None:
        self._model = model

    @classmethod
    @abstractmethod
    def axes(cls, domain: Domain) -> list[Axis]:
        """Return its axes."""

    @classmethod
    @abstractmethod
    def jobs(cls, job: FormulaJob, derivatives: type[Derivatives]) -> list[FormulaJob]:
        """Return the jobs whose kernels a formula's job needs here, its own first."""

    @classmethod
    @abstractmethod
    def memory_bytes(
        cls, backend_type: type[Backend], domain: Domain, formula: PointwiseFormula, derivatives: type[Derivatives]
    ) -> int:
        """Return the memory that a formula's operands take while it is evaluated."""

    @abstractmethod
    def evaluator(self, job: FormulaJob) -> Evaluator:
        """Return what does a job on this rank's points."""

    @abstractmethod
    def operands(self, formula: PointwiseFormula) -> Sequence[GridArray]:
        """Return the arrays that the evaluator of a formula reads, for the present state."""


class RealSpace(Space):
    """The grid itself."""

    @classmethod
    def axes(cls, domain: Domain) -> list[Axis]:
        grid, patch = domain.grid, domain.patch
        return [
            Axis(
                AXES[axis],
                grid.shape[axis],
                grid.bounds[axis][0],
                grid.spacing[axis],
                has_walls=grid.boundary[axis] != "periodic",
                own=np.array(patch.box[axis]),
                cut_by=axis if axis in patch.cut_axes else None,
            )
            for axis in range(grid.dim)
        ]

    @classmethod
    def jobs(cls, job: FormulaJob, derivatives: type[Derivatives]) -> list[FormulaJob]:
        return [derivatives.formula_job(job)]

    @classmethod
    def memory_bytes(
        cls, backend_type: type[Backend], domain: Domain, formula: PointwiseFormula, derivatives: type[Derivatives]
    ) -> int:
        return derivatives.formula_bytes(backend_type, domain, formula)

    def evaluator(self, job: FormulaJob) -> Evaluator:
        return self._model.hamiltonian.derivatives.evaluator(job)

    def operands(self, formula: PointwiseFormula) -> Sequence[GridArray]:
        return self._model.hamiltonian.derivatives.formula_operands(formula)


class MomentumSpace(Space):
    """The grid's Fourier modes. A component there is the integral of psi exp(-i k x), over sqrt(2 pi) for each axis."""

    is_smooth = False  # its modes lie close only in a box that is far wider than the cloud

    @classmethod
    def axes(cls, domain: Domain) -> list[Axis]:
        grid, cut_axes = domain.grid, domain.patch.cut_axes
        if grid.dim == 1 and cut_axes:
            raise InputError("transforms whole rows, so in 1-D its limit is 1 rank", "output.fields")
        axes = []
        for axis, (size, modes) in enumerate(zip(period_shape(grid), TransformPlan(domain).modes, strict=True)):
            own = (np.array(modes, int) + size // 2) % size
            cut_by = axis - 1 if axis - 1 in cut_axes else None  # a transpose moves each cut to the next axis
            axes.append(
                Axis(f"k{AXES[axis]}", size, 0.0, 2 * math.pi / grid.lengths[axis], False, own, cut_by, size // 2)
            )
        return axes

    @classmethod
    def jobs(cls, job: FormulaJob, derivatives: type[Derivatives]) -> list[FormulaJob]:
        return [job, COPY]

    @classmethod
    def memory_bytes(
        cls, backend_type: type[Backend], domain: Domain, formula: PointwiseFormula, derivatives: type[Derivatives]
    ) -> int:
        return mode_bytes(domain, len(formula.operands))

    @functools.cached_property
    def _transform(self) -> Transform:
        return Transform(self._model.backend)

    @functools.cached_property
    def _copy_of(self) -> FieldCopier:
        return FieldCopier(self._model.backend, self._transform)

    @functools.cached_property
    def _wave_numbers(self) -> list[np.ndarray]:
        return [axis.coordinates(axis.own) for axis in self.axes(self._model.domain)]

    def evaluator(self, job: FormulaJob) -> Evaluator:
        return self._model.backend.evaluator(job, self._wave_numbers)

    def operands(self, formula: PointwiseFormula) -> Sequence[GridArray]:
        model, grid = self._model, self._model.grid
        transformed = [None] * model.domain.components
        for number in (operand.array for operand in formula.operands):
            with model.backend.arrays as xp:
                modes = self._transform.forward(self._copy_of(model.workspace.psi.component(number)))
                for k, h, (low, _) in zip(np.ix_(*self._wave_numbers), grid.spacing, grid.bounds, strict=True):
                    modes *= xp.asarray(
                        (h / math.sqrt(2 * math.pi) * np.exp(-1j * k * low)).astype(model.domain.complex)
                    )
            transformed[number] = modes
        return transformed
