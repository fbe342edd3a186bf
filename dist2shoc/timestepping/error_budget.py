"""Divides the tolerance among a run's steps, so that the errors of all of them add up to less than it."""

import math

from ..physics.model import Model
from .controller import ControllerState
from .present_state import PresentState
from .rk4_error import ERROR_ORDER

SAFETY = 0.8  # the error is only an estimate, so it may take this share of the tolerance
MAX_GAIN_AMPLIFICATION = 1000  # the most that gain is taken to make an error grow by
MAX_LOG_GAIN = 100  # keeps the exponential of the gain finite
MIN_BUDGET_SHARE = 0.02  # of the tolerance, for a run whose end is moved on again and again
# With a V(t), the tolerance is divided among at most BUDGET_GROWTH times the steps so far plus BUDGET_HEAD_START, so
# that a brief pulse does not force tiny ones.
BUDGET_GROWTH, BUDGET_HEAD_START = 50, 1000


def max_budget_steps(model: Model) -> float:
    """Return the most steps among which the tolerance is divided."""
    return BUDGET_GROWTH * (model.step + BUDGET_HEAD_START) if model.is_time_dependent else math.inf


def set_allowed_error(state: ControllerState, present: PresentState, gain: float) -> None:
    """Set the error that a whole run of the coming steps may make. `gain` is the largest Im V until its end.

    A run whose end was moved on gets what the earlier ones have left.
    """
    time = present.time
    if state.tolerance != time.tolerance:
        state.spent_share = 0.0
    if (state.end, state.tolerance) != (time.end, time.tolerance):
        state.budget_share, state.gain = max(1 - state.spent_share, MIN_BUDGET_SHARE), gain
    state.allowed = SAFETY * state.budget_share * time.tolerance / amplification(present, state.gain)


def spend(state: ControllerState, share_of_allowed: float, share_of_run: float) -> None:
    """Record that a share of the run will be taken with steps that make this share of the allowed error."""
    state.spent_share += SAFETY * state.budget_share * share_of_allowed * share_of_run


def can_spend(state: ControllerState, share_of_allowed: float, share_of_run: float, share_before: float) -> bool:
    """Return whether such steps keep within the allowed error, or within what the run before them has left of it."""
    cost = SAFETY * state.budget_share * share_of_allowed * share_of_run
    return share_of_allowed <= 1 or state.spent_share + cost <= SAFETY * (share_before + share_of_run)


def amplification(present: PresentState, gain: float) -> float:
    """Return the factor by which an error made now will have grown by the end.

    Focusing magnifies any error. Gain turns an error in the norm into an ever larger one in phase. Neither applies to
    the means of a noisy run.
    """
    if present.is_noisy:
        return 1.0
    nonlinear, log_gain = present.nonlinear_frequency, min(2 * gain * present.time_left, MAX_LOG_GAIN)
    phase_to_come = nonlinear * math.expm1(log_gain) / (2 * gain) if gain else 0
    by_gain = min(1 + phase_to_come * min(1, ERROR_ORDER * gain / (nonlinear or 1)), MAX_GAIN_AMPLIFICATION)
    return by_gain * present.focusing_amplification
