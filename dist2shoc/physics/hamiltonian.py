"""One equation on a workspace: its potential, its mean fields, its integrals and its stability bounds."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..backends.kernels import Launch, Operands
from ..backends.layout import Field
from ..backends.reductions import OBSERVABLES, Reduction
from ..backends.search import Search
from ..backends.stability_bounds import StabilityBounds
from ..case.equation import Equation
from ..case.mean_field import MeanField
from ..case.sources import Sources
from ..errors import InputError
from ..parallel import watchdog
from ..parallel.exact_sums import to_floats
from .convolution import Convolver, frequency_shifts, with_mean_fields
from .derivatives import Derivatives
from .integrals import Sums
from .potential import Potential, Tables
from .workspace import Workspace


class Hamiltonian:
    """Evaluates the potential, integrals and stability bounds of one equation. All ranks must call each method."""

    def __init__(
        self,
        workspace: Workspace,
        equation: Equation,
        potential: Sources,
        mean_fields: Sequence[MeanField],
        derivatives_type: type[Derivatives],
    ) -> None:
        backend = workspace.backend
        self.workspace = workspace
        self.equation = equation
        self.mean_fields = mean_fields
        tabulation = backend.tabulate(workspace.domain, potential, equation.terms)
        self.kernels = backend.kernels(workspace.domain.without_step, equation, tabulation)
        self.has_varying_phi = any(mean_field.time_factor for mean_field in mean_fields)
        self.potential = Potential(workspace, self.kernels, potential, self.has_varying_phi)
        self._convolver = None
        if mean_fields:
            with watchdog.extended_limit():
                phi = self.potential.levels(0)[0][-1]
                self._convolver = Convolver(workspace, self.kernels, mean_fields, phi)
        self.derivatives = derivatives_type(workspace, self.kernels)

    def operands(self, psi: Field, tables: Tables) -> Operands:
        """Return what a kernel reads to apply H to this field, with V from these tables."""
        return Operands(psi, self.workspace.d, tables)

    def mean_field_launches(self, psi: Field, tables: Tables) -> list[Launch]:
        """Return the launches that bring the mean fields in V up to date with this field, at the tables' time."""
        convolver = self._convolver
        return [lambda: convolver.update(psi, tables.time)] if convolver else []

    def steady_phi(self, mean_field: MeanField) -> Field:
        """Return the table of Phi, set to one mean field of the present state without its time factor."""
        assert self._convolver
        self._convolver.update(self.workspace.psi, None, only=mean_field.table)
        return self.potential.levels(0)[0][-1]

    def zero_inside_walls(self, time: float) -> None:
        """Set psi to zero wherever V is infinite at this time."""
        if self.kernels.potential.has_walls:
            self.kernels.zero_inside_walls(self.operands_at(time))

    def measure(
        self, time: float, reductions: Sequence[Reduction] = (OBSERVABLES,), search: Search | None = None
    ) -> Sums:
        """Return the totals of these reductions over the whole grid, the same on every rank."""
        psi = self.workspace.psi
        if self._convolver:
            self._convolver.update(psi, time)
        operands = self.derivatives.prepare(self.operands_at(time), reductions)
        sums = self.reduce(operands, reductions, search)
        sums["max_density"] = max(sums["max_density"], sums["max_total"])
        if not self._convolver:
            return sums
        self._add_mean_field_response(sums, time)
        if len(self.mean_fields) == 1:
            sums.mean_fields[self.mean_fields[0].table] = sums["mean_field"]
        elif OBSERVABLES in reductions:
            for mean_field in self.mean_fields:
                self._convolver.update(psi, time, only=mean_field.table)
                sums.mean_fields[mean_field.table] = self.reduce(operands, [OBSERVABLES])["mean_field"]
        return sums

    def stability_bounds(self, times: Sequence[float], linear: bool = False) -> StabilityBounds:
        """Return the stability bounds of the present state, with V at each of these times. The first is now.

        If `linear`, they are those of the equation with psi = 0.
        """
        workspace = self.workspace
        if self._convolver and linear:
            self._convolver.clear()
        elif self._convolver and not self.has_varying_phi:
            self._convolver.update(workspace.psi, times[0])
        workspace.refresh_ghosts()
        now, *later = (self._local_bounds(time, linear) for time in times)
        # The rate beside an msd wall divides by psi, so it says nothing of a later time.
        local = StabilityBounds.combine([now, *(dataclasses.replace(bounds, wall_rate=0.0) for bounds in later)])
        bounds = StabilityBounds(*workspace.backend.world.maximum(*local.values()))
        return with_mean_fields(bounds, self.mean_fields, workspace.domain.grid, self.equation, times)

    def operands_at(self, time: float) -> Operands:
        """Return the operands for psi, with V at this time."""
        return self.operands(self.workspace.psi, self.potential.at(time))

    def _local_bounds(self, time: float, linear: bool) -> StabilityBounds:
        """Return the stability bounds of this rank's patch at one time, and refuse a V that is not finite."""
        operands = self.operands_at(time)
        if self._convolver and self.has_varying_phi and not linear:
            self._convolver.update(self.workspace.psi, time)
        with self.workspace.backend.world.fail_together():
            bounds = self.kernels.stability_bounds(operands, linear)
            if bounds.potential_depth == math.inf:
                self.potential.require_finite(time)
                raise InputError("overflows in this precision; rescale the units", self.potential.source[0].key)
        return bounds

    def reduce(self, operands: Operands, reductions: Sequence[Reduction], search: Search | None = None) -> Sums:
        """Run the reductions on each component, and combine their totals across ranks."""
        world, domain = self.workspace.backend.world, self.workspace.domain
        cell_volume = math.prod(domain.grid.spacing)
        names = [name for reduction in reductions for name in reduction.sums]
        names += [name for reduction in reductions for name in reduction.maxima]
        components = []
        for component in range(domain.components):
            totals = [self.kernels.reduce(reduction, operands, component, search) for reduction in reductions]
            limbs, maxima = map(np.concatenate, zip(*totals, strict=True))
            integrals = [total * cell_volume for total in to_floats(world.sum_integers(limbs))]
            components.append(dict(zip(names, [*integrals, *world.maximum(*np.fmax(maxima, 0))], strict=True)))
        return Sums(components)

    def _add_mean_field_response(self, sums: Sums, time: float) -> None:
        """Add the mean fields to the frequency shifts that the local terms give a small perturbation."""
        peak = sums["max_density"]
        attraction, repulsion = frequency_shifts(
            self.mean_fields, self.workspace.domain.grid, self.equation, peak, [time]
        )
        strongest_s = max(component.constant_s for component in self.equation.coefficients)
        contact_repulsion = -strongest_s * peak + sums["nonlinear_frequency"]
        # Only an attraction that outweighs the contact repulsion can focus.
        sums["attractive_frequency"] += max(attraction - max(contact_repulsion, 0), 0)
        sums["upper_shift"] += 3 * repulsion  # as for a cubic term: once from Phi, twice from its change
        sums["lower_shift"] += attraction
        sums["nonlinear_frequency"] += max(attraction, repulsion)
