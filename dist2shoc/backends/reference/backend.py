"""Plain NumPy arrays, with V stored at every point."""

from ...model.case import Equation
from ...model.sources import Source
from ...model.tabulation import Tabulation, stored
from ..base import Backend, Domain, Kernels
from .kernels import NumpyKernels


class NumpyBackend(Backend):
    name = "numpy"

    @classmethod
    def tabulate(cls, domain: Domain, potential: Source) -> Tabulation:
        return stored(potential)

    def kernels(self, equation: Equation, potential: Tabulation) -> Kernels:
        return NumpyKernels(self.domain, equation, potential)
