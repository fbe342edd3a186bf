"""Sums of many arrays' worth of terms whose bits depend neither on their order nor on the cut of the grid.

Each term is split into a few parts, each a whole multiple of its level's quantum. The quanta are coarse enough that
adding the parts of one level never rounds (Demmel and Nguyen, "Fast reproducible floating-point summation", 2013).
Unlike exact_sums.py it takes only a few doubles for each sum, but it needs a bound on the terms.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .world import World

T = TypeVar("T")

SIGNIFICAND_BITS = 53
KEPT_BITS = 80  # below the largest term: a tail keeps 8 digits until it is 1e-16 of the peak
BOUND_STEP = 4  # bits; the bound moves by whole steps, so that the last one mostly serves again
MIN_EXPONENT, MAX_EXPONENT = -1022, 1022  # of a normal double, with room for a factor of 1.5


def levels_for(terms: int) -> int:
    """Return how many parts each term is split into, in sums of up to this many terms."""
    return 1 if terms == 1 else math.ceil(KEPT_BITS / _bits_per_level(terms))


def _bits_per_level(terms: int) -> int:
    return SIGNIFICAND_BITS - 1 - terms.bit_length()


def split(values: np.ndarray, splitters: Sequence[float]) -> np.ndarray:
    """Return the parts of each value, by level along a new first axis. Adding a splitter rounds to its quantum."""
    parts = []
    for splitter in splitters:
        parts.append((values + splitter) - splitter)
        values = values - parts[-1]
    return np.array(parts)


@np.errstate(invalid="ignore")
def joined(levels: Any) -> Any:
    """Return the totals, given the sums of each level along the first axis."""
    return sum(levels[-2::-1], levels[-1])


class Splitting:
    """Chooses the splitters for sums of up to `terms` terms, which are taken again and again."""

    def __init__(self, world: World, terms: int) -> None:
        self.levels = levels_for(terms)
        self._world = world
        self._terms = terms
        self._bound = 0  # no term exceeds 2 to this power

    @property
    def splitters(self) -> list[float]:
        """For each level, the number whose last bit is its quantum. One term alone needs no splitting."""
        if self._terms == 1:
            return [0.0]
        bits = _bits_per_level(self._terms)
        exponents = (self._bound - bits * (level + 1) + SIGNIFICAND_BITS - 1 for level in range(self.levels))
        return [math.ldexp(1.5, min(max(exponent, MIN_EXPONENT), MAX_EXPONENT)) for exponent in exponents]

    def run(self, add_up: Callable[[Sequence[float]], tuple[T, float]]) -> T:
        """Return the sums from `add_up(splitters)`, which also gives its largest finite term. All ranks must call it.

        It is called again if the last bound was not the right one, so the result does not depend on earlier calls.
        """
        sums, largest = add_up(self.splitters)
        if self._terms == 1:
            return sums
        bound = BOUND_STEP * math.ceil(math.frexp(self._world.maximum(largest)[0])[1] / BOUND_STEP)
        if bound == self._bound:
            return sums
        self._bound = bound
        del sums
        return add_up(self.splitters)[0]
