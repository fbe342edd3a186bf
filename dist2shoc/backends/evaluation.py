"""The interface of a kernel that evaluates a formula at each point, and stores the values or adds them up."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..discretization.stencils import Stencils
from ..formulas.pointwise import PointwiseFormula

GridArray = Any  # one component of a Field, or an array of the back end; in the run's precision


@dataclass(frozen=True)
class FormulaJob:
    """A formula with what is done to its values, which is all that its kernel is generated from.

    It is evaluated in double precision. The `action` is the name of the Evaluator's method that will be used.
    """

    formula: PointwiseFormula
    action: str  # "store", "sum" or "histogram"
    levels: int = 1  # into which each term of a sum is split: see parallel/reproducible_sums.py


class Groups(NamedTuple):
    """The points along one axis that go into each sum, as arrays of shape (sums, most points in one)."""

    indices: np.ndarray  # or -1, to fill a row up
    weights: np.ndarray


class Stored(NamedTuple):
    """What a formula's values were like, before they were rounded to the run's precision."""

    largest: float  # of those that are finite, in size
    has_plus_infinity: bool  # in the first part
    has_other_faults: bool  # whether any other is not finite


# Takes the operands' arrays, the time and the splitters. Returns sums on the host, and the largest finite term.
Summation = Callable[[Sequence[GridArray], float, Sequence[float]], tuple[np.ndarray, float]]


class Evaluator(ABC):
    """Does a job on this rank's box of points or of modes, which may be empty. One rank may call each method.

    The box has these `coordinates` along its axes. A formula with derivatives also needs `stencils` along each.
    """

    def __init__(self, job: FormulaJob, coordinates: Sequence[np.ndarray], stencils: Sequence[Stencils] = ()) -> None:
        self.job = job
        self.shape = tuple(map(len, coordinates))

    @abstractmethod
    def store(self, operands: Sequence[GridArray], targets: Sequence[GridArray], time: float = 0.0) -> Stored:
        """Store the formula's parts in order: one in a real target, two in a complex one. It may be an operand too."""

    @abstractmethod
    def sum(self, groups: Sequence[Groups]) -> Summation:
        """Return a function that takes the weighted sum over each combination of one group from each axis.

        Its sums have the shape (levels, parts, groups along x, ...).
        """

    @abstractmethod
    def histogram(self, bins: int) -> Summation:
        """Return a function that adds the formula's first part to the bin that its second part numbers.

        Its sums have the shape (levels, bins).
        """
