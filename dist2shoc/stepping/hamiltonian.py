"""An equation on a workspace: its kernels, its potential, and the integrals and extremes that they give."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..backends.base import PEAKS, SUMS, Launch, Operands, Search
from ..errors import InputError
from ..model.case import Equation
from ..model.sources import Sources
from ..model.stability import Extremes
from ..parallel.exact_sums import rounded
from .compact import compact_stages, in_order
from .potential import Potential
from .workspace import Workspace


class Sums(dict[str, float]):
    """The SUMS, as integrals, and the PEAKS of some components together. `each` has them one by one."""

    def __init__(self, each: Sequence[dict[str, float]]) -> None:
        super().__init__({name: sum(own[name] for own in each) for name in SUMS})
        self |= {name: max((own[name] for own in each), default=0.0) for name in PEAKS}
        self.each = each

    def by_component(self, name: str) -> np.ndarray:
        return np.array([own[name] for own in self.each])


class Hamiltonian:
    """Collective throughout."""

    def __init__(self, space: Workspace, equation: Equation, potential: Sources) -> None:
        self.space = space
        self.equation = equation
        self.kernels = space.backend.kernels(equation, space.backend.tabulate(space.domain, potential, equation.terms))
        self.potential = Potential(space, self.kernels, potential)
        self.tuning: str | None = None  # until the first stepper has chosen how to lay out its work
        self._exchanges: dict[int, list[Launch]] = {}

    def _operands(self, time: float) -> Operands:
        return Operands(self.space.psi, self.space.d, self.potential.at(time))

    def measure(self, time: float, search: Search | None = None) -> Sums:
        """Over the whole grid; the same on every rank."""
        space, operands, turn = self.space, self._operands(time), self.potential.turn
        if turn not in self._exchanges:
            stages = compact_stages(space, self.kernels, operands, lambda _: [], [], with_slopes=True)
            self._exchanges[turn] = list(in_order(space, stages))
        space.backend.synchronize()
        for launch in self._exchanges[turn]:
            launch()
        world, volume = space.backend.world, math.prod(space.domain.grid.spacing)
        each = []
        for component in range(space.domain.components):
            limbs, peaks = self.kernels.measure(operands, search, component)
            sums = [total * volume for total in rounded(world.total(limbs))]
            each.append(dict(zip((*SUMS, *PEAKS), [*sums, *world.largest(*np.fmax(peaks, 0))], strict=True)))
        found = Sums(each)
        found["max_density"] = max(found["max_density"], found["max_total"])
        return found

    def hold(self, time: float) -> None:
        """Empties the hard walls, if there are any."""
        if self.kernels.potential.has_walls:
            self.kernels.hold(self._operands(time))

    def extremes(self, times: Sequence[float], linear: bool = False) -> Extremes:
        """Of the present state, or of none if `linear`, with V at each of these times. The first is now."""
        world = self.space.backend.world
        found: list[Extremes] = []
        self.space.refresh_ghosts()
        for time in times:
            operands = self._operands(time)
            with world.together():
                own = self.kernels.survey(operands, linear)
                if own.n == math.inf:
                    self.potential.refuse_faults(time)
                    raise InputError("overflows in this precision; rescale the units", self.potential.source[0].key)
            found.append(dataclasses.replace(own, wall_rate=0.0) if found else own)
        return Extremes(*world.largest(*dataclasses.astuple(Extremes.over(found))))
