"""The split-step Fourier method, of order 2, 4 or 6 in time.

A step alternates between the local terms, solved point by point, and the kinetic term, solved in Fourier space. Where
one step's last local substep and the next one's first share a pass, they still round one after the other. So a step
that is closed for an output changes no bit.
"""

import math
from collections.abc import Sequence
from typing import Self, cast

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
from ..physics.dispersion import fourier_derivatives_for
from ..physics.fourier_derivatives import FourierDerivatives
from ..physics.model import Model
from ..physics.potential import Tables
from .error_estimate import ErrorModel, PowerLawError
from .look_ahead import LookAhead
from .noise_bias import Frequencies, noise_bias
from .prepared_step import OpenStep, StepLaunches
from .present_state import PresentState
from .runge_kutta import potential_advice
from .splittings import SPLITTINGS
from .step_builder import StepBuilder
from .stepper import TimeStepper, Traffic
from .traffic import mean_field_traffic, total_traffic, transform_traffic

MAX_LOCAL_PHASE = 5  # in a step: each substep is then within the 2.8 radians for which the local RK4 is stable
MAX_BACKWARD_DAMPING = 4  # in a step, at the highest frequency; a substep that goes backwards amplifies by 0.35 of it
HARMLESS_GROWTH = 2  # in the logarithm of a resonant wave's amplitude
RESONANCES = 4  # the first few; at the last of them, every order's is strong
# Kinetic substeps that are checked at a time. Much of the error of a few is undone by the next. But a run answers no
# signal meanwhile, so a large grid takes fewer.
CHECKED_SUBSTEPS, LARGE_GRID_SUBSTEPS, LARGE_GRID_POINTS = 64, 24, 1 << 22
STRANG_ERROR_DIVISOR = 12  # of the leading term in Strang's error; the higher orders have larger ones
STRANG_TRIAL_STEPS = 8  # for a first estimate, where the higher orders take one step


class SplitStep(TimeStepper):
    """Solves the kinetic term exactly in Fourier space, and the local terms point by point.

    `is_exact` says that the two commute, so that a step of any length has no error but that of V(t)'s integral.
    """

    name = "split-step"
    kernels = ("local_step",)

    def __init__(self, case: Case, order: int = 2, is_exact: bool = False) -> None:
        super().__init__(case)
        self.derivatives = fourier_derivatives_for(case.equation)
        self.takes_long_steps = not case.has_noise_in_time  # a check of a noisy step would show only the noise
        self.order = order
        self._is_exact = is_exact
        self._splitting = SPLITTINGS[order]
        self._look_ahead = LookAhead(self, self._splitting.resolved_phase)
        self.cost = len(self._splitting.kinetic)
        substeps = CHECKED_SUBSTEPS if case.grid.points < LARGE_GRID_POINTS else LARGE_GRID_SUBSTEPS
        self.checked_steps = 2 * round(substeps / self.cost / 2)
        self.suits_given_step = order == 2 or case.solver.time_order is not None
        if order > 2:  # one table of V(t) is filled anew for each substep, since one for each would take much memory
            self.stage_times = (0,)

    @property
    def label(self) -> str:
        return f"{self.name} of order {self.order}"

    @classmethod
    def variants(cls, case: Case, potential: Sources) -> list[Self]:
        equation = case.equation
        keeps_density = equation.conserves_density(potential.is_complex)
        only_turns_phases = keeps_density and (not equation.terms or equation.terms.conserves_each_norm)
        if only_turns_phases and equation.dispersion is None:
            highest = 6  # its weights need such local terms, and a kinetic term that is quadratic in k
        else:
            highest = 2 if case.mean_fields and not keeps_density else 4  # Phi's predicted midpoint is of order 2
        is_exact = equation.is_linear and not case.mean_fields and all(source.is_uniform for source in potential)
        is_exact &= not equation.has_dispersion_matrix or len(potential.distinct) == 1
        wanted = case.solver.time_order
        orders = [order for order in reversed(SPLITTINGS) if order <= highest]
        if wanted or is_exact or case.has_noise_in_time:  # with noise, the means are of order 2 in any case
            orders = [min(wanted or 2, highest)]
        return [cls(case, order, is_exact) for order in orders]

    @classmethod
    def validate(cls, case: Case) -> None:
        if case.solver.integrator == "leapfrog":
            message = (
                "leapfrog needs a stencil, and split-step is a time stepper itself; leave this key out, or use 2shoc"
            )
            raise InputError(message, "solver.integrator")
        if set(case.grid.boundary) != {"periodic"}:
            raise InputError('split-step takes Fourier series, so it needs "periodic" on every axis', "grid.boundary")
        for key, value in case.settings():
            if key in ("equation.rotation", "ground_state.rotation", "equation.spin_orbit") and value:
                cure = "use 2shoc" if "rotation" in key else "use 2shoc, or write it as a matrix in equation.dispersion"
                raise InputError(f"is neither local nor a multiple of k^2, so split-step cannot take it; {cure}", key)

    @classmethod
    def validate_potential(cls, potential: Sources) -> None:
        if potential.has_walls:
            message = "has a hard wall, round which split-step's Fourier series would ring; use 2shoc"
            raise InputError(message, potential[0].key)

    def launches(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> StepLaunches:
        derivatives = cast(FourierDerivatives, builder.hamiltonian.derivatives)
        kinetic = {share: derivatives.propagator(psi, share * dt) for share in set(self._splitting.kinetic)}
        first, *inner, last = self._local_substeps(builder, psi, dt, tables)
        middle = []
        for share, local in zip(self._splitting.kinetic, [*inner, []], strict=True):
            middle += [*kinetic[share], *local]
        if builder.hamiltonian.potential.is_time_dependent or builder.hamiltonian.mean_fields:
            return [*first, *middle, *last]  # V must be brought up to date between two steps
        merged = builder.local_step(psi, tables[0], self._splitting.local[0] * dt, repeats=2)
        return OpenStep(first=[*first, *middle], following=[*merged, *middle], closing=last)

    def _local_substeps(
        self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]
    ) -> list[list[Launch]]:
        """Return the launches of each local substep, with those that bring V and the mean fields up to date for it."""

        def substep(level: Tables, share: float) -> list[Launch]:
            return builder.mean_fields_for(psi, level, share * dt) + builder.local_step(psi, level, share * dt)

        if self.order == 2 and builder.hamiltonian.potential.is_time_dependent:
            # Strang's own times, the step's ends, would make the error of V(t) as large as that of the splitting.
            start, middle, end = tables
            halves = [[(start, 1 / 6), (middle, 1 / 3)], [(middle, 1 / 3), (end, 1 / 6)]]  # Simpson's rule
            if builder.hamiltonian.has_varying_phi:
                return [[launch for level, share in half for launch in substep(level, share)] for half in halves]
            return [
                builder.mean_fields_for(psi, half[0][0], dt / 2)
                + [launch for level, share in half for launch in builder.local_step(psi, level, share * dt)]
                for half in halves
            ]
        launches = {share: substep(tables[0], share) for share in set(self._splitting.local)}
        substeps = zip(self._splitting.times, self._splitting.local, strict=True)
        return [builder.potential_at(time) + launches[share] for time, share in substeps]

    def advance(self, model: Model, count: int, may_stay_open: bool = False) -> None:
        count -= self._look_ahead.adopt(model, count)
        if count:
            super().advance(model, count, may_stay_open)

    # ---- Stability ----

    def max_stable_dt(self, bounds: StabilityBounds) -> float:
        return min(self._resonant_dt(bounds, self._highest_frequency), self._substep_limit(bounds))

    def step_limit(self, present: PresentState) -> float:
        """Return a step that keeps every wave that psi holds clear of resonance. Empty modes may resonate briefly."""
        if self._is_exact:
            return math.inf
        bounds, time = present.bounds, present.time
        if present.model.noise:  # which fills every mode
            return self.max_stable_dt(bounds)
        resonant_dt = self._harmful_resonance(bounds, time) * self._resonant_dt(bounds, present.highest_held_frequency)
        return min(resonant_dt, self._substep_limit(bounds))

    def max_update_interval(self, dt: float, bounds: StabilityBounds) -> float:
        growth_rate = self._nonlinear_frequency(bounds)
        is_resonant = growth_rate and dt > self._resonant_dt(bounds, self._highest_frequency)
        return HARMLESS_GROWTH / growth_rate if is_resonant else math.inf

    @property
    def _highest_frequency(self) -> float:
        """The kinetic frequency of the shortest wave on the grid."""
        return math.pi**2 * stiffness(self.grid, self.equation)

    def _nonlinear_frequency(self, bounds: StabilityBounds) -> float:
        """Return a bound on the nonlinear frequency: that of s and quintic at peak density, plus the local terms'."""
        return power_law_frequency(self.equation, bounds.peak_density) + bounds.nonlinear_frequency

    def _resonant_dt(self, bounds: StabilityBounds, kinetic_frequency: float) -> float:
        """Return the step that turns a wave of this frequency by pi, which lets the nonlinearity feed that wave."""
        fastest = kinetic_frequency + 2 * self._nonlinear_frequency(bounds)
        return math.pi / fastest if fastest else math.inf

    def _harmful_resonance(self, bounds: StabilityBounds, time: Time) -> int:
        """Return the first multiple of pi at which a resonant wave could grow much within the run."""
        growth = self._nonlinear_frequency(bounds) * time.duration * self._splitting.resonance_strengths(RESONANCES - 1)
        return 1 + int(np.argmax([*(growth > HARMLESS_GROWTH), True]))

    def _substep_limit(self, bounds: StabilityBounds) -> float:
        """Return the longest step whose substeps are each stable."""
        # V, s and quintic are solved exactly, but any other local terms may make the local substeps RK4's.
        local = max(bounds.potential_depth, bounds.potential_height, bounds.loss) if self.equation.terms else 0
        damping = max(component.damping for component in self.equation.coefficients) if self.order > 2 else 0
        rate = max(local / MAX_LOCAL_PHASE, damping * self._highest_frequency / MAX_BACKWARD_DAMPING)
        return 1 / rate if rate > 0 else math.inf

    def stability_advice(self, bounds: StabilityBounds) -> str:
        return potential_advice(self, bounds) if self.equation.terms else ""

    def refuse_unstable(self, dt: float, time: Time, bounds: StabilityBounds) -> None:
        """Accept any step: a short run may bear a resonant one, and a long run gets a warning."""

    def instability_warning(self, dt: float, time: Time, bounds: StabilityBounds) -> str:
        limit = self._harmful_resonance(bounds, time) * self._resonant_dt(bounds, self._highest_frequency)
        if dt <= limit or self._nonlinear_frequency(bounds) * time.duration <= HARMLESS_GROWTH:
            return ""
        return (
            f"time.dt = {dt:.6g} is above split-step's stability bound, {limit:.6g}: it turns some waves by a multiple "
            "of pi, and in a long run the nonlinearity makes them grow. Leave dt out, or watch the energy."
        )

    # ---- Accuracy ----

    @property
    def order_for_potential(self) -> int:
        return max(self.order, 4)  # at order 2 its phase from V is exact, but for Simpson's rule

    def trial_steps(self, run_steps: float) -> int:
        return round(max(min(STRANG_TRIAL_STEPS, run_steps / 2), 1)) if self.order == 2 else 1

    def estimate_error(self, present: PresentState, longest_dt: float, negligible: float) -> ErrorModel:
        if present.model.noise:
            return noise_bias(self.wave_error, present)
        if self._is_exact:
            return PowerLawError(self.order, longest_dt, 0.0)
        return super().estimate_error(present, longest_dt, negligible)

    def wave_error(self, frequencies: Frequencies, dt: float, duration: float) -> float:
        # The kinetic term alone is exact. The local terms distort a fast wave, and shift a slow one's frequency.
        highest, local, nonlinear, _ = frequencies
        drift = (nonlinear * dt) ** self.order * nonlinear * frequencies.lifetime(nonlinear, duration)
        return (local * dt * (highest * dt) ** (self.order - 1) + drift) / STRANG_ERROR_DIVISOR

    def check_next_steps(self, model: Model, max_steps: int) -> tuple[int, ErrorModel]:
        if self._is_exact:
            return max_steps, PowerLawError(self.order, model.dt, 0.0)
        checks = max(round(max_steps / self.checked_steps), 1)  # of about equal length, since a short one errs high
        return self._look_ahead.check(model, min(2 * math.ceil(max_steps / checks / 2), max_steps))

    def estimate_bytes(self, backend_type: type[Backend], domain: Domain, threads: int) -> int:
        return backend_type.field_bytes(domain)  # the workspace's spare field

    def rounding_warning(self, model: Model, time: Time, nonlinear_frequency: float) -> str:
        # A transform rounds alike in every step, so the norm drifts, and with it the nonlinear frequency.
        drift = float(np.finfo(model.domain.real).eps) * self.cost * model.interval.nearest_step(time.end)
        error = drift * (1 + nonlinear_frequency * time.duration / 4)
        if error <= time.tolerance:
            return ""
        cure = 'Use 2shoc, or use precision = "double".' if model.domain.solver.precision == "single" else "Use 2shoc."
        return (
            f"split-step's rounding may add up to a relative error in psi of {min(error, 1):.1g}, which more steps "
            f"make worse. {cure}"
        )

    def traffic(self, backend_type: type[Backend], domain: Domain, potential: Sources) -> Traffic:
        waves = sum(any(component.a_along(1)) for component in self.equation.coefficients) * len(
            self._splitting.kinetic
        )
        updates = len(self._splitting.local) * (1 if self.equation.conserves_density(potential.is_complex) else 2)
        return total_traffic(
            [transform_traffic(domain)] * waves + [mean_field_traffic(domain, self.mean_fields)] * updates
        )
