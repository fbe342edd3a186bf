"""Fits the coming steps to V(t): shorter where it changes quickly, and ending exactly where it jumps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..case.case import Time
from ..physics.model import Model
from .error_estimate import fastest_frequency
from .potential_probe import RECENT_STEPS, PotentialProbe, Scan
from .step_counts import KEPT_STEP_SHARE, NEW_STEP_SHARE, equal_steps
from .stepper import TimeStepper

QUADRATURE_SAFETY = 5  # the error in V's integral is not all of its error, since V does not commute with the rest
MOVING_EDGE_SAFETY = 2
MIN_STEP = 64  # in the clock's resolution: a shorter step could not be told from rounding in the time
MIN_TAIL = 4  # likewise: a jump that is nearer to the end is the end
INCURABLE_EXCESS = 8  # an error this many times too large needs more than one shortening
MAX_FREQUENCY_RATIO = 1e9  # keeps its fifth power finite


class StepPlan(NamedTuple):
    """Some equal steps that follow V(t) well enough."""

    dt: float
    steps: int
    is_shortened: bool  # whether V(t) made dt shorter
    ends_on_event: bool  # whether these steps head for a jump in V, on which they will land


@dataclass(frozen=True)
class PotentialLimit:
    """The limit that V(t) puts on the time step. All ranks must call each method."""

    model: Model
    stepper: TimeStepper
    time: Time
    probe: PotentialProbe
    allowed: float  # the relative error of the whole run
    max_budget_steps: float  # the most steps that share it
    accurate_dt: float  # the longest step that the state itself allows
    goal: float  # the next time on which a step must end, wherever V jumps

    def plan_steps(self, dt: float, steps: int) -> StepPlan:
        """Return a step size of at most `dt`, and how many steps, up to `steps`, it integrates V(t) accurately."""
        now, end, resolution = self.model.time, self.time.end, self.time.resolution
        wanted_dt = longest_dt = dt
        event = None
        while True:
            goal = self.goal if event is None else event
            if event is not None or longest_dt < dt:
                dt, _ = equal_steps(goal - now, longest_dt, "V(t) changes too quickly.")
            count = max(1, min(steps, round((goal - now) / dt)))
            edges = now + dt * np.arange(count + 1.0)
            edges[-1] -= resolution / 2  # V may jump just there
            scan = self.probe.scan(edges)
            excess = self._excess(scan, dt)
            good = int(np.argmax(np.append(excess, math.inf) > 1))  # the steps before the first bad one
            if dt < MIN_STEP * resolution:
                break
            jump = self.probe.find_jump(scan, edges[good], edges[good + 1]) if good < count else None
            if jump is not None:
                event = jump
                self.probe.focus(event)
                continue
            # Rather take the good steps first, if the trouble is far ahead or one shortening would not cure it.
            is_far = 2 * good >= count or (good >= RECENT_STEPS and excess.max() > INCURABLE_EXCESS)
            if not is_far or not self._allows_moving_edges(scan, count * dt):
                longest_dt = dt * _shortening(excess, good, max(self.stepper.order, 4))
                continue
            count = good
            stable_dt = self._stable_dt_until(scan, edges[good])
            if dt <= KEPT_STEP_SHARE * stable_dt:
                break
            longest_dt = max(NEW_STEP_SHARE * stable_dt, dt / RECENT_STEPS)
            if longest_dt > NEW_STEP_SHARE * stable_dt:  # what is so unstable may lie far ahead: go half way
                steps = min(steps, count * RECENT_STEPS // 2)
        ends_on_event = event is not None and end - event > MIN_TAIL * resolution
        return StepPlan(dt, count, longest_dt < wanted_dt, ends_on_event)

    def _budget_steps(self, dt: float) -> float:
        """Return the number of steps of this length among which the allowed error is divided."""
        return min(self.time.duration / dt, self.max_budget_steps)

    def _allows_moving_edges(self, scan: Scan, duration: float) -> bool:
        """Return whether the error of sharp moving edges is within this duration's share of the allowed error."""
        # It falls on separate points in each step, so its squares add.
        return (MOVING_EDGE_SAFETY * scan.moving_edge_error) ** 2 * self.time.duration <= self.allowed**2 * duration

    def _excess(self, scan: Scan, dt: float) -> np.ndarray:
        """Return each step's error from V(t), as a multiple of what it is allowed."""
        errors = self.probe.norm(scan.errors) / self.allowed
        excess = QUADRATURE_SAFETY * errors * self._budget_steps(dt)
        # One step may take the share of several: at a kink in V, shorter steps would gain little.
        is_lone = np.count_nonzero(excess > 1) == 1
        if is_lone and errors.max() * self._budget_steps(self.probe.usual_dt) <= RECENT_STEPS:
            excess = np.minimum(excess, 1)
        if self.stepper.takes_long_steps:  # they are each checked, with V(t) in them
            return excess
        # A change in V also shifts the state's frequencies, which the steps must still follow.
        order = self.stepper.order_for_potential
        present = fastest_frequency(self.accurate_dt, self._budget_steps(self.accurate_dt), self.allowed, order)
        fastest = fastest_frequency(dt, self._budget_steps(dt), self.allowed, order)
        ratios = np.minimum((present + scan.frequency_shifts) / fastest, MAX_FREQUENCY_RATIO)
        return np.maximum(excess, ratios ** (order + 1) / 2)

    def _stable_dt_until(self, scan: Scan, until: float) -> float:
        """Return the longest stable step for V at the time `until`, and at its largest change before then."""
        if self.stepper.takes_long_steps:
            return math.inf
        values = scan.values[scan.times <= max(until, scan.times[0])]
        most_changed = float(scan.times[np.argmax(abs(values - values[0]).max(axis=1))])
        times = list(dict.fromkeys([most_changed, float(until)]))
        return self.stepper.max_stable_dt(self.model.hamiltonian.stability_bounds(times))


def _shortening(excess: np.ndarray, good: int, order: int) -> float:
    """Return the factor on dt, a power of sqrt(2) below 1, if only the first `good` steps are accurate enough.

    `excess` is each step's error as a multiple of what it is allowed.
    """
    if good == len(excess):  # only moving edges fail, and their error is of first order
        return 0.5
    # As the order would need; but if the trouble lies ahead, just enough to walk up to it.
    factor = max(excess.max() ** (-1 / order), max(good, 1) / RECENT_STEPS)
    return 2 ** min(math.floor(2 * math.log2(factor)) / 2, -0.5)
