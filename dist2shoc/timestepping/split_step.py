"""The split-step Fourier method, with Strang's splitting (SIAM J. Numer. Anal. 5, 506, 1968).

A step is half a step of the local terms, a whole one of the kinetic term, and the other half. Neighbouring halves are
not merged, so that a step depends on nothing but the state before it.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Launch
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case, Time
from ..case.frequencies import power_law_frequency, stiffness
from ..case.sources import Sources
from ..errors import InputError
from ..physics.fourier_derivatives import FourierDerivatives
from ..physics.model import Model
from ..physics.potential import Tables
from .runge_kutta import potential_advice
from .splittings import SPLITTINGS
from .step_builder import StepBuilder
from .stepper import OpenStep, TimeStepper, Traffic
from .traffic import mean_field_traffic, total_traffic, transform_traffic

MAX_LOCAL_PHASE = 5  # in a step: each half is then within the 2.8 radians for which the local RK4 is stable
HARMLESS_GROWTH = 2  # in the logarithm of a resonant wave's amplitude, over the whole run


class SplitStep(TimeStepper):
    """Solves the kinetic term exactly in Fourier space, and the local terms point by point."""

    name = "split-step"
    kernels = ("local_step",)
    derivatives = FourierDerivatives

    def __init__(self, case: Case, order: int = 2) -> None:
        super().__init__(case)
        self.order = order
        self._splitting = SPLITTINGS[order]
        if order > 2:  # one table of V(t) is filled anew for each substep, since one for each would take much memory
            self.stage_times = (0,)

    @classmethod
    def validate(cls, case: Case) -> None:
        if case.solver.integrator == "leapfrog":
            raise InputError("leapfrog needs a stencil, and split-step is a time stepper itself", "solver.integrator")
        if set(case.grid.boundary) != {"periodic"}:
            raise InputError('split-step takes Fourier series, so it needs "periodic" on every axis', "grid.boundary")
        for key, value in case.settings():
            if key in ("equation.rotation", "ground_state.rotation", "equation.spin_orbit") and value:
                raise InputError("is neither local nor a multiple of k^2, so split-step cannot take it; use 2shoc", key)

    @classmethod
    def validate_potential(cls, potential: Sources) -> None:
        if potential.has_walls:
            message = "has a hard wall, round which split-step's Fourier series would ring; use 2shoc"
            raise InputError(message, potential[0].key)

    def launches(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> list[Launch]:
        first, middle, last = self._parts(builder, psi, dt, tables)
        return [*first, *middle, *([] if self._merges_halves(builder) else last)]

    def open_step(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> OpenStep | None:
        if not self._merges_halves(builder):
            return None
        _, middle, last = self._parts(builder, psi, dt, tables)
        merged = builder.local_step(psi, tables[0], self._splitting.local[0] * dt, repeats=2)
        return OpenStep([*merged, *middle], closing=last)

    def _merges_halves(self, builder: StepBuilder) -> bool:
        """Return whether nothing has to be updated between one step's last local substep and the next one's first."""
        return not (builder.hamiltonian.potential.is_time_dependent or builder.hamiltonian.mean_fields)

    def _parts(
        self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]
    ) -> tuple[list[Launch], list[Launch], list[Launch]]:
        """Return the launches of a step's first local substep, of all substeps between, and of its last local one."""
        derivatives = cast(FourierDerivatives, builder.hamiltonian.derivatives)
        kinetic = {share: derivatives.propagator(psi, share * dt) for share in set(self._splitting.kinetic)}
        first, *inner, last = self._local_substeps(builder, psi, dt, tables)
        middle = []
        for share, local in zip(self._splitting.kinetic, [*inner, []], strict=True):
            middle += [*kinetic[share], *local]
        return first, middle, last

    def _local_substeps(
        self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]
    ) -> list[list[Launch]]:
        """Return the launches of each local substep, with those that bring V and the mean fields up to date for it."""
        is_time_dependent = builder.hamiltonian.potential.is_time_dependent
        if self.order == 2 and is_time_dependent:
            # Strang's own times, the step's ends, would make the error of V(t) as large as that of the splitting.
            start, middle, end = tables
            halves = [[(start, 1 / 6), (middle, 1 / 3)], [(middle, 1 / 3), (end, 1 / 6)]]  # Simpson's rule
            return [
                builder.mean_fields_for(psi, half[0][0], dt / 2)
                + [launch for level, share in half for launch in builder.local_step(psi, level, share * dt)]
                for half in halves
            ]
        level = tables[0]
        launches = {
            share: builder.mean_fields_for(psi, level, share * dt) + builder.local_step(psi, level, share * dt)
            for share in set(self._splitting.local)
        }
        substeps = zip(self._splitting.times, self._splitting.local, strict=True)
        return [builder.potential_at(time) + launches[share] for time, share in substeps]

    def max_stable_dt(self, bounds: StabilityBounds) -> float:
        # V, s and quintic are solved exactly, but any other local terms make the half steps RK4's.
        local = max(bounds.potential_depth, bounds.potential_height, bounds.loss) if self.equation.terms else 0
        return min(self._resonant_dt(bounds), MAX_LOCAL_PHASE / local if local > 0 else math.inf)

    def _nonlinear_frequency(self, bounds: StabilityBounds) -> float:
        """Return a bound on the nonlinear frequency: that of s and quintic at peak density, plus the local terms'."""
        return power_law_frequency(self.equation, bounds.peak_density) + bounds.nonlinear_frequency

    def _resonant_dt(self, bounds: StabilityBounds) -> float:
        """Return the shortest step that turns some wave by pi, which lets the nonlinearity feed that wave."""
        fastest = math.pi**2 * stiffness(self.grid, self.equation) + 2 * self._nonlinear_frequency(bounds)
        return math.pi / fastest if fastest else math.inf

    def stability_advice(self, bounds: StabilityBounds) -> str:
        return potential_advice(self, bounds) if self.equation.terms else ""

    def refuse_unstable(self, dt: float, time: Time, bounds: StabilityBounds) -> None:
        """Accept any step: a short run may bear a resonant one, and a long run gets a warning."""

    def instability_warning(self, dt: float, time: Time, bounds: StabilityBounds) -> str:
        limit = self._resonant_dt(bounds)
        if dt <= limit or self._nonlinear_frequency(bounds) * time.duration <= HARMLESS_GROWTH:
            return ""
        return (
            f"time.dt = {dt:.6g} is above split-step's stability bound, {limit:.6g}: it turns some waves by "
            "pi, and in a long run the nonlinearity makes them grow. Leave dt out, or watch the energy."
        )

    def rounding_warning(self, model: Model, time: Time, nonlinear_frequency: float) -> str:
        # A transform rounds alike in every step, so the norm drifts, and with it the nonlinear frequency.
        drift = float(np.finfo(model.domain.real).eps) * model.interval.nearest_step(time.end)
        error = drift * (1 + nonlinear_frequency * time.duration / 4)
        if error <= time.tolerance:
            return ""
        cure = 'Use 2shoc, or use precision = "double".' if model.domain.solver.precision == "single" else "Use 2shoc."
        return (
            f"split-step's rounding may add up to a relative error in psi of {min(error, 1):.1g}, which more steps "
            f"make worse. {cure}"
        )

    def traffic(self, backend_type: type[Backend], domain: Domain, potential: Sources) -> Traffic:
        waves = sum(any(component.a_along(1)) for component in self.equation.coefficients)
        updates = 2 if self.equation.conserves_density(potential.is_complex) else 4
        return total_traffic([transform_traffic(domain)] * waves + [mean_field_traffic(domain)] * updates)
