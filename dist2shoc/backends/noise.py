"""The interface of the kernel that adds white noise to psi.

The generator is Threefry4x32, with one round more than the 12 that pass BigCrush (Salmon, Moraes, Dror and Shaw,
"Parallel random numbers: as easy as 1, 2, 3", 2011). Its counter is a point's place in the whole grid and a step's
number, so a draw depends on nothing else but the key. One call gives two complex Gaussians: for the second half of the
step before that number, and for the first half of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..formulas.pointwise import PointwiseFormula
from .domain import Domain
from .layout import Field

Key = Sequence[int]  # of the generator: four words of 32 bits


@dataclass(frozen=True)
class NoiseJob:
    """All that a noise kernel is generated from."""

    variances: PointwiseFormula  # one part for each component; its arrays are the components
    has_hard_walls: bool


class Increment(NamedTuple):
    """What is added at once: for each half of a step, sqrt(scale variance) times a complex Gaussian of variance 1."""

    step: int
    scale: float
    # The times at which the variances are taken; NaN leaves that half out. Both read psi as it was before either.
    closing_time: float
    opening_time: float


class NoiseKernel(ABC):
    """Adds noise on one rank's patch. One rank may call each method."""

    def __init__(self, domain: Domain, job: NoiseJob) -> None:
        self.domain = domain
        self.job = job

    @abstractmethod
    def set_keys(self, keys: Sequence[Key]) -> None:
        """Give the generator a key for each component, and forget any fault."""

    @abstractmethod
    def add(self, psi: Field, increment: Increment) -> None:
        """Add noise to every component. The halves round one after the other, as they would in two calls."""

    @abstractmethod
    def has_fault(self) -> bool:
        """Return whether a variance has been negative or NaN. No noise was added there."""


def wall_weights(domain: Domain) -> list[np.ndarray]:
    """Return the factor on the variance at the patch's points, for each axis.

    A dirichlet wall is held fixed. A point on a neumann wall has half a cell, and so twice the variance.
    """
    weights = []
    for indices, size, kind in zip(domain.patch.box, domain.grid.shape, domain.grid.boundary, strict=True):
        on_wall = {"dirichlet": 0.0, "neumann": 2.0}.get(kind, 1.0)
        weights.append(np.where(np.isin(indices, (0, size - 1)), on_wall, 1.0))
    return weights
