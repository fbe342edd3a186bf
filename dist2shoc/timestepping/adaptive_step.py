"""The default time step: the shortest that stability, the estimated error and the changes of V(t) each allow.

The steps share the tolerance by their length, so that the errors of all of them add up to less than it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from ..backends.stability_bounds import StabilityBounds
from ..case.grid import AXES
from ..errors import BlowUp
from ..physics.clock import ConstantStepInterval
from ..physics.sample import MIN_NORM_SHARE, Sample
from .controller import ControllerState, StepController
from .error_estimate import ErrorModel
from .fixed_step import first_interval
from .potential_events import PotentialLimit, StepPlan
from .rk4_error import ERROR_ORDER
from .step_counts import KEPT_STEP_SHARE, NEW_STEP_SHARE, equal_steps
from .stepper import TimeStepper

# ---- The length of a step ----
SAFETY = 0.8  # the error is only an estimate, so it may take this share of the tolerance
MARGIN_ORDER = 3.5  # a new step has half the allowed error, so that it lasts; but a low order is taken as this one
NEAR_STABLE = 0.84  # but the margin does not take a step below this share of the stable one
WASTE = 0.6  # a step is given up if a new one would need under this share of its steps
RECENT_WASTE = 0.15  # the same, for a step that was only just set
MAX_SLACK = 4  # the accurate step is looked for up to this many times the stable one

# ---- The error budget ----
MAX_GAIN_AMPLIFICATION = 1000  # the most that gain is taken to make an error grow by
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

# ---- The cost of estimates ----
NEGLIGIBLE_WAVES = 0.1  # of the tolerance: short waves of a smaller amplitude cannot outdate an estimate
STEPS_AN_ESTIMATE = 12  # between estimates in a steady state, in units of their cost
ESTIMATE_POINT_STEPS, LAUNCH_POINTS = 1e5, 1e3  # Python's part in an estimate and in a step, as points of a kernel
WORTH_A_TRIAL = 4  # another stepper is tried if it could save this many times the cost of its estimate
SECOND_ORDER_PENALTY = 1.25  # on its cost where the error limits it: it suffers most if the state grows faster
RECHOICE_SHARE = 0.7  # the stepper is chosen anew when the step falls below this share of what it then was
FAR_TRIAL = 4  # a trial with steps this many times too long is repeated, as its error is not yet a power of dt


class Limits(NamedTuple):
    """The longest steps that a stepper could take in the present state."""

    stepper: TimeStepper
    stable_dt: float
    accurate_dt: float

    @property
    def is_limited_by_error(self) -> bool:
        return self.accurate_dt < NEW_STEP_SHARE * self.stable_dt

    @property
    def new_dt(self) -> float:
        """A step that is safely within both."""
        safe_dt = NEW_STEP_SHARE * self.stable_dt
        floor = NEAR_STABLE * safe_dt if NEAR_STABLE * safe_dt <= self.accurate_dt else 0
        return min(safe_dt, max(0.5 ** (1 / max(self.stepper.order, MARGIN_ORDER)) * self.accurate_dt, floor))


class AdaptiveStep(StepController):
    """Chooses the time step to meet time.tolerance, and changes it only when it must or when that saves much."""

    @property
    def next_update(self) -> float:
        state = self._state
        if self._is_stale:
            return 0
        return min(state.next_update, state.next_check) if self._stepper.takes_long_steps else state.next_update

    @property
    def has_steps_ready(self) -> bool:
        return self._model.workspace.spare_holds is not None

    @property
    def _is_stale(self) -> bool:
        """Whether psi was assigned, or the goal has changed, since the last update."""
        state = self._state
        return (state.end, state.tolerance, state.edits_seen) != (
            self._time.end,
            self._time.tolerance,
            self._model.edits,
        )

    def _choose_first_step(self) -> str:
        self._state.assign(ControllerState(is_fixed=False))
        if self._time.duration:
            self.update()
        else:  # no step is taken, but files and logs still give one
            self._model.set_interval(first_interval(self._stepper, self._time, self._bounds)[0])
        return ""

    def _continue(self, checked_until: float) -> str:
        if (
            self._stepper.takes_long_steps
            and self._is_stale
            and self._time.end - self._model.time > self._time.resolution
        ):
            self.update()  # the nearest step may be far from the new end
        return super()._continue(checked_until)

    def update(self) -> None:
        if self._is_stale or self._model.step >= self._state.next_update:
            self._plan()
        first = self._stepper
        while self._stepper.takes_long_steps and (errors := self._error_if_too_large()):
            self._plan(errors, may_choose=self._stepper is first)  # or two steppers could take turns for ever

    def _error_if_too_large(self) -> ErrorModel | None:
        """Check the coming steps, and return their error if it is more than is allowed."""
        model, state = self._model, self._state
        last_step = min(state.next_update, model.interval.last_step(self._time.end))
        steps, errors = self._stepper.check_next_steps(model, int(last_step) - model.step)
        state.next_check = model.step + steps
        errors = dataclasses.replace(errors, max_budget_steps=self._max_budget_steps)
        return errors if model.world.broadcast(errors.error(model.dt, self._time.duration) > state.allowed) else None

    def _plan(self, measured: ErrorModel | None = None, may_choose: bool = True) -> None:
        """Choose dt from the stability limit, the error and V(t), and schedule the next update.

        The error is estimated here, unless it was just `measured`.
        """
        model, time, state = self._model, self._time, self._state
        last = dataclasses.replace(state)
        just_after = model.time + time.resolution  # V may jump at this very time
        if model.is_time_dependent:
            model.hamiltonian.zero_inside_walls(just_after)
        bounds = model.hamiltonian.stability_bounds([just_after])
        sample = functools.cache(self._sample)
        if state.edits_seen != model.edits:
            state.noise = max(state.noise, self._noise_in(sample()))
        self._set_budget()
        limits = self._limits(self._stepper, bounds, sample, measured) if last.accurate_dt else None
        if not limits or (may_choose and self._needs_new_choice(limits)):
            limits = self._fastest(bounds, sample, limits)
            state.stepper, state.chosen_dt = limits.stepper.label, limits.new_dt
        self.limited_by = f"time.tolerance = {time.tolerance:g}" if limits.is_limited_by_error else ""

        if not model.step and not measured:
            model.set_interval(self._stable_throughout(limits))
        dt = self._kept_or_new_dt(limits)
        steps = self._steps_to_next_update(last, dt, limits.accurate_dt, bounds)
        interval, valid_steps = self._interval_with(dt), steps
        if model.is_time_dependent and (probe := self._probe_potential(sample(), dt, steps)):
            limit = PotentialLimit(
                model, limits.stepper, time, probe, state.allowed, self._max_budget_steps, limits.accurate_dt
            )
            plan = limit.plan_steps(dt, steps)
            interval, valid_steps = self._interval_for(plan), plan.steps
            if plan.is_shortened:
                self.limited_by = "V(t)"
        elif model.is_time_dependent and not model.step:
            model.warn("V(t) gives other values each time that it is called, so the step cannot follow it")

        valid_time = min(valid_steps * interval.dt, time.end - model.time)
        error_share = min(interval.dt / limits.accurate_dt, 1) ** limits.stepper.order
        state.spent_share += SAFETY * state.budget_share * error_share * valid_time / time.duration
        state.is_fixed, state.edits_seen, state.end, state.tolerance = False, model.edits, time.end, time.tolerance
        state.next_update = model.step + valid_steps
        state.first_dt = last.first_dt or dt
        state.update_interval = 0 if interval.ends_on_event else steps * dt
        state.accurate_dt, state.peak_density = limits.accurate_dt, self._measure()["max_density"]
        # Different hosts may round the estimates differently.
        interval, agreed = model.world.broadcast((interval, state))
        model.set_interval(interval)
        state.assign(agreed)
        self._check_rounding()

    # ---- The choice of a stepper ----

    def _needs_new_choice(self, limits: Limits) -> bool:
        """Return whether the stepper cannot take an assigned psi, or has become so slow that another may be better."""
        if self._state.edits_seen != self._model.edits and limits.stepper not in self._able_steppers():
            return True
        has_slowed = len(self._steppers) > 1 and limits.new_dt < RECHOICE_SHARE * self._state.chosen_dt
        return self._model.world.broadcast(has_slowed)

    def _fastest(self, bounds: StabilityBounds, sample: Callable[[], Sample], known: Limits | None) -> Limits:
        """Return the limits of the stepper that would reach the end at the least cost. One's may be `known`."""
        time_left, able = self._time.end - self._model.time, self._able_steppers()

        def cost_of(limits: Limits) -> float:
            penalty = SECOND_ORDER_PENALTY if limits.is_limited_by_error and limits.stepper.order == 2 else 1
            return self._model.world.broadcast(penalty * limits.stepper.cost * math.ceil(time_left / limits.new_dt))

        best = known if known and known.stepper in able else None
        least_cost, estimate = cost_of(best) if best else math.inf, self._state.estimate
        untried = [each for each in able if not known or each is not known.stepper]
        at_best = [Limits(stepper, self._stable_dt(stepper, bounds), math.inf) for stepper in untried]
        for hoped in sorted(at_best, key=cost_of):
            stepper, stable_dt, _ = hoped
            trial_cost = stepper.cost * stepper.estimate_cost(cost_of(hoped) / stepper.cost)
            is_outclassed = best and best.is_limited_by_error and best.stepper.order > stepper.order
            if self._model.world.broadcast(is_outclassed or cost_of(hoped) + WORTH_A_TRIAL * trial_cost >= least_cost):
                continue
            limits = Limits(stepper, stable_dt, self._estimated_dt(stepper, stable_dt, sample()))
            if (cost := cost_of(limits)) < least_cost:
                best, least_cost, estimate = limits, cost, self._state.estimate
        assert best
        self._state.estimate = estimate
        self._refuse_runaway(best.accurate_dt, bounds)
        return best

    # ---- The limits on the step ----

    def _limits(
        self, stepper: TimeStepper, bounds: StabilityBounds, sample: Callable[[], Sample], measured: ErrorModel | None
    ) -> Limits:
        """Return the limits on the step. The error is estimated, unless it was measured or the last estimate serves."""
        stable_dt = self._stable_dt(stepper, bounds)
        if measured:
            accurate_dt = self._accurate_dt(measured, stable_dt)
        else:
            accurate_dt = self._model.world.broadcast(self._extrapolated_dt(stepper))
            accurate_dt = accurate_dt or self._estimated_dt(stepper, stable_dt, sample())
        self._refuse_runaway(accurate_dt, bounds)
        return Limits(stepper, stable_dt, accurate_dt)

    def _stable_dt(self, stepper: TimeStepper, bounds: StabilityBounds) -> float:
        """Return the longest stable step; or, if nothing limits that, one that safely spans the run."""
        limit = stepper.step_limit(self._model, bounds, self._measure(), self._time)
        self._refuse_runaway(limit, bounds)
        return 2 * self._time.duration if limit == math.inf else limit

    def _estimated_dt(self, stepper: TimeStepper, stable_dt: float, sample: Sample) -> float:
        """Estimate the error in the present state, and return the longest step that meets the tolerance."""
        trial_dt = min(stable_dt, self._time.duration) if stepper.takes_long_steps else stable_dt
        if stepper.takes_long_steps and self._model.step and stepper is self._stepper:
            trial_dt = min(trial_dt, 2 * self._state.accurate_dt)
        while True:
            errors = self._estimate_error(stepper, sample, trial_dt, self._state.noise, self._state.allowed)
            accurate_dt = self._accurate_dt(
                dataclasses.replace(errors, max_budget_steps=self._max_budget_steps), stable_dt
            )
            if stepper.order == 2 or not stepper.takes_long_steps or trial_dt <= FAR_TRIAL * accurate_dt:
                return accurate_dt
            trial_dt = 2 * accurate_dt

    def _accurate_dt(self, errors: ErrorModel, stable_dt: float) -> float:
        """Return the longest step whose error over the whole run is allowed, and keep it as the last estimate."""
        limit, duration, allowed = MAX_SLACK * stable_dt, self._time.duration, self._state.allowed
        # Noise at the grid's scale is lost whatever the step, so an error no larger does not forbid the stable one.
        lenient = max(allowed, errors.exempt_amplitude / self._amplification())

        def longest() -> float:
            dt = errors.longest_step(limit, duration, lenient)
            return (
                dt if dt >= NEAR_STABLE * NEW_STEP_SHARE * stable_dt else errors.longest_step(limit, duration, allowed)
            )

        accurate_dt = self._model.world.on_root(longest)
        self._state.estimate = [self._model.step, accurate_dt, *self._scales()]
        return accurate_dt

    def _extrapolated_dt(self, stepper: TimeStepper) -> float:
        """Return the last estimate's accurate step, shortened by as much as the state has become faster since.

        Return 0 if a new estimate is due: because the present step may be too long, or because one now costs little.
        """
        model, state = self._model, self._state
        if self._is_stale or not state.estimate or not state.update_interval:
            return 0.0
        step, accurate_dt, *scales = state.estimate
        cost = stepper.estimate_cost(self._time.duration / model.dt)
        is_cheap = cost <= MIN_STEPS_BETWEEN_UPDATES
        if model.step - step >= STEPS_AN_ESTIMATE * (cost + self._python_cost):
            return 0.0
        if not stepper.takes_long_steps:  # whose steps are each checked anyway
            if model.is_time_dependent and is_cheap:  # V(t) can change the state in ways that its scales do not show
                return 0.0
            speedup = max(
                1, *(now / then if then else math.inf for now, then in zip(self._scales(), scales, strict=True))
            )
            accurate_dt /= speedup ** (1 + 1 / stepper.order)
        return accurate_dt if accurate_dt >= model.dt else 0.0

    @property
    def _python_cost(self) -> float:
        """The part of an estimate's cost that no grid changes, in steps."""
        return ESTIMATE_POINT_STEPS / (self._model.grid.points + LAUNCH_POINTS) / self._stepper.cost

    def _scales(self) -> list[float]:
        """Return two numbers that rise in step with the state's frequencies: the mean one, and one for short waves."""
        sums = self._measure()
        linear, short_waves = 0.0, (NEGLIGIBLE_WAVES * self._time.tolerance) ** 2
        for component in sums.components:
            norm = max(component["norm"], MIN_NORM_SHARE * sums["norm"]) or 1
            linear = max(linear, (abs(component["kinetic"]) + abs(component["potential"])) / norm)
            short_waves = max(short_waves, sum(abs(component[f"high_moment_{axis}"]) for axis in AXES) / norm)
        return [linear + self._nonlinear_frequency, short_waves ** (1 / (self._model.domain.scheme.steps + 1))]

    # ---- The error budget ----

    @property
    def _max_budget_steps(self) -> float:
        """The most steps among which the tolerance is divided."""
        return BUDGET_GROWTH * (self._model.step + BUDGET_HEAD_START) if self._model.is_time_dependent else math.inf

    def _set_budget(self) -> None:
        """Set the error that is allowed. A run whose end was moved on gets what the earlier ones have left."""
        time, state = self._time, self._state
        if state.tolerance != time.tolerance:
            state.spent_share = 0.0
        if (state.end, state.tolerance) != (time.end, time.tolerance):
            state.budget_share, state.gain = max(1 - state.spent_share, MIN_BUDGET_SHARE), self._bounds.gain
        state.allowed = SAFETY * state.budget_share * time.tolerance / self._amplification()

    def _amplification(self) -> float:
        """Return the factor by which an error made now will have grown by the end.

        Focusing magnifies any error. Gain turns an error in the norm into an ever larger one in phase.
        """
        time_left, nonlinear, gain = self._time.end - self._model.time, self._nonlinear_frequency, self._state.gain
        phase_to_come = nonlinear * math.expm1(min(2 * gain * time_left, MAX_LOG_GAIN)) / (2 * gain) if gain else 0
        by_gain = min(1 + phase_to_come * min(1, ERROR_ORDER * gain / (nonlinear or 1)), MAX_GAIN_AMPLIFICATION)
        return by_gain * self._focusing_amplification

    def _refuse_runaway(self, dt: float, bounds: StabilityBounds) -> None:
        """Raise BlowUp if the state itself, and not a pulse in V, needs a step far shorter than it began with."""
        model = self._model
        is_due_to_state = max(self._nonlinear_frequency, bounds.wall_rate) * dt > MIN_NONLINEAR_PHASE
        is_tiny = dt < RUNAWAY_SHARE * min(self._state.first_dt, RUNAWAY_SHARE * self._time.duration)
        if dt > 0 and not (is_due_to_state and is_tiny):
            return
        advice = "Give time.dt to go on regardless."
        if "msd" in model.grid.boundary:
            advice = f"An msd wall fails when a vortex or a dark soliton reaches it. {advice}"
        raise BlowUp(
            f"the solution blew up by step {model.step} (t = {model.time:.6g}): with a peak density of "
            f"{self._measure()['max_density']:.4g} it needs a step of {dt:.2g}, and began with "
            f"{self._state.first_dt:.2g}. {advice}"
        )

    # ---- The coming steps ----

    def _stable_throughout(self, limits: Limits) -> ConstantStepInterval:
        """Return steps that are stable for the whole run if that costs little, and else those that are stable now."""
        model, bounds, stepper = self._model, self._bounds, limits.stepper
        if model.edits != self._edits_at_start:
            bounds = model.stability_bounds(self._time.end)
        throughout = min(stepper.max_stable_dt(bounds), limits.stable_dt)
        is_cheap = throughout > WASTE * limits.stable_dt and not stepper.takes_long_steps
        wanted = NEW_STEP_SHARE * (throughout if is_cheap else limits.stable_dt)
        dt, _ = equal_steps(self._time.duration, wanted, stepper.stability_advice(self._bounds))
        return ConstantStepInterval(dt, model.time)

    def _kept_or_new_dt(self, limits: Limits) -> float:
        """Return the present step if it is still stable, accurate and not wasteful, and else a new one."""
        model, time_left = self._model, self._time.end - self._model.time
        new_dt, new_steps = equal_steps(time_left, limits.new_dt)
        is_valid = model.dt <= min(KEPT_STEP_SHARE * limits.stable_dt, limits.accurate_dt)
        misses_end = model.interval.ends_on_event or (
            limits.stepper.takes_long_steps and self._state.end != self._time.end
        )
        # On a small grid a longer step must last a while, to repay the estimates that would soon shorten it again.
        is_recent = model.step and model.step - model.interval.first_step < STEPS_AN_ESTIMATE * self._python_cost
        waste = (
            RECENT_WASTE if is_recent and not (model.is_time_dependent or limits.stepper.takes_long_steps) else WASTE
        )
        return model.dt if is_valid and not misses_end and new_steps >= waste * round(time_left / model.dt) else new_dt

    def _steps_to_next_update(
        self, last: ControllerState, dt: float, accurate_dt: float, bounds: StabilityBounds
    ) -> int:
        """Return how many steps to take before the next update.

        At first they span the time in which the state could change much; then more, for as long as it does not.
        """
        sums, slack, stepper = self._measure(), min(accurate_dt / dt, MAX_SLACK), self._stepper
        if stepper.takes_long_steps:  # they are each checked, so an update serves only stability and a longer step
            steps = min(
                STEPS_AN_ESTIMATE * stepper.estimate_cost(math.inf), stepper.max_update_interval(dt, bounds) / dt
            )
            return 2 * math.ceil(steps / 2)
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
