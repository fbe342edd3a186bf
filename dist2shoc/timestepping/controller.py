"""The interface of a step controller, which sets the length of the time steps and keeps watch on their error.

It updates the step now and then. When and how follows from the state and the step's number alone, so that neither
outputs nor a restart can change a result.
"""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backends.stability_bounds import StabilityBounds, refuse_vanishing_at_msd
from ..case.case import Time
from ..errors import InputError
from ..formulas.event_times import divides_by_time
from ..physics.grid_noise import noise_amplitude
from ..physics.integrals import Sums
from ..physics.model import Model
from .error_estimate import ErrorModel
from .noise_bias import noise_bias
from .potential_probe import PotentialProbe, pole_text
from .present_state import PresentState
from .step_counts import equal_steps
from .stepper import TimeStepper
from .steppers import able_steppers, stepper_labelled

MAX_STEPS_BETWEEN_UPDATES = 500
CALLABLE_COST = 4  # a V(t) that is no formula is probed at many more points, and so this many times less far ahead
# The error of noise in the initial state is exempt: as much as was measured, with a margin, up to this many tolerances.
NOISE_MARGIN, MAX_EXEMPT_NOISE = 1.5, 30
ROUNDING_NOISE = 100  # machine epsilons, which are always exempt


@dataclass
class ControllerState:
    """What one update of the time step leaves for the next. It outlives a run, and checkpoints keep it."""

    is_fixed: bool | None = None  # whether the user gave the step; None if that is not known
    edits_seen: int = -1  # the model's count of edits, at the last update
    next_update: int = 0  # a step number
    end: float = 0.0  # time.end and time.tolerance, at the last update
    tolerance: float = 0.0
    first_dt: float = 0.0
    gain: float = 0.0  # the largest Im V, as foreseen when `end` was set
    budget_share: float = 1.0  # the share of the tolerance that was left when `end` was set
    spent_share: float = 0.0  # the share of the tolerance that will be used by the next update
    noise: float = 0.0  # its relative amplitude in the initial state
    update_interval: float = 0.0  # the time until the next update; 0 if that follows a jump in V
    accurate_dt: float = 0.0  # the longest step that met the tolerance
    peak_density: float = 0.0
    stepper: str = ""  # the label of the time stepper in use
    chosen_dt: float = 0.0  # the step when that was chosen
    allowed: float = 0.0  # the error of a whole run of such steps that is allowed
    next_check: int = 0  # a step number, for a stepper that takes long steps
    # The step number of the last error estimate, the accurate step that it gave, and the state's scales then.
    estimate: Sequence[float] = ()

    def assign(self, other: "ControllerState") -> None:
        """Take over all values of another state."""
        vars(self).update(vars(other))


class StepController(ABC):
    """Sets a model's time step during one run. All ranks must call each method.

    It also chooses among the `steppers`. `bounds` hold for the whole run, and `measure` returns the state's sums.
    If it chooses the steps, its outputs must be taken exactly at each multiple of the `shared_periods`.
    """

    def __init__(
        self,
        model: Model,
        steppers: Sequence[TimeStepper],
        state: ControllerState,
        time: Time,
        bounds: StabilityBounds,
        measure: Callable[[], Sums],
        shared_periods: Sequence[float] = (),
    ) -> None:
        self._model = model
        self._steppers = steppers
        self._state = state
        self._time = time
        self._bounds = bounds
        self._measure = measure
        self._shared_periods = shared_periods
        self._has_warned_of_rounding = False
        self.limited_by = ""  # for the log: what makes the step shorter than stability needs

    @property
    def _stepper(self) -> TimeStepper:
        return stepper_labelled(self._steppers, self._state.stepper)

    def _able_steppers(self) -> list[TimeStepper]:
        """Return the steppers that can take the present state, or raise the reason why none can."""
        bounds = functools.partial(self._model.stability_bounds, self._model.time)
        return able_steppers(self._steppers, bounds, self._time.tolerance)

    @property
    @abstractmethod
    def next_update(self) -> float:
        """The step number before which update() must be called again."""

    @property
    def has_exact_outputs(self) -> bool:
        """Whether outputs are taken at their very times, and not on the nearest step."""
        return False

    @property
    def needs_accuracy(self) -> bool:
        """Whether the state is so fast or so noisy that a stepper of lower order could not help."""
        return bool(self.limited_by) or self._state.noise > self._time.tolerance

    @property
    def has_steps_ready(self) -> bool:
        """Whether the stepper has already worked out the steps up to the next update, in order to check them."""
        return False

    def start(self, checked_until: float) -> str:
        """Give the model its first step, or go on with the one it has. Return any remark on it for the log.

        An earlier run has found that step stable until the time `checked_until`.
        """
        self._able_steppers()
        self._refuse_pole()
        if self._model.step:
            remark = self._continue(checked_until)
        else:
            refuse_vanishing_at_msd(self._bounds, self._model.domain.real)
            remark = self._choose_first_step()
        self._check_rounding(self._present())
        return remark

    @abstractmethod
    def _choose_first_step(self) -> str:
        """Set the model's first interval, and return any remark on it."""

    @abstractmethod
    def update(self) -> None:
        """Change the step, or warn of it, for the present state, and schedule the next update."""

    def _continue(self, checked_until: float) -> str:
        """Check that the model's dt can reach the end, and return how that differs from what was asked for."""
        time, interval, step = self._time, self._model.interval, self._model.step
        equal_steps(abs(time.end - interval.start_time), interval.dt)  # which refuses too many
        last_step = interval.nearest_step(time.end)
        if last_step < step:
            raise InputError(f"{time.end:g} is before the time already reached, {self._model.time:.9g}", "time.end")
        remarks = []
        last_time = interval.time_at(last_step)
        if abs(last_time - time.end) > 1e-12 * time.duration and not interval.ends_on_event:
            remarks.append(f"the run keeps its dt, so it ends on the nearest step, t = {last_time:.9g}")
        # The first run may have shortened time.dt, by less than one step in all, to land on its end.
        if time.dt and not interval.dt <= time.dt < interval.dt * (1 + 1 / step):
            remarks.append(f"time.dt = {time.dt:g} is not used: a run goes on as it began")
        return "; ".join(remarks)

    def _refuse_pole(self) -> None:
        """Raise an InputError now, and not after ever shorter steps, if a formula is infinite at a coming time."""
        time_left = self._time.end - self._model.time
        if time_left <= self._time.resolution or not any(map(divides_by_time, self._model.varying_formulas)):
            return
        probe = self._probe_potential(self._present(), time_left, 1)
        if probe and (pole := probe.find_pole(self._time.end)) is not None:
            raise InputError(pole_text(pole), "time.end")

    def _check_rounding(self, present: PresentState) -> None:
        """Warn, at most once, if the stepper expects too much rounding error."""
        if not self._has_warned_of_rounding:
            warning = self._stepper.rounding_warning(self._model, self._time, present.nonlinear_frequency)
            self._has_warned_of_rounding = bool(warning)
            self._model.warn("rounding", warning)

    def _present(self, horizon: float = math.inf) -> PresentState:
        return PresentState(self._model, self._time, self._measure(), horizon)

    @property
    def _max_steps_between_updates(self) -> int:
        is_cheap = self._model.potential.time_dependence_is_formula
        return MAX_STEPS_BETWEEN_UPDATES if is_cheap else MAX_STEPS_BETWEEN_UPDATES // CALLABLE_COST

    def _noise_in(self, present: PresentState) -> float:
        """Return the relative amplitude of the noise that some stepper would lose at any step."""
        is_damped = any(stepper.damps_grid_noise for stepper in self._steppers) and not present.is_noisy
        return noise_amplitude(self._model, present.sample) if is_damped else 0.0

    def _probe_potential(self, present: PresentState, dt: float, steps: int) -> PotentialProbe | None:
        """Return V(t) over the coming steps; None if it is steady, or gives other values each time it is called."""
        if not self._model.is_time_dependent:
            return None
        probe = PotentialProbe(self._model, present.sample, self._time, dt, steps, self._stepper.order_for_potential)
        return probe if probe.is_formula or probe.is_repeatable() else None


def error_without_noise(
    stepper: TimeStepper, present: PresentState, longest_dt: float, noise: float, negligible: float
) -> ErrorModel:
    """Return a stepper's estimate of its error, less that in `noise` of this amplitude if it damps such noise.

    Where noise is a part of the physics, return the bias of the means instead; unless each step will be checked.
    """
    if present.is_noisy and not stepper.takes_long_steps:
        return noise_bias(stepper.wave_error, present)
    errors = stepper.estimate_error(present, longest_dt, negligible)
    if not stepper.damps_grid_noise:
        return errors
    exempt = min(NOISE_MARGIN * noise, MAX_EXEMPT_NOISE * present.time.tolerance)
    rounding = ROUNDING_NOISE * float(np.finfo(present.model.domain.real).eps)
    return dataclasses.replace(errors, exempt_amplitude=exempt + rounding)
