"""The default time step: the shortest that stability, the estimated error and the changes of V(t) each allow."""

import dataclasses
import math

from ..physics.clock import ConstantStepInterval
from . import error_budget
from .controller import ControllerState, StepController
from .error_estimate import ErrorModel
from .fixed_step import first_interval
from .potential_events import PotentialLimit, StepPlan
from .present_state import PresentState
from .step_counts import KEPT_STEP_SHARE, NEW_STEP_SHARE, equal_steps
from .step_limits import MAX_SLACK, LimitFinder, Limits

# ---- When a step or a stepper is given up ----
WASTE = 0.6  # a step is, if a new one would need under this share of its steps
RECENT_WASTE = 0.15  # the same for a step that was only just set, since estimates may soon shorten it again
RECHOICE_SHARE = 0.7  # the stepper is chosen anew when the step falls below this share of what it then was

SAME_TIME = 1e-10  # relative: far above the clock's rounding, and within what the outputs' schedules forgive

# ---- The time between updates ----
MIN_STEPS_BETWEEN_UPDATES = 4
MIN_UPDATES = 8  # a state at rest is given the frequency that makes this many radians in the run
DENSITY_WEIGHT = 10  # the peak density must change this many times as much as the accurate step, to count the same
CHANGES_IN_SLACK = 10  # updates in the time that the state needs to use up its slack
INTERVAL_FACTORS = (0.5, 2)  # the limits on one interval over the one before

# ---- The time between estimates, which only some updates make ----
STEPS_AN_ESTIMATE = 12  # in a steady state, in units of an estimate's cost
ESTIMATE_POINT_STEPS, LAUNCH_POINTS = 1e5, 1e3  # Python's part in an estimate and in a step, as points of a kernel


class AdaptiveStep(StepController):
    """Chooses the time step to meet time.tolerance, and changes it only when it must or when that saves much."""

    @property
    def next_update(self) -> float:
        return 0 if self._is_edited or self._has_new_goal else self._state.next_update

    @property
    def has_exact_outputs(self) -> bool:
        return bool(self._shared_periods)

    @property
    def _goal(self) -> float:
        """The next time on which a step must end."""
        time, elapsed = self._time, self._model.time - self._time.start
        goals = (time.start + (math.floor(elapsed / each + SAME_TIME) + 1) * each for each in self._shared_periods)
        return min(
            (each for each in goals if time.end - each > SAME_TIME * min(self._shared_periods)), default=time.end
        )

    @property
    def _is_edited(self) -> bool:
        """Whether psi was assigned since the last update."""
        return self._state.edits_seen != self._model.edits

    @property
    def _has_new_goal(self) -> bool:
        return (self._state.end, self._state.tolerance) != (self._time.end, self._time.tolerance)

    def _choose_first_step(self) -> str:
        self._state.assign(ControllerState(is_fixed=False))
        if self._time.duration:
            self.update()
        else:  # no step is taken, but files and logs still give one
            self._model.set_interval(first_interval(self._stepper, self._time, self._bounds)[0])
        return ""

    def update(self) -> None:
        self._plan()

    def _plan(self, measured: ErrorModel | None = None, may_choose: bool = True) -> None:
        """Choose the stepper and dt, and schedule the next update. The error is estimated, unless it was `measured`."""
        model, time, state = self._model, self._time, self._state
        if not model.step and self._is_edited:
            state.assign(ControllerState(is_fixed=False))
        # If psi is assigned again and again, an estimate will not serve for long.
        is_brief = self._is_edited and state.estimate
        present = self._present((model.step - state.estimate[0]) * model.dt if is_brief else math.inf)
        if model.is_time_dependent:
            model.hamiltonian.zero_inside_walls(present.just_after)
        if self._is_edited:
            state.noise = max(state.noise, self._noise_in(present))
        error_budget.set_allowed_error(state, present, self._bounds.gain)
        limits = self._limits(present, measured, may_choose)
        self.limited_by = f"time.tolerance = {time.tolerance:g}" if limits.is_limited_by_error else ""

        if not model.step and not measured:
            model.set_interval(self._first_interval(limits))
        dt = self._kept_or_new_dt(limits)
        steps = self._steps_to_next_update(present, dt, limits.accurate_dt)
        interval, valid_steps = self._following_potential(present, limits, dt, steps)
        interval, valid_steps = self._up_to_goal(interval, valid_steps)

        share_of_run = min(valid_steps * interval.dt, present.time_left) / time.duration
        self._spend(min(interval.dt / limits.accurate_dt, 1) ** limits.stepper.order, share_of_run)
        state.is_fixed, state.edits_seen, state.end, state.tolerance = False, model.edits, time.end, time.tolerance
        state.next_update = model.step + valid_steps
        state.first_dt = state.first_dt or dt
        state.update_interval = 0 if interval.ends_on_event else steps * dt
        state.accurate_dt, state.peak_density = limits.accurate_dt, present.sums["max_density"]
        # Different hosts may round the estimates differently.
        interval, agreed = model.world.broadcast((interval, state))
        model.set_interval(interval)
        state.assign(agreed)
        self._check_rounding(present)

    def _spend(self, share_of_allowed: float, share_of_run: float) -> None:
        """Count the error that the planned steps are expected to make."""
        error_budget.spend(self._state, share_of_allowed, share_of_run)

    # ---- The limits on the step ----

    def _limits(self, present: PresentState, measured: ErrorModel | None, may_choose: bool) -> Limits:
        """Return the limits of the stepper to go on with, and note that choice and any new estimate in the state."""
        model, state, finder = self._model, self._state, LimitFinder(present, self._state)
        able = self._able_steppers() if self._is_edited else None
        limits = reused = None
        if state.accurate_dt and (able is None or self._stepper in able):
            limits = finder.stable(self._stepper)
            if measured:
                limits = finder.with_error(limits, measured)
            elif accurate_dt := model.world.broadcast(self._reused_dt(present)):
                limits = reused = limits._replace(accurate_dt=accurate_dt)
            else:
                limits = finder.estimated(limits, self._longest_trial_dt)
        may_choose &= len(self._steppers) > 1
        if not limits or (may_choose and model.world.broadcast(limits.new_dt < RECHOICE_SHARE * state.chosen_dt)):
            limits = finder.fastest(able or self._able_steppers(), limits)
            state.stepper, state.chosen_dt = limits.stepper.label, limits.new_dt
        if limits is not reused:
            finder.refuse_runaway(limits.accurate_dt)
            state.estimate = [model.step, limits.accurate_dt, *present.scales]
        return limits

    @property
    def _longest_trial_dt(self) -> float:
        """The longest step that the present stepper's next estimate needs to try."""
        return math.inf

    @property
    def _python_cost(self) -> float:
        """The part of an estimate's cost that no grid changes, in steps."""
        return ESTIMATE_POINT_STEPS / (self._model.grid.points + LAUNCH_POINTS) / self._stepper.cost

    @property
    def _is_estimate_due(self) -> bool:
        """Whether the last estimate is for another goal, or so old that a new one would add little to the cost."""
        model, state = self._model, self._state
        cost = self._stepper.estimate_cost(self._time.duration / model.dt) + self._python_cost
        return self._has_new_goal or not state.estimate or model.step - state.estimate[0] >= STEPS_AN_ESTIMATE * cost

    def _reused_dt(self, present: PresentState) -> float:
        """Return the last estimate's accurate step, shortened by as much as the state has become faster since.

        Return 0 if a new estimate is needed, as it is where that would be shorter than the present step.
        """
        model, state, stepper = self._model, self._state, self._stepper
        if self._is_estimate_due or self._is_edited or not state.update_interval:
            return 0.0
        _, accurate_dt, *scales = state.estimate
        speedups = (now / then if then else math.inf for now, then in zip(present.scales, scales, strict=True))
        accurate_dt /= max(1, *speedups) ** (1 + 1 / stepper.order)
        return accurate_dt if accurate_dt >= model.dt else 0.0

    # ---- The coming steps ----

    def _first_interval(self, limits: Limits) -> ConstantStepInterval:
        """Return the steps that stability allows at the start. They are kept if they prove accurate."""
        advice = limits.stepper.stability_advice(self._bounds)
        dt, _ = equal_steps(self._time.duration, NEW_STEP_SHARE * limits.stable_dt, advice)
        return ConstantStepInterval(dt, self._model.time)

    def _equal_steps(self, duration: float, dt: float, advice: str = "") -> tuple[float, int]:
        """Return the length and number of the steps, no longer than dt, with which to span this time."""
        return equal_steps(duration, dt, advice)

    def _kept_or_new_dt(self, limits: Limits) -> float:
        """Return the present step if it is still stable, accurate and not wasteful, and else a new one."""
        model, time_left = self._model, self._goal - self._model.time
        new_dt, new_steps = self._equal_steps(time_left, limits.new_dt)
        is_valid = model.dt <= min(KEPT_STEP_SHARE * limits.stable_dt, limits.accurate_dt)
        is_kept = (
            is_valid
            and not model.interval.ends_on_event
            and (not self._shared_periods or _is_multiple(time_left, model.dt))
            and self._is_worth_keeping(new_steps / max(round(time_left / model.dt), 1))
        )
        return model.dt if is_kept else new_dt

    def _is_worth_keeping(self, share_of_steps: float) -> bool:
        """Return whether a valid step is kept, where a new one would need this share of its steps."""
        model = self._model
        is_recent = model.step and model.step - model.interval.first_step < STEPS_AN_ESTIMATE * self._python_cost
        return share_of_steps >= (RECENT_WASTE if is_recent and not model.is_time_dependent else WASTE)

    def _steps_to_next_update(self, present: PresentState, dt: float, accurate_dt: float) -> int:
        """Return how many steps to take before the next update.

        At first they span the time in which the state could change much; then more, for as long as it does not.
        """
        sums, last, slack = present.sums, self._state, min(accurate_dt / dt, MAX_SLACK)
        if last.update_interval and last.peak_density and sums["max_density"]:
            change = abs(math.log(accurate_dt / last.accurate_dt))
            change += abs(math.log(sums["max_density"] / last.peak_density)) / DENSITY_WEIGHT
            factor = slack**2 / CHANGES_IN_SLACK / change if change else math.inf
            duration = last.update_interval * min(max(factor, INTERVAL_FACTORS[0]), INTERVAL_FACTORS[1])
        else:
            kinetic = abs(sums["kinetic"]) / (sums["norm"] or 1)
            duration = slack**2 / 2 / (present.nonlinear_frequency + kinetic + MIN_UPDATES / self._time.duration)
        if present.focusing_rate:  # the state may focus with little notice
            duration = min(duration, slack / present.focusing_rate)
        return int(min(max(duration / dt, MIN_STEPS_BETWEEN_UPDATES), self._max_steps_between_updates * slack))

    def _following_potential(
        self, present: PresentState, limits: Limits, dt: float, steps: int
    ) -> tuple[ConstantStepInterval, int]:
        """Return an interval of steps of at most dt that follow any V(t), and for how many, up to `steps`, they do."""
        model = self._model
        probe = self._probe_potential(present, dt, steps)
        if not probe:
            if model.is_time_dependent and not model.step:
                model.warn("step", "V(t) gives other values each time that it is called, so the step cannot follow it")
            return self._interval_with(dt), steps
        budget = self._state.allowed, error_budget.max_budget_steps(model)
        plan = PotentialLimit(
            model, limits.stepper, self._time, probe, *budget, limits.accurate_dt, self._goal
        ).plan_steps(dt, steps)
        if plan.is_shortened:
            self.limited_by = "V(t)"
        return self._interval_for(plan), plan.steps

    def _up_to_goal(self, interval: ConstantStepInterval, steps: int) -> tuple[ConstantStepInterval, int]:
        """Return the coming steps, cut off at the next output that they must meet, unless they meet all."""
        now, time, goal, dt = self._model.time, self._time, self._goal, interval.dt
        spans = (time.duration, now - time.start, *self._shared_periods)
        if goal == time.end or all(_is_multiple(span, dt) for span in spans):
            return interval, steps
        if time.end - goal < dt:  # or the run would take the goal for its end
            interval = dataclasses.replace(interval, latest=interval.latest or goal, ends_on_event=True)
        return interval, max(min(steps, round((goal - now) / dt)), 1)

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


def _is_multiple(span: float, dt: float) -> bool:
    return math.isclose(round(span / dt) * dt, span, rel_tol=SAME_TIME)
