"""Fits a whole number of equal time steps into a stretch of time."""

import math

from ..errors import InputError

MAX_STEPS = 10**12  # no run could finish more
# Shares of the stability limit. The gap between them keeps small changes of the state from changing the step.
NEW_STEP_SHARE = 0.8  # the most that a new step may be
KEPT_STEP_SHARE = 0.9  # up to which the present step is kept


def equal_steps(duration: float, dt: float, advice: str = "") -> tuple[float, int]:
    """Return the length and number of the fewest equal steps, no longer than dt, that end exactly after `duration`.

    If they are too many, raise an InputError that ends in `advice`.
    """
    if dt == math.inf:  # nothing limits it
        dt = duration or 1.0
    if not duration <= MAX_STEPS * dt:
        count = duration / dt if dt else math.inf
        raise InputError(f"takes {count:.3g} steps of {dt:.3g}; the limit is {MAX_STEPS:.0e}. {advice}", "time.end")
    if math.isclose(round(duration / dt) * dt, duration, rel_tol=1e-12):
        return dt, round(duration / dt)
    steps = math.ceil(duration / dt)
    return duration / steps, steps
