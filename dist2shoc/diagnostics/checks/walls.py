"""Checks that no density reaches a dirichlet wall that began empty."""

import math
from collections.abc import Iterator, Sequence

from ...case.grid import AXES
from ...physics.integrals import Sums, energy_scale
from .check import Check
from .components import MonitoredComponent, monitored_components

# The density of a wave that meets a wall, as a share of the peak.
MAX_EMPTY = 1e-3  # the most at a wall that began empty
MIN_REACHED = 5e-4  # the least that is worth a warning
MIN_RISE = 100  # and it must be this many times what it began as
BOUNCE_PHASE = 2  # radians of the kinetic frequency, in which a wave could bounce off unseen

Wall = tuple[int, int]  # its axis, and its side: 0 below, 1 above


class WallCheck(Check):
    """Warns when a wave arrives at a wall that reflects it, and that no component touched at first."""

    def restart(self, sums: Sums) -> None:
        initial: dict[Wall, float] = {}
        for wall, share, _ in self._arriving_shares(monitored_components(self._model, sums)):
            initial[wall] = max(initial.get(wall, 0), share)
        self._limits = {
            wall: max(MIN_REACHED, MIN_RISE * share) for wall, share in initial.items() if share < MAX_EMPTY
        }
        self.is_active = bool(self._limits)

    def check(self, sums: Sums) -> str:
        model = self._model
        components = monitored_components(model, sums)
        fastest = max((abs(component.sums["kinetic"]) / component.norm for component in components), default=0)
        self.max_gap = BOUNCE_PHASE / fastest if fastest > 0 else math.inf
        for (axis, side), share, name in self._arriving_shares(components):
            if share > self._limits.get((axis, side), math.inf):
                subject = f"the density of {name}" if model.equation.components else "density"
                return (
                    f"by t = {model.time:.6g} {subject} has reached the dirichlet wall at {AXES[axis]} = "
                    f"{model.grid.bounds[axis][side]:g} ({min(share, 1):.1g} of the peak), which began empty and "
                    "reflects it. Unless that is meant, widen grid.bounds or add an absorbing edge to V."
                )
        return ""

    def _arriving_shares(self, components: Sequence[MonitoredComponent]) -> Iterator[tuple[Wall, float, str]]:
        """Yield (Dirichlet wall, incident density over peak density, component's name) for each wall and component."""
        grid = self._model.grid
        for component in components:
            sums = component.sums
            frequency = energy_scale(sums) / sums["norm"] if sums["norm"] else 0.0
            for axis, (kind, h, size) in enumerate(zip(grid.boundary, grid.spacing, grid.shape, strict=True)):
                if kind != "dirichlet" or not component.a[axis]:
                    continue
                # Beside the wall that reflects it, a wave of density n and wave number k has a density of 4 n (k h)^2.
                reflected = min(4 * max(frequency / abs(component.a[axis]) * h * h, size**-2), 1)
                for side in (0, 1):
                    beside = sums[f"beside_{AXES[axis]}{side}"]
                    yield (axis, side), beside / component.peak_density / reflected, component.name
