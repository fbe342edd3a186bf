"""The default time step for a stepper that takes long steps: they are checked, a few at a time, before they count."""

import dataclasses
import math

from ..physics.clock import ConstantStepInterval
from . import error_budget
from .adaptive_step import AdaptiveStep
from .error_estimate import ErrorModel
from .present_state import PresentState
from .step_counts import equal_steps
from .step_limits import Limits, new_step_share

WASTE = 0.9  # a step is given up if a new one would need under this share of its steps
MAX_GROWTH = 1.25  # of the step, after one check: the error of a much longer one need not follow the order
CHECKS_AN_UPDATE = 12  # at most; an update costs about as much as a check of one pair of steps


class CheckedStep(AdaptiveStep):
    """Shortens the step as soon as a check fails, and lengthens it when one passes with room to spare."""

    @property
    def has_exact_outputs(self) -> bool:
        return True

    @property
    def next_update(self) -> float:
        return min(super().next_update, self._state.next_check)

    @property
    def has_steps_ready(self) -> bool:
        return self._model.workspace.spare_holds is not None

    def _continue(self, checked_until: float) -> str:
        if self._has_new_goal and self._time.end - self._model.time > self._time.resolution:
            self.update()  # the nearest step may be far from the new end
        return super()._continue(checked_until)

    def update(self) -> None:
        if self._model.step >= super().next_update:
            self._plan()
        first = self._stepper
        while errors := self._check_next_steps():
            self._plan(errors, may_choose=self._stepper is first)  # or two steppers could take turns for ever

    def _check_next_steps(self) -> ErrorModel | None:
        """Return the error of the coming steps if it is too large; or else accept them, and count it as spent."""
        model, state, time = self._model, self._state, self._time
        last_step = min(state.next_update, model.interval.last_step(time.end))
        steps, errors = self._stepper.check_next_steps(model, max(int(last_step) - model.step, 1))
        state.next_check = model.step + steps
        errors = dataclasses.replace(errors, max_budget_steps=error_budget.max_budget_steps(model))
        longest_dt = MAX_GROWTH * model.dt / new_step_share(self._stepper)
        accurate_dt = errors.longest_step(longest_dt, time.duration, state.allowed)
        error, accurate_dt = model.world.broadcast((errors.error(model.dt, time.duration), accurate_dt))
        share_of_allowed = error / state.allowed
        share_of_run = min(steps * model.dt, time.end - model.time) / time.duration
        share_before = (model.time - time.start) / time.duration
        if not error_budget.can_spend(state, share_of_allowed, share_of_run, share_before):
            return errors
        error_budget.spend(state, share_of_allowed, share_of_run)
        if WASTE * accurate_dt > state.accurate_dt:
            state.accurate_dt, state.next_update = accurate_dt, state.next_check
        return None

    def _spend(self, share_of_allowed: float, share_of_run: float) -> None:
        """Do nothing, since each check counts the error that it has measured."""

    @property
    def _longest_trial_dt(self) -> float:
        return 2 * self._state.accurate_dt

    def _reused_dt(self, present: PresentState) -> float:
        return 0.0 if self._has_new_goal else self._state.accurate_dt

    def _first_interval(self, limits: Limits) -> ConstantStepInterval:
        dt, _ = self._equal_steps(self._time.duration, limits.new_dt, limits.stepper.stability_advice(self._bounds))
        return ConstantStepInterval(dt, self._model.time)

    def _equal_steps(self, duration: float, dt: float, advice: str = "") -> tuple[float, int]:
        """Return an even number of steps, or else one: a step that is left over costs as much to check as a pair."""
        dt, steps = equal_steps(duration, dt, advice)
        return (duration / (steps + 1), steps + 1) if steps > 1 and steps % 2 else (dt, steps)

    def _is_worth_keeping(self, share_of_steps: float) -> bool:
        return share_of_steps > WASTE and self._state.end == self._time.end  # a new step lands on a new end

    def _steps_to_next_update(self, present: PresentState, dt: float, accurate_dt: float) -> int:
        stepper = self._stepper
        steps = min(CHECKS_AN_UPDATE * stepper.checked_steps, stepper.max_update_interval(dt, present.bounds) / dt)
        return 2 * math.ceil(steps / 2)  # steps are checked in pairs
