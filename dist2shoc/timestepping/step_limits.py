"""Finds the longest stable and the longest accurate step in the present state, and the stepper that does best."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import BlowUp
from .controller import ControllerState, error_without_noise
from .error_budget import amplification, max_budget_steps
from .error_estimate import ErrorModel
from .present_state import PresentState
from .step_counts import NEW_STEP_SHARE
from .stepper import TimeStepper

MARGIN_ORDER = 3.5  # a new step has half the allowed error, so that it lasts; but a lower order is taken as this one
NEAR_STABLE = 0.84  # that margin does not take a step below this share of the safely stable one
MAX_SLACK = 4  # the accurate step is looked for up to this many times the stable one
FAR_TRIAL = 4  # above order 2, a trial with steps this many times too long is no guide, and is repeated
WORTH_A_TRIAL = 4  # another stepper is tried if it could save this many times the cost of its estimate
SECOND_ORDER_PENALTY = 1.25  # on its cost where the error limits it: it suffers most if the state grows faster
MIN_NONLINEAR_PHASE = 1e-4  # in a step; with less, it is V that shortens the step, and not a state that runs away
RUNAWAY_SHARE = 1e-3  # of the first step, or of that share of the run if that is shorter


class Limits(NamedTuple):
    """The longest steps that a stepper could take."""

    stepper: TimeStepper
    stable_dt: float
    accurate_dt: float = math.inf

    @property
    def is_limited_by_error(self) -> bool:
        """Whether the tolerance asks for a shorter step than stability does."""
        return self.accurate_dt < NEW_STEP_SHARE * self.stable_dt

    @property
    def new_dt(self) -> float:
        """A step that is safely within both limits."""
        safe_dt = NEW_STEP_SHARE * self.stable_dt
        floor = NEAR_STABLE * safe_dt if NEAR_STABLE * safe_dt <= self.accurate_dt else 0
        return min(safe_dt, max(new_step_share(self.stepper) * self.accurate_dt, floor))


def new_step_share(stepper: TimeStepper) -> float:
    """Return the share of the longest accurate step that a new step takes."""
    return 0.5 ** (1 / max(stepper.order, MARGIN_ORDER))


@dataclass(frozen=True)
class LimitFinder:
    """Finds the Limits of any stepper, for the error that `state` allows. All ranks must call each method."""

    present: PresentState
    state: ControllerState

    def stable(self, stepper: TimeStepper) -> Limits:
        """Return the limit of stability alone. If there is none, it is a step that safely spans the run."""
        limit = stepper.step_limit(self.present)
        self.refuse_runaway(limit)
        return Limits(stepper, 2 * self.present.time.duration if limit == math.inf else limit)

    def estimated(self, limits: Limits, trial_dt: float = math.inf) -> Limits:
        """Return these limits with the accurate step from a new estimate, whose trial steps are at most `trial_dt`."""
        stepper, state = limits.stepper, self.state
        trial_dt = min(trial_dt, limits.stable_dt, self.present.time.duration if stepper.takes_long_steps else math.inf)
        limits = self.with_error(
            limits, error_without_noise(stepper, self.present, trial_dt, state.noise, state.allowed)
        )
        if stepper.takes_long_steps and stepper.order > 2 and trial_dt > FAR_TRIAL * limits.accurate_dt:
            self.refuse_runaway(limits.accurate_dt)
            return self.estimated(limits, 2 * limits.accurate_dt)
        return limits

    def with_error(self, limits: Limits, errors: ErrorModel) -> Limits:
        """Return these limits with the longest step whose error over the whole run is allowed."""
        model, duration, allowed = self.present.model, self.present.time.duration, self.state.allowed
        errors = dataclasses.replace(errors, max_budget_steps=max_budget_steps(model))
        # Noise at the grid's scale is lost whatever the step, so an error no larger does not forbid the stable one.
        lenient = max(allowed, errors.exempt_amplitude / amplification(self.present, self.state.gain))

        def longest() -> float:
            dt = errors.longest_step(MAX_SLACK * limits.stable_dt, duration, lenient)
            if dt >= NEAR_STABLE * NEW_STEP_SHARE * limits.stable_dt:
                return dt
            return errors.longest_step(MAX_SLACK * limits.stable_dt, duration, allowed)

        return limits._replace(accurate_dt=model.world.on_root(longest))

    def fastest(self, steppers: Sequence[TimeStepper], known: Limits | None) -> Limits:
        """Return the limits of the stepper that would reach the end at the least cost. One's may be `known`."""
        best = known if known and known.stepper in steppers else None
        untried = [self.stable(stepper) for stepper in steppers if not best or stepper is not best.stepper]
        for hoped in sorted(untried, key=self._cost):
            if not best:
                best = self.estimated(hoped)
            elif self._may_beat(hoped, best):
                best = min(best, self.estimated(hoped), key=self._cost)
        assert best
        return best

    def _cost(self, limits: Limits) -> float:
        """Return the cost of the steps that are left. Hosts may round differently, so rank 0 decides."""
        penalty = SECOND_ORDER_PENALTY if limits.is_limited_by_error and limits.stepper.order == 2 else 1
        steps = math.ceil(self.present.time_left / limits.new_dt)
        return self.present.model.world.broadcast(penalty * limits.stepper.cost * steps)

    def _may_beat(self, hoped: Limits, best: Limits) -> bool:
        """Return whether a stepper, if only stability limited it, would save enough to repay an estimate."""
        stepper, least_cost = hoped.stepper, self._cost(hoped)
        trial_cost = stepper.cost * stepper.estimate_cost(least_cost / stepper.cost)
        is_outclassed = (
            self.present.model.world.broadcast(best.is_limited_by_error) and best.stepper.order > stepper.order
        )
        return not is_outclassed and least_cost + WORTH_A_TRIAL * trial_cost < self._cost(best)

    def refuse_runaway(self, dt: float) -> None:
        """Raise BlowUp if the state itself, and not a pulse in V, needs a step far shorter than it began with."""
        present, model, first_dt = self.present, self.present.model, self.state.first_dt
        is_due_to_state = max(present.nonlinear_frequency, present.bounds.wall_rate) * dt > MIN_NONLINEAR_PHASE
        is_tiny = dt < RUNAWAY_SHARE * min(first_dt, RUNAWAY_SHARE * present.time.duration)
        if dt > 0 and not (is_due_to_state and is_tiny):
            return
        advice = "Give time.dt to go on regardless."
        if "msd" in model.grid.boundary:
            advice = f"An msd wall fails when a vortex or a dark soliton reaches it. {advice}"
        raise BlowUp(
            f"the solution blew up by step {model.step} (t = {model.time:.6g}): with a peak density of "
            f"{present.sums['max_density']:.4g} it needs a step of {dt:.2g}, and began with {first_dt:.2g}. {advice}"
        )
