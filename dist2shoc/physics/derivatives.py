"""Makes the derivatives of psi available to a reduction. How depends on the scheme."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Kernels, Launch, Operands
from ..backends.layout import Field
from ..backends.reductions import Reduction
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

    @abstractmethod
    def prepare(self, operands: Operands, reductions: Sequence[Reduction]) -> Operands:
        """Return operands from which these reductions can take the derivatives of `operands.psi`."""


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
