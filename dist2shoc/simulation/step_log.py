"""What a run's log says about its time step."""

from collections.abc import Callable, Sequence

from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case
from ..io.schedule import ExactSchedule, Schedule
from ..timestepping.controller import StepController
from ..timestepping.stepper import TimeStepper
from ..timestepping.steppers import speed_hint
from .problem import Problem

MAX_CHANGES_LISTED = 12
NOTABLE_CHANGE = 0.7  # a step that is within this factor of the last one listed gets no line


def stepper_remark(case: Case, stepper: TimeStepper) -> str:
    """Return which stepper a run uses, unless that is the default; and why, if it is not of the order asked for."""
    wanted = case.solver.time_order
    if wanted and wanted != stepper.order:
        need = "a k^2" if case.equation.dispersion else "local terms that keep the density of each component"
        return f"by {stepper.label}, as order {wanted} needs {need}"
    return "" if stepper.label == case.solver.integrator == "rk4" else f"by {stepper.label}"


class StepLog:
    """Tells the user which step a run takes, and why. `say` prints one line."""

    def __init__(self, problem: Problem, case: Case, say: Callable[[str], None]) -> None:
        self._problem = problem
        self._model = problem.model
        self._case = case
        self._say = say
        self._listed = [problem.model.dt]
        self._stepper = problem.stepper

    def introduce(self, bounds: StabilityBounds, remark: str, controller: StepController) -> None:
        """Print the number of steps, their length, and what limits it."""
        model, stepper = self._model, self._problem.stepper
        steps = model.interval.nearest_step(self._case.time.end)
        parts = [f"{steps} steps of dt = {model.dt:.9g} (stability bound {stepper.max_stable_dt(bounds):.6g})"]
        parts += filter(None, [stepper_remark(self._case, stepper), remark])
        if controller.limited_by:
            parts.append(f"shortened for {controller.limited_by}")
        if model.interval.ends_on_event:
            parts.append("until V(t) switches")
        self._say("; ".join(parts))
        advice = stepper.stability_advice(bounds)
        if advice and steps > model.step:
            self._say(advice)
        if not controller.needs_accuracy and (hint := speed_hint(self._case, stepper, bounds, model.dt)):
            self._say(f"hint: {hint}")

    def note_change(self, limited_by: str) -> None:
        """Print a line if the step has changed much since the last one that was listed."""
        model, previous_dt = self._model, self._listed[-1]
        if self._stepper is not self._problem.stepper:
            self._stepper = self._problem.stepper
            self._say(f"from t = {model.time:.6g}, by {self._stepper.label}")
        if len(self._listed) > MAX_CHANGES_LISTED or NOTABLE_CHANGE < model.dt / previous_dt < 1 / NOTABLE_CHANGE:
            return
        line = f"from t = {model.time:.6g}, dt = {model.dt:.6g}"
        if model.dt < previous_dt and not model.interval.ends_on_event:
            line += f", limited by {limited_by or 'stability'}"
        if len(self._listed) == MAX_CHANGES_LISTED:
            line += "; later changes are not listed"
        self._say(line)
        self._listed.append(model.dt)

    def note_short_periods(
        self, callback_periods: Sequence[float | None], schedule_for: Callable[[float | None], Schedule]
    ) -> None:
        """Print a note for outputs that are asked for more often than once a step. They never shorten the step."""
        if self._problem.has_fixed_step(self._case.time):
            return
        for period in callback_periods:
            # A callback may change the state, so for it this is a warning.
            self._model.warn("callback", self._short_period_remark("a callback's interval", schedule_for(period)))
        for key in ("observe_every", "snapshot_every", "spectrum_every"):
            if remark := self._short_period_remark(f"output.{key}", schedule_for(getattr(self._case.output, key))):
                self._say(remark)

    def _short_period_remark(self, name: str, schedule: Schedule) -> str:
        """Return a remark if an output falls on steps, and its period is at most half of one; or else ""."""
        period = None if isinstance(schedule, ExactSchedule) else schedule.period
        if period and 2 * period <= self._model.dt <= self._case.time.duration:
            return f"{name}, {period:g}, is shorter than the step, so it is met once a step. Give time.dt."
        return ""
