"""An equation on a workspace: its kernels, its potential, and the integrals and extremes that they give."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from ..backends.kernels import PEAKS, SUMS, Launch, Operands, Search
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Equation
from ..case.sources import Sources
from ..errors import InputError
from ..parallel import watchdog
from ..parallel.exact_sums import to_floats
from ..timestepping.stability import with_dipoles
from .compact import compact_stages, in_order
from .kinetic import Kinetic
from .mean_field import Dipoles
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
        backend, dipolar = space.backend, space.domain.dipolar
        with watchdog.paused():
            self.dipoles = (
                Dipoles(backend, self.kernels, dipolar, self.potential.through_step(0)[0][-1]) if dipolar else None
            )
        self.kinetic = Kinetic(backend, self.kernels) if space.domain.scheme.is_spectral else None
        self.tuning: str | None = None  # until the first stepper has chosen how to lay out its work
        self._exchanges: dict[int, list[Launch]] = {}

    def _operands(self, time: float) -> Operands:
        return Operands(self.space.psi, self.space.d, self.potential.at(time))

    def mean_field_of(self, psi: Field) -> list[Launch]:
        """What must come before any kernel that reads V with this psi."""
        return [functools.partial(self.dipoles.update, psi)] if self.dipoles else []

    def _with_derivatives(self, operands: Operands, search: Search | None) -> Operands:
        """Makes ready what the kernels need of other ranks to differentiate psi."""
        space, turn = self.space, self.potential.turn
        if self.kinetic:  # a search has the first two fields, and needs only the Laplacian
            self.kinetic.differentiate(space.psi, free := space.stages[::-1][: 1 if search else 3])
            return dataclasses.replace(operands, d=dict(enumerate(free)))
        if turn not in self._exchanges:
            stages = compact_stages(space, self.kernels, operands, lambda _: [], [], with_first_derivatives=True)
            self._exchanges[turn] = list(in_order(space, stages))
        space.backend.synchronize()
        for launch in self._exchanges[turn]:
            launch()
        return operands

    def measure(self, time: float, search: Search | None = None) -> Sums:
        """Over the whole grid; the same on every rank."""
        space = self.space
        if self.dipoles:
            self.dipoles.update(space.psi)
        operands = self._with_derivatives(self._operands(time), search)
        world, volume = space.backend.world, math.prod(space.domain.grid.spacing)
        each = []
        for component in range(space.domain.components):
            limbs, peaks = self.kernels.measure(operands, search, component)
            sums = [total * volume for total in to_floats(world.sum_integers(limbs))]
            each.append(dict(zip((*SUMS, *PEAKS), [*sums, *world.maximum(*np.fmax(peaks, 0))], strict=True)))
        found = Sums(each)
        found["max_density"] = max(found["max_density"], found["max_total"])
        if space.domain.dipolar:
            self._add_dipoles(found, *(limit * found["max_density"] for limit in space.domain.dipolar.limits))
        return found

    def _add_dipoles(self, sums: Sums, attraction: float, repulsion: float) -> None:
        """To how the local terms answer a ripple. Only attraction that outweighs their repulsion can focus."""
        contact = (
            -max(own.constant_s for own in self.equation.coefficients) * sums["max_density"]
            + sums["nonlinear_frequency"]
        )
        sums["attractive_frequency"] += max(attraction - max(contact, 0), 0)
        sums["upper_shift"] += 3 * repulsion
        sums["lower_shift"] += attraction
        sums["nonlinear_frequency"] += max(attraction, repulsion)

    def zero_inside_walls(self, time: float) -> None:
        """Empties the hard walls, if there are any."""
        if self.kernels.potential.has_walls:
            self.kernels.zero_inside_walls(self._operands(time))

    def extremes(self, times: Sequence[float], linear: bool = False) -> StabilityBounds:
        """Of the present state, or of none if `linear`, with V at each of these times. The first is now."""
        world = self.space.backend.world
        found: list[StabilityBounds] = []
        if self.dipoles:
            self.dipoles.clear() if linear else self.dipoles.update(self.space.psi)
        self.space.refresh_ghosts()
        for time in times:
            operands = self._operands(time)
            with world.fail_together():
                own = self.kernels.stability_bounds(operands, linear)
                if own.potential_depth == math.inf:
                    self.potential.refuse_faults(time)
                    raise InputError("overflows in this precision; rescale the units", self.potential.source[0].key)
            found.append(dataclasses.replace(own, wall_rate=0.0) if found else own)
        most = StabilityBounds(*world.maximum(*dataclasses.astuple(StabilityBounds.over(found))))
        return with_dipoles(most, self.space.domain.dipolar, self.space.domain.components)
