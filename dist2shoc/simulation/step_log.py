"""A run's time step: which kind it has, and what the log says of it."""

import tomllib
from collections.abc import Callable, Sequence

import numpy as np

from ..backends.stability_bounds import StabilityBounds, refuse_vanishing_at_msd
from ..case.case import Output, Time
from ..case.frequencies import power_law_frequency
from ..diagnostics.checks.monitor import Health
from ..io.archive import Restored
from ..physics.model import System
from ..timestepping.adaptive_step import ChosenStep
from ..timestepping.fixed_step import GivenStep
from ..timestepping.intervals import Review, check_continuation, check_stable, first_leg
from ..timestepping.stability import peak_frequency, resonant_step

HARMLESS_GROWTH = 2  # in the logarithm of a wave's amplitude
INTERVALS = ("observe_every", "snapshot_every", "spectrum_every")
MOST_TOLD = 12  # changes of the step


class Pacing:
    """Collective throughout. Once it is made, the system has a step."""

    def __init__(
        self,
        system: System,
        time: Time,
        extremes: StabilityBounds,
        health: Health,
        restored: Restored | None,
        say: Callable[[str], None],
    ) -> None:
        self._system, self._time, self._extremes, self._say = system, time, extremes, say
        began_given = system.review.is_given if system.step else None
        self._is_given = bool(time.dt) if began_given is None else began_given
        self._pace = (GivenStep if self._is_given else ChosenStep)(system, time, extremes, health.checked_sums)
        self._introduce(self._go_on(restored) if system.step else self._begin())
        self._told = [system.dt]
        self._measure, self._minds_rounding = health.checked_sums, system.domain.scheme.is_spectral
        self._check_rounding()

    @property
    def due(self) -> float:
        return self._pace.due

    def review(self) -> None:
        self._pace.review()
        self._check_rounding()
        system, told = self._system, self._told
        if len(told) <= MOST_TOLD and not 0.7 < system.dt / told[-1] < 1 / 0.7:
            cause = f", for {self._pace.cause or 'stability'}" * (system.dt < told[-1] and not system.leg.is_cut_short)
            last = "; later changes are not listed" * (len(told) == MOST_TOLD)
            self._say(f"from t = {system.time:.6g}, dt = {system.dt:.6g}{cause}{last}")
            told.append(system.dt)

    def _check_rounding(self) -> None:
        """A transform rounds alike in every step, so the norm drifts; and with it the nonlinear frequency."""
        if not self._minds_rounding:
            return
        system, time = self._system, self._time
        drift = float(np.finfo(system.domain.real).eps) * system.leg.nearest_step(time.end)
        error = drift * (1 + peak_frequency(system.equation, self._measure()) * time.duration / 4)
        if error > time.tolerance:
            self._minds_rounding = False
            cure = ', or use precision = "double"' * (system.domain.solver.precision == "single")
            system.warn(
                f"split-step's rounding may add up to a relative error in psi of {min(error, 1):.1g}, which more steps "
                f"make worse. Use 2shoc{cure}."
            )

    def warn_of_resonance(self) -> None:
        system, extremes = self._system, self._extremes
        bound = resonant_step(system.grid, system.equation, extremes)
        growth = (
            power_law_frequency(system.equation, extremes.peak_density) + extremes.nonlinear_frequency
        ) * self._time.duration
        if system.domain.scheme.is_spectral and self._is_given and system.dt > bound and growth > HARMLESS_GROWTH:
            system.warn(
                f"time.dt = {system.dt:.6g} is above split-step's stability bound, {bound:.6g}: it turns some waves by "
                "pi, and in a long run the nonlinearity makes them grow. Leave dt out, or watch the energy."
            )

    def note_intervals(self, output: Output, of_callbacks: Sequence[float | None]) -> None:
        """Outputs never change the step. A callback may change the state, so its time matters more."""
        warn: Callable[[str], None] = self._system.warn
        intervals = [("a callback's interval", interval, warn) for interval in of_callbacks]
        intervals += [(f"output.{key}", getattr(output, key), self._say) for key in INTERVALS]
        for name, interval, tell in intervals:
            if interval and 2 * interval <= self._system.dt <= self._time.duration and not self._is_given:
                tell(f"{name}, {interval:g}, is shorter than the step, so it is met once a step. Give time.dt.")

    def _begin(self) -> str:
        """Says how the step differs from what was asked for, as _go_on() does."""
        system, time, extremes = self._system, self._time, self._extremes
        refuse_vanishing_at_msd(extremes, system.domain.real)
        if system.saved_at and system.is_time_dependent and not system.start:
            system.warn(
                f"the initial state was saved at t = {system.saved_at:.9g}, but V(t) begins again at t = 0. "
                f"To go on from there, set time.start = {system.saved_at:.9g}."
            )
        if time.duration and not self._is_given:
            self._pace.review()
            return ""
        system.leg, note = first_leg(time, system.bound(extremes), system.potential_advice(extremes))
        system.review = Review(is_given=self._is_given)
        return note

    def _go_on(self, restored: Restored | None) -> str:
        system, time = self._system, self._time
        # The density is not held against a run under way: unbroken, it would have gone on too.
        checked_until = tomllib.loads(restored.header.case)["time"]["end"] if restored else system.time
        if self._is_given and system.is_time_dependent and time.end > checked_until:
            check_stable(system.dt, time, system.bound(system.extremes(time.end, linear=True, dt=system.dt)))
        return check_continuation(time, system.leg, system.step)

    def _introduce(self, note: str) -> None:
        system, cause = self._system, self._pace.cause
        steps, bound = system.leg.nearest_step(self._time.end), system.bound(self._extremes)
        remarks = [f"{steps} steps of dt = {system.dt:.9g} (stability bound {bound:.6g})", note]
        remarks += [f"shortened for {cause}" * bool(cause), "until V(t) switches" * system.leg.is_cut_short]
        self._say("; ".join(filter(None, remarks)))
        if steps > system.step and (advice := system.potential_advice(self._extremes)):
            self._say(advice)
