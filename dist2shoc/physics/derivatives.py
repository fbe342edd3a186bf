"""Makes the derivatives of psi available to a reduction. How depends on the scheme."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import Evaluator, FormulaJob, GridArray
from ..backends.kernels import Kernels, Launch, Operands
from ..backends.layout import Field
from ..backends.reductions import Reduction
from ..case.equation import Equation
from ..discretization.stencils import stencils_along
from ..formulas.pointwise import PointwiseFormula
from .compact import with_halos
from .workspace import Workspace


class Derivatives(ABC):
    """Does the communication that must come before a reduction differentiates psi. All ranks must call each method."""

    work_fields: ClassVar[int] = 0  # how many of the first work fields it may overwrite

    def __init__(self, workspace: Workspace, kernels: Kernels) -> None:
        self._workspace = workspace
        self._kernels = kernels

    @classmethod
    def memory_bytes(cls, backend_type: type[Backend], domain: Domain) -> int:
        """Return the memory that it needs beyond the workspace."""
        return 0

    @classmethod
    def own_jobs(cls, domain: Domain, equation: Equation) -> list[FormulaJob]:
        """Return the jobs whose kernels it may need for itself."""
        return []

    @abstractmethod
    def prepare(self, operands: Operands, reductions: Sequence[Reduction]) -> Operands:
        """Return operands from which these reductions can take the derivatives of `operands.psi`."""

    # ---- For the formulas of a run's output, whose arrays are the components of psi ----

    @classmethod
    def formula_job(cls, job: FormulaJob) -> FormulaJob:
        """Return the job that a kernel is made from, in place of this one."""
        return job

    @classmethod
    def formula_bytes(cls, backend_type: type[Backend], domain: Domain, formula: PointwiseFormula) -> int:
        """Return the memory that a formula's derivatives take while it is evaluated."""
        return 0

    @abstractmethod
    def evaluator(self, job: FormulaJob) -> Evaluator:
        """Return what does a formula's job on the patch."""

    @abstractmethod
    def formula_operands(self, formula: PointwiseFormula) -> Sequence[GridArray]:
        """Return the arrays that the evaluator of a formula reads, for the present state."""


class StencilDerivatives(Derivatives):
    """Exchanges the halos of all compact stages, so that a reduction can apply the stencil itself."""

    def __init__(self, workspace: Workspace, kernels: Kernels) -> None:
        super().__init__(workspace, kernels)
        self._exchanges: dict[Sequence[Field], list[Launch]] = {}  # by the tables of V that they read

    def prepare(self, operands: Operands, reductions: Sequence[Reduction]) -> Operands:
        if operands.tables not in self._exchanges:
            self._exchanges[operands.tables] = with_halos(
                self._workspace, self._kernels, operands, kernel=lambda _: [], where=[], with_first_derivatives=True
            )
        self._workspace.backend.synchronize()
        for launch in self._exchanges[operands.tables]:
            launch()
        return operands

    def evaluator(self, job: FormulaJob) -> Evaluator:
        domain = self._workspace.domain
        axes = zip(domain.patch.box, domain.grid.shape, domain.grid.boundary, domain.grid.spacing, strict=True)
        stencils = [stencils_along(*axis, domain.scheme.steps) for axis in axes if job.formula.has_derivatives]
        return self._workspace.backend.evaluator(job, domain.all_coordinates, stencils)

    def formula_operands(self, formula: PointwiseFormula) -> Sequence[GridArray]:
        workspace = self._workspace
        if any(operand.orders[axis] for operand in formula.operands for axis in workspace.domain.patch.cut_axes):
            workspace.refresh_ghosts(workspace.domain.scheme.steps)
        return list(map(workspace.psi.component, range(workspace.domain.components)))
