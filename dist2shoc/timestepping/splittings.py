"""The weights with which a splitting method alternates between the local terms and the kinetic term.

Order 2 is Strang's (SIAM J. Numer. Anal. 5, 506, 1968). Orders 4 and 6 are the Runge-Kutta-Nystrom splittings of
Blanes and Moan (J. Comput. Appl. Math. 142, 313, 2002), in which some substeps go backwards.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Splitting(NamedTuple):
    """The substeps of one step, as shares of dt: local, kinetic, local, and so on, with a local one at each end."""

    local: tuple[float, ...]
    kinetic: tuple[float, ...]
    # Up to which a wave that a step turns by this much has an error that falls with the order. From there on, the
    # substeps sample the force on that wave too coarsely.
    resolved_phase: float

    @property
    def times(self) -> list[float]:
        """The time of each local substep, as a share of dt. The clock moves with the kinetic ones."""
        return [0, *itertools.accumulate(self.kinetic[:-1]), 1]

    def resonance_strengths(self, count: int) -> np.ndarray:
        """Return the share of the nonlinearity that feeds a wave which a step turns by pi, 2 pi, up to `count` pi."""
        phases = 2 * np.pi * np.outer(np.arange(1, count + 1), self.times)
        return abs(np.exp(1j * phases) @ self.local)


def _symmetric(first: Sequence[float], count: int) -> tuple[float, ...]:
    """Return `count` weights that begin with `first`, read the same backwards, and add up to 1."""
    in_middle = count - 2 * len(first)
    return (*first, *[(1 - 2 * sum(first)) / in_middle] * in_middle, *reversed(first))


SPLITTINGS = {
    2: Splitting((0.5, 0.5), (1.0,), math.pi),
    4: Splitting(
        _symmetric([0.0829844064174052, 0.396309801498368, -0.0390563049223486], 7),
        _symmetric([0.245298957184271, 0.604872665711080], 6),
        2 * math.pi,
    ),
    6: Splitting(
        _symmetric(
            [0.0414649985182624, 0.198128671918067, -0.0400061921041533, 0.0752539843015807, -0.0115113874206879], 12
        ),
        _symmetric(
            [0.123229775946271, 0.290553797799558, -0.127049212625417, -0.246331761062075, 0.357208872795928], 11
        ),
        3 * math.pi,
    ),
}
