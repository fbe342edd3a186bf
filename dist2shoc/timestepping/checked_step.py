"""The default time step for a stepper that takes long steps: each is checked before it is taken."""

import dataclasses
import math

from ..physics.clock import ConstantStepInterval
from .adaptive_step import STEPS_AN_ESTIMATE, WASTE, AdaptiveStep
from .error_budget import max_budget_steps
from .error_estimate import ErrorModel
from .present_state import PresentState
from .step_counts import equal_steps
from .step_limits import Limits


class CheckedStep(AdaptiveStep):
    """Shortens the step as soon as a check fails. So its updates serve only stability, V(t), and a longer step."""

    has_exact_outputs = True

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
        while errors := self._error_if_too_large():
            self._plan(errors, may_choose=self._stepper is first)  # or two steppers could take turns for ever

    def _error_if_too_large(self) -> ErrorModel | None:
        """Check the coming steps, and return their error if it is more than is allowed."""
        model, state = self._model, self._state
        last_step = min(state.next_update, model.interval.last_step(self._time.end))
        steps, errors = self._stepper.check_next_steps(model, max(int(last_step) - model.step, 1))
        state.next_check = model.step + steps
        error = dataclasses.replace(errors, max_budget_steps=max_budget_steps(model)).error(
            model.dt, self._time.duration
        )
        return errors if model.world.broadcast(error > state.allowed) else None

    @property
    def _longest_trial_dt(self) -> float:
        return 2 * self._state.accurate_dt

    def _reused_dt(self, present: PresentState) -> float:
        return 0.0 if self._is_estimate_due else self._state.accurate_dt

    def _first_interval(self, limits: Limits) -> ConstantStepInterval:
        dt, _ = equal_steps(self._time.duration, limits.new_dt, limits.stepper.stability_advice(self._bounds))
        return ConstantStepInterval(dt, self._model.time)

    def _is_worth_keeping(self, share_of_steps: float) -> bool:
        return share_of_steps >= WASTE and self._state.end == self._time.end  # a new step lands on a new end

    def _steps_to_next_update(self, present: PresentState, dt: float, accurate_dt: float) -> int:
        stepper = self._stepper
        steps = min(
            STEPS_AN_ESTIMATE * stepper.estimate_cost(math.inf), stepper.max_update_interval(dt, present.bounds) / dt
        )
        return 2 * math.ceil(steps / 2)  # steps are checked in pairs
