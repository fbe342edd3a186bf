"""Warns, once, when density reaches a dirichlet wall that began empty."""

import math
from collections.abc import Iterator, Sequence

from ...case.grid import AXES
from ...physics.integrals import own_energy
from ...physics.model import System
from .components import Watched

# The density of a wave at the wall, as a share of the peak: the most of one that began empty, and the least that is
# worth a warning.
EMPTY, REACHED = 1e-3, 5e-4


class EmptyWalls:
    """Those that are empty for all of the given waves."""

    def __init__(self, system: System, waves: Sequence[Watched] = ()) -> None:
        self._system = system
        most: dict[tuple[int, int], float] = {}  # by axis and side
        for wall, share, _ in self._shares(waves):
            most[wall] = max(most.get(wall, 0), share)
        self._limits = {wall: max(REACHED, 100 * share) for wall, share in most.items() if share < EMPTY}

    def shortest_visit(self, waves: Sequence[Watched]) -> float:
        """The time in which a wave could bounce off one unseen."""
        fastest = max((abs(wave.sums["kinetic"]) / wave.norm for wave in waves), default=0)
        return 2 / fastest if self._limits and fastest > 0 else math.inf

    def _shares(self, waves: Sequence[Watched]) -> Iterator[tuple[tuple[int, int], float, Watched]]:
        """A wave of density n and wave number k has a density of 4 n (k h)^2 beside the wall that reflects it."""
        grid = self._system.grid
        for wave in waves:
            frequency = own_energy(wave.sums) / wave.sums["norm"] if wave.sums["norm"] else 0.0
            for axis, (kind, h, size) in enumerate(zip(grid.boundary, grid.spacing, grid.shape, strict=True)):
                for side in (0, 1) if kind == "dirichlet" and wave.a[axis] else ():
                    factor = min(4 * max(frequency / abs(wave.a[axis]) * h * h, size**-2), 1)
                    yield (axis, side), wave.sums[f"beside_{AXES[axis]}{side}"] / wave.peak / factor, wave

    def check(self, waves: Sequence[Watched]) -> None:
        system = self._system
        for (axis, side), share, wave in self._shares(waves):
            if share > self._limits.get((axis, side), math.inf):
                self._limits = {}
                whose = f"the density of {wave.name}" if system.equation.components else "density"
                system.warn(
                    f"by t = {system.time:.6g} {whose} has reached the dirichlet wall at {AXES[axis]} = "
                    f"{system.grid.bounds[axis][side]:g} ({min(share, 1):.1g} of the peak), which began empty and "
                    "reflects it. Unless that is meant, widen grid.bounds or add an absorbing edge to V."
                )
