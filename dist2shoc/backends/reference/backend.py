"""The numpy back end's fields: plain arrays, with V stored at every point."""

from collections.abc import Sequence

import numpy as np

from ...case.case import Equation
from ...discretization import boxes
from ...discretization.stencils import Stencils
from ..base import Backend
from ..domain import Domain
from ..evaluation import Evaluator, FormulaJob
from ..kernels import Kernels
from ..multigrid import MultigridKernels
from ..noise import NoiseJob, NoiseKernel
from ..tabulation import Tabulation
from ..vortices import VortexFinder
from .evaluation import NumpyEvaluator
from .kernels import NumpyKernels
from .multigrid import NumpyMultigrid
from .noise import NumpyNoise
from .vortices import NumpyVortexFinder

TEMPORARY_BYTES = 800  # for each point and component of a piece: the equations hold some fifty complex arrays
WALL_BYTES = 8  # for each point of the patch: every piece remembers its walls


class NumpyBackend(Backend):
    """Evaluates the equations in NumPy. It is slow, but needs no compiler."""

    name = "numpy"
    is_compiled = False

    @classmethod
    def working_bytes(cls, domain: Domain) -> int:
        points = boxes.count_points([domain.box])
        temporaries = TEMPORARY_BYTES * domain.components * min(points, boxes.PIECE_POINTS)
        return super().working_bytes(domain) + temporaries + WALL_BYTES * points

    def kernels(self, domain: Domain, equation: Equation, potential: Tabulation) -> Kernels:
        return NumpyKernels(domain, equation, potential)

    def evaluator(
        self, job: FormulaJob, coordinates: Sequence[np.ndarray], stencils: Sequence[Stencils] = ()
    ) -> Evaluator:
        return NumpyEvaluator(job, coordinates, stencils)

    def noise_kernel(self, job: NoiseJob) -> NoiseKernel:
        return NumpyNoise(self.domain, job)

    def _make_vortex_finder(self) -> VortexFinder:
        return NumpyVortexFinder(self.domain)

    def multigrid_kernels(self) -> MultigridKernels:
        return NumpyMultigrid()
