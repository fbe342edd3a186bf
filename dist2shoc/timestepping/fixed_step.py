"""A time step that the user gave. It is kept, with one warning if it is plainly too long."""

import math

import numpy as np

from ..backends.stability_bounds import StabilityBounds
from ..case.case import Time
from ..physics.clock import ConstantStepInterval
from .controller import ControllerState, StepController, error_without_noise
from .error_estimate import linear_phase_error
from .potential_probe import PotentialProbe
from .present_state import PresentState
from .step_counts import KEPT_STEP_SHARE, NEW_STEP_SHARE, equal_steps
from .stepper import TimeStepper

PLAINLY_TOO_LONG = 10  # an error of this many tolerances is worth a warning
WORST_WAVE = 10  # with noise, the fastest wave has about this many times the bias of the norm and the energy
MIN_STEPS_BETWEEN_UPDATES = 16
FOCUSING_TIMES = 2  # between updates, in units of the inverse focusing rate
COARSE_SCAN = 8  # steps that are taken as one, in a first look at V(t)


def first_interval(stepper: TimeStepper, time: Time, bounds: StabilityBounds) -> tuple[ConstantStepInterval, str]:
    """Return equal steps that end on time.end, and a remark if they had to be shortened for that.

    They are of time.dt, which is refused if it is unstable; or else the longest that are safely stable.
    """
    wanted = time.dt or NEW_STEP_SHARE * stepper.max_stable_dt(bounds)
    stepper.refuse_unstable(wanted, time, bounds)
    dt, _ = equal_steps(time.duration, wanted, stepper.stability_advice(bounds))
    remark = "" if dt == wanted else f"dt shortened from {wanted:.9g} to land on t = {time.end:g}"
    return ConstantStepInterval(dt, time.start), remark


class FixedStep(StepController):
    """Keeps time.dt throughout, and adds up its estimated error."""

    _next_update = 0.0
    _edits_seen = -1
    _noise: float | None = None  # in the state at the first estimate
    _steps = 0.0  # that the updates have looked ahead at
    _error_times_steps = 0.0
    _error_from_potential = 0.0

    @property
    def next_update(self) -> float:
        return self._next_update if self._edits_seen == self._model.edits else 0

    def start(self, checked_until: float) -> str:
        remark = super().start(checked_until)
        if not self._time.allow_unstable:
            self._model.warn("step", self._stepper.instability_warning(self._model.dt, self._time, self._bounds))
        return remark

    def _choose_first_step(self) -> str:
        *cheaper, surest = [stepper for stepper in self._able_steppers() if stepper.suits_given_step]
        stepper = next(filter(self._meets_tolerance, cheaper), surest)
        interval, remark = first_interval(stepper, self._time, self._bounds)
        self._model.set_interval(interval)
        self._state.assign(ControllerState(is_fixed=True, stepper=stepper.label))
        return remark

    def _meets_tolerance(self, stepper: TimeStepper) -> bool:
        """Return whether the given step is safely stable with this stepper, and its error within the tolerance."""
        time, dt = self._time, self._time.dt or 0.0
        # What V(t) or gain will make of the state cannot be foreseen.
        if self._model.is_time_dependent or self._bounds.gain or not time.duration:
            return False
        if dt > KEPT_STEP_SHARE * stepper.max_stable_dt(self._bounds):
            return False
        present = self._present()
        allowed = time.tolerance / present.focusing_amplification
        error = error_without_noise(stepper, present, dt, 0.0, allowed).error(dt, time.duration)
        return self._model.world.broadcast(error <= allowed)

    def _continue(self, checked_until: float) -> str:
        model, time = self._model, self._time
        if model.is_time_dependent and time.end > checked_until:
            # Check the linear terms only: a run that was never interrupted would not recheck the density either.
            self._stepper.refuse_unstable(model.dt, time, model.stability_bounds(time.end, linear=True, dt=model.dt))
        return super()._continue(checked_until)

    def update(self) -> None:
        """Warn if the given dt causes an error far above the tolerance, and schedule the next check."""
        model, time, dt = self._model, self._time, self._model.dt
        if self._edits_seen != model.edits:
            self._edits_seen, able = model.edits, self._able_steppers()
            self._state.stepper = (self._stepper if self._stepper in able else able[-1]).label
        if model.step < self._next_update:
            return
        present = self._present()
        steps = min(self._max_steps_between_updates, model.interval.nearest_step(time.end) - model.step)
        if present.focusing_rate:  # the state may focus with little notice
            steps = int(min(steps, max(FOCUSING_TIMES / (present.focusing_rate * dt), MIN_STEPS_BETWEEN_UPDATES)))
        self._next_update = model.step + steps
        self._steps += steps
        self._check_rounding(present)
        limit = PLAINLY_TOO_LONG * time.tolerance * (WORST_WAVE if present.is_noisy else 1)
        is_suspect = self._stepper.error_bound(dt, time.duration, self._bounds, present.nonlinear_frequency) > limit
        is_suspect |= present.is_noisy
        if not is_suspect and not model.is_time_dependent:
            return
        if is_suspect and self._warn_if_state_is_too_fast(present, steps, limit):
            return
        if probe := self._probe_potential(present, dt, steps):
            self._error_from_potential += self._error_of_potential(probe, model.time + dt * np.arange(steps + 1))
            if self._error_from_potential > limit:
                self._warn(
                    "relative error in psi of about",
                    self._error_from_potential,
                    "V changes too quickly for it; leave it out to follow V",
                )

    def _warn_if_state_is_too_fast(self, present: PresentState, steps: int, limit: float) -> bool:
        """Estimate the error for the coming steps. If the run's is above `limit`, warn and return True."""
        world, time, dt = self._model.world, self._time, self._model.dt
        if self._noise is None:
            self._noise = self._noise_in(present)
        errors = error_without_noise(self._stepper, present, dt, self._noise, limit)
        # Each estimate is that of a whole run in the present state. Their mean counts, since a focus may be brief.
        self._error_times_steps += world.on_root(lambda: errors.error(dt, time.duration)) * steps
        error = self._error_times_steps / (self._steps or 1)
        if not error > limit:
            return False
        better = world.on_root(lambda: errors.longest_step(dt, time.duration, time.tolerance))
        self._warn(f"{errors.subject} of {errors.qualifier}", error, f"Try {better:.2g}, or leave it out")
        return True

    def _error_of_potential(self, probe: PotentialProbe, edges: np.ndarray) -> float:
        """Return the relative error that V(t) causes in the steps between these times."""
        budget = self._time.tolerance * (edges[-1] - edges[0]) / self._time.duration
        # Longer steps are cheaper to scan, and mostly show that there is nothing to find.
        for times in (np.append(edges[:-1:COARSE_SCAN], edges[-1]), edges):
            scan = probe.scan(np.minimum(times, self._time.end))
            error = probe.norm(np.cumsum(scan.errors, axis=0)).max() + scan.moving_edge_error
            error += linear_phase_error(scan.frequency_shifts * np.diff(times), self._stepper.order_for_potential).sum()
            if error < budget:
                break
        return float(error)

    def _warn(self, effect: str, error: float, advice: str) -> None:
        """Warn that dt is too long, with the relative error that it causes, and stop checking."""
        self._next_update = math.inf
        self._model.warn(
            "step",
            f"time.dt = {self._model.dt:.6g} is too long: as of t = {self._model.time:.6g}, it causes a "
            f"{effect} {min(error, 1):.1g}. {advice}.",
        )
