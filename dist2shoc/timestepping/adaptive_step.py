"""The default time step: the shortest that stability, the estimated error and the changes of V(t) each allow.

The steps share the tolerance by their length, so that the errors of all of them add up to less than it.
"""

import dataclasses
import math

from ..backends.stability_bounds import StabilityBounds
from ..errors import BlowUp
from ..physics.clock import ConstantStepInterval
from .controller import ControllerState, StepController
from .error_estimate import ErrorModel
from .fixed_step import first_interval
from .potential_events import PotentialLimit, StepPlan
from .rk4_error import ERROR_ORDER
from .step_counts import KEPT_STEP_SHARE, NEW_STEP_SHARE, equal_steps

# ---- The length of a step ----
SAFETY = 0.8  # the error is only an estimate, so it may take this share of the tolerance
MARGIN = 0.82  # a new step is this share of the accurate one, which halves RK4's error, so that it lasts
NEAR_STABLE = 0.84  # but the margin does not take a step below this share of the stable one
WASTE = 0.6  # a step is given up if a new one would need under this share of its steps
MAX_SLACK = 4  # the accurate step is looked for up to this many times the stable one

# ---- The error budget ----
MAX_FOCUSING_AMPLIFICATION, MAX_GAIN_AMPLIFICATION = 10, 1000  # the most that errors are taken to grow by
MAX_LOG_GAIN = 100  # keeps the exponential of the gain finite
MIN_BUDGET_SHARE = 0.02  # of the tolerance, for a run whose end is moved on again and again
# With a V(t), the tolerance is divided among at most BUDGET_GROWTH times the steps so far plus BUDGET_HEAD_START, so
# that a brief pulse does not force tiny ones.
BUDGET_GROWTH, BUDGET_HEAD_START = 50, 1000

# ---- The time between updates ----
MIN_STEPS_BETWEEN_UPDATES = 4
MIN_UPDATES = 8  # a state at rest is given the frequency that makes this many radians in the run
DENSITY_WEIGHT = 10  # the peak density must change this many times as much as the accurate step, to count the same
CHANGES_IN_SLACK = 10  # updates in the time that the state needs to use up its slack
INTERVAL_FACTORS = (0.5, 2)  # the limits on one interval over the one before

# ---- A state that runs away ----
MIN_NONLINEAR_PHASE = 1e-4  # in a step; with less, it is V that shortens the step, and not the state
RUNAWAY_SHARE = 1e-3  # of the first step, or of that share of the run if that is shorter


class AdaptiveStep(StepController):
    """Chooses the time step to meet time.tolerance, and changes it only when it must or when that saves much."""

    @property
    def next_update(self) -> float:
        state = self._state
        has_new_goal = (state.end, state.tolerance) != (self._time.end, self._time.tolerance)
        return 0 if has_new_goal or state.edits_seen != self._model.edits else state.next_update

    def _choose_first_step(self) -> str:
        if self._time.duration:
            self._update()
        else:  # no step is taken, but files and logs still give one
            self._model.set_interval(first_interval(self._stepper, self._time, self._bounds)[0])
            self._state.assign(ControllerState(is_fixed=False))
        return ""

    def _update(self) -> None:
        """Choose dt from the stability limit, the error estimate and V(t), and schedule the next update."""
        model, time, sums = self._model, self._time, self._measure()
        last = self._state if model.step else ControllerState()
        just_after = model.time + time.resolution  # V may jump at this very time
        if model.is_time_dependent:
            model.hamiltonian.zero_inside_walls(just_after)
        bounds = model.hamiltonian.stability_bounds([just_after])
        stable_dt = self._stepper.max_stable_dt(bounds)
        if stable_dt == math.inf:  # nothing moves yet
            stable_dt = 2 * time.duration
        self._refuse_runaway(stable_dt, last, bounds)

        sample = self._sample()
        noise = last.noise if last.edits_seen == model.edits else max(last.noise, self._noise_in(sample))
        gain = last.gain if last.tolerance and last.end == time.end else self._bounds.gain
        max_budget_steps = BUDGET_GROWTH * (model.step + BUDGET_HEAD_START) if model.is_time_dependent else math.inf
        errors = dataclasses.replace(self._estimate_error(sample, stable_dt, noise), max_budget_steps=max_budget_steps)
        amplification = self._amplification(gain)
        spent_share, budget_share = self._budget(last)
        allowed = SAFETY * budget_share * time.tolerance / amplification
        accurate_dt = model.world.on_root(lambda: self._accurate_dt(errors, stable_dt, allowed, amplification))
        self._refuse_runaway(accurate_dt, last, bounds)
        self.limited_by = f"time.tolerance = {time.tolerance:g}" if accurate_dt < NEW_STEP_SHARE * stable_dt else ""

        if not model.step:
            model.set_interval(self._stable_throughout(stable_dt))
        dt = self._kept_or_new_dt(stable_dt, accurate_dt)
        steps = self._steps_to_next_update(last, dt, accurate_dt)
        interval, valid_steps = self._interval_with(dt), steps
        if probe := self._probe_potential(sample, dt, steps):
            limit = PotentialLimit(model, self._stepper, time, probe, allowed, max_budget_steps, accurate_dt)
            plan = limit.plan_steps(dt, steps)
            interval, valid_steps = self._interval_for(plan), plan.steps
            if plan.is_shortened:
                self.limited_by = "V(t)"
        elif model.is_time_dependent and not model.step:
            model.warn("V(t) gives other values each time that it is called, so the step cannot follow it")

        valid_time = min(valid_steps * interval.dt, time.end - model.time)
        error_share = min(interval.dt / accurate_dt, 1) ** self._stepper.order
        state = ControllerState(
            is_fixed=False,
            edits_seen=model.edits,
            next_update=model.step + valid_steps,
            end=time.end,
            tolerance=time.tolerance,
            first_dt=last.first_dt or dt,
            gain=gain,
            budget_share=budget_share,
            spent_share=spent_share + SAFETY * budget_share * error_share * valid_time / time.duration,
            noise=noise,
            update_interval=0 if interval.ends_on_event else steps * dt,
            accurate_dt=accurate_dt,
            peak_density=sums["max_density"],
        )
        # Different hosts may round the estimates differently.
        interval, state = model.world.broadcast((interval, state))
        model.set_interval(interval)
        self._state.assign(state)

    def _budget(self, last: ControllerState) -> tuple[float, float]:
        """Return the share of the tolerance that has been spent, and the share that the run to its end may spend."""
        time = self._time
        spent = last.spent_share if last.tolerance == time.tolerance else 0.0
        if (last.end, last.tolerance) == (time.end, time.tolerance):
            return spent, last.budget_share
        return spent, max(1 - spent, MIN_BUDGET_SHARE)

    def _amplification(self, gain: float) -> float:
        """Return the factor by which an error made now will have grown by the end.

        Focusing magnifies any error. Gain turns an error in the norm into an ever larger one in phase.
        """
        time_left, nonlinear = self._time.end - self._model.time, self._nonlinear_frequency
        phase_to_come = nonlinear * math.expm1(min(2 * gain * time_left, MAX_LOG_GAIN)) / (2 * gain) if gain else 0
        by_gain = min(1 + phase_to_come * min(1, ERROR_ORDER * gain / (nonlinear or 1)), MAX_GAIN_AMPLIFICATION)
        return by_gain * min(1 + self._focusing_rate * self._time.duration, MAX_FOCUSING_AMPLIFICATION)

    def _accurate_dt(self, errors: ErrorModel, stable_dt: float, allowed: float, amplification: float) -> float:
        """Return the longest step whose error over the whole run is within `allowed`."""
        limit, duration = MAX_SLACK * stable_dt, self._time.duration
        # Noise at the grid's scale is lost whatever the step, so an error no larger does not forbid the stable one.
        lenient_dt = errors.longest_step(limit, duration, max(allowed, errors.exempt_amplitude / amplification))
        if lenient_dt >= NEAR_STABLE * NEW_STEP_SHARE * stable_dt:
            return lenient_dt
        return errors.longest_step(limit, duration, allowed)

    def _refuse_runaway(self, dt: float, last: ControllerState, bounds: StabilityBounds) -> None:
        """Raise BlowUp if the state itself, and not a pulse in V, needs a step far shorter than it began with."""
        model = self._model
        is_due_to_state = max(self._nonlinear_frequency, bounds.wall_rate) * dt > MIN_NONLINEAR_PHASE
        is_tiny = dt < RUNAWAY_SHARE * min(last.first_dt, RUNAWAY_SHARE * self._time.duration)
        if dt > 0 and not (is_due_to_state and is_tiny):
            return
        advice = "Give time.dt to go on regardless."
        if "msd" in model.grid.boundary:
            advice = f"An msd wall fails when a vortex or a dark soliton reaches it. {advice}"
        raise BlowUp(
            f"the solution blew up by step {model.step} (t = {model.time:.6g}): with a peak density of "
            f"{self._measure()['max_density']:.4g} it needs a step of {dt:.2g}, and began with "
            f"{last.first_dt:.2g}. {advice}"
        )

    def _stable_throughout(self, stable_now: float) -> ConstantStepInterval:
        """Return steps that are stable for the whole run if that costs little, and else those that are stable now."""
        model, bounds = self._model, self._bounds
        if model.edits != self._edits_at_start:
            bounds = model.stability_bounds(self._time.end)
        throughout = self._stepper.max_stable_dt(bounds)
        wanted = NEW_STEP_SHARE * (throughout if throughout > WASTE * stable_now else stable_now)
        dt, _ = equal_steps(self._time.duration, wanted, self._stepper.stability_advice(self._bounds))
        return ConstantStepInterval(dt, model.time)

    def _kept_or_new_dt(self, stable_dt: float, accurate_dt: float) -> float:
        """Return the present step if it is still stable, accurate and not wasteful, and else a new one."""
        model = self._model
        time_left, safe_dt = self._time.end - model.time, NEW_STEP_SHARE * stable_dt
        floor = NEAR_STABLE * safe_dt if NEAR_STABLE * safe_dt <= accurate_dt else 0
        new_dt, new_steps = equal_steps(time_left, min(safe_dt, max(MARGIN * accurate_dt, floor)))
        is_valid = model.dt <= min(KEPT_STEP_SHARE * stable_dt, accurate_dt) and not model.interval.ends_on_event
        return model.dt if is_valid and new_steps >= WASTE * round(time_left / model.dt) else new_dt

    def _steps_to_next_update(self, last: ControllerState, dt: float, accurate_dt: float) -> int:
        """Return how many steps to take before the next update.

        At first they span the time in which the state could change much; then more, for as long as it does not.
        """
        sums, slack = self._measure(), min(accurate_dt / dt, MAX_SLACK)
        if last.update_interval and last.peak_density and sums["max_density"]:
            change = abs(math.log(accurate_dt / last.accurate_dt))
            change += abs(math.log(sums["max_density"] / last.peak_density)) / DENSITY_WEIGHT
            factor = slack**2 / CHANGES_IN_SLACK / change if change else math.inf
            duration = last.update_interval * min(max(factor, INTERVAL_FACTORS[0]), INTERVAL_FACTORS[1])
        else:
            kinetic = abs(sums["kinetic"]) / (sums["norm"] or 1)
            duration = slack**2 / 2 / (self._nonlinear_frequency + kinetic + MIN_UPDATES / self._time.duration)
        if self._focusing_rate:  # the state may focus with little notice
            duration = min(duration, slack / self._focusing_rate)
        return int(min(max(duration / dt, MIN_STEPS_BETWEEN_UPDATES), self._max_steps_between_updates * slack))

    def _interval_with(self, dt: float) -> ConstantStepInterval:
        """Return the present interval if it has this step, and else a new one that begins now."""
        model, present = self._model, self._model.interval
        if math.isclose(dt, present.dt, rel_tol=1e-9):
            return dataclasses.replace(present, earliest=None, latest=None, ends_on_event=False)
        return ConstantStepInterval(dt, model.time, model.step, previous_dt=present.dt if model.step else 0.0)

    def _interval_for(self, plan: StepPlan) -> ConstantStepInterval:
        """Return the constant-step interval for a plan. It evaluates V just inside its ends, where V may jump."""
        now, resolution = self._model.time, self._time.resolution
        return dataclasses.replace(
            self._interval_with(plan.dt),
            earliest=now + resolution,
            latest=now + plan.steps * plan.dt - resolution / 2,
            ends_on_event=plan.ends_on_event,
        )
