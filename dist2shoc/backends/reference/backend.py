"""Plain NumPy arrays, with V stored at every point."""

from ...case.case import Equation
from ...discretization import boxes
from ..base import Backend
from ..domain import Domain
from ..kernels import Kernels
from ..tabulation import Tabulation
from .kernels import NumpyKernels


class NumpyBackend(Backend):
    name = "numpy"
    is_compiled = False

    @classmethod
    def working_bytes(cls, domain: Domain) -> int:
        """The equations hold some fifty temporaries of a piece, and each piece remembers its walls."""
        points = boxes.count_points([domain.box])
        return super().working_bytes(domain) + 800 * domain.components * min(points, boxes.PIECE_POINTS) + 8 * points

    def kernels(self, equation: Equation, potential: Tabulation) -> Kernels:
        return NumpyKernels(self.domain, equation, potential)
