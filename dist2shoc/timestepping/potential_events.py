"""Fits the next steps to V(t): shorter where it changes quickly, and ending exactly where it switches."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..case.case import Time
from ..physics.model import System
from .intervals import steps_across
from .potential_probe import RECENT_STEPS, Drive, Scan
from .rk4_error import ORDER, fastest_frequency
from .stability import DEFAULT_SHARE, KEPT_SHARE

SAFETY = 5  # V's quadrature is not all of its error: it does not commute with the rest


class Course(NamedTuple):
    dt: float
    steps: int  # for which it is good
    is_shortened: bool
    is_cut_short: bool  # by a switch, on which its steps would land


@dataclass(frozen=True)
class Follower:
    """Collective throughout."""

    system: System
    time: Time
    drive: Drive
    allowed: float  # the error of the whole run
    most_sharing: float  # the most steps that share it
    accurate: float  # the longest step that the state itself allows

    def course(self, dt: float, steps: int) -> Course:
        """Of no longer steps than these, and no more."""
        now, end, instant = self.system.time, self.time.end, self.time.instant
        wanted, longest, switch = dt, dt, None
        while True:
            goal = end if switch is None else switch
            if switch is not None or longest < dt:
                dt, _ = steps_across(goal - now, longest, "V(t) changes too quickly.")
            count = max(1, min(steps, round((goal - now) / dt)))
            edges = now + dt * np.arange(count + 1.0)
            edges[-1] -= instant / 2  # V may switch just there
            scan = self.drive.scan(edges)
            excess = self._excess(scan, dt)
            good = int(np.argmax(np.append(excess, 2) > 1))
            if dt < 64 * instant:
                break
            if good < count and (found := self.drive.switch_within(scan, edges[good], edges[good + 1])) is not None:
                self.drive.focus(switch := found)
                continue
            # Better a few steps, if the trouble is far ahead or more than one shortening would cure.
            is_far = 2 * good >= count or (good >= RECENT_STEPS and excess.max() > 8)
            if is_far and self._allows_sweep(scan, count * dt):
                count, bound = good, self._bound_until(scan, edges[good])
                if dt <= KEPT_SHARE * bound:
                    break
                longest = max(DEFAULT_SHARE * bound, dt / RECENT_STEPS)
                if longest > DEFAULT_SHARE * bound:  # what is so unstable may lie far ahead: go half way
                    steps = min(steps, count * RECENT_STEPS // 2)
            else:
                # As fourth order would need; but if the trouble lies ahead, just enough to walk up to it.
                factor = 0.5 if good == count else max(excess.max() ** -0.25, max(good, 1) / RECENT_STEPS)
                longest = dt * 2 ** min(math.floor(2 * math.log2(factor)) / 2, -0.5)
        return Course(dt, count, longest < wanted, switch is not None and end - switch > 4 * instant)

    def _sharing(self, dt: float) -> float:
        return min(self.time.duration / dt, self.most_sharing)

    def _allows_sweep(self, scan: Scan, duration: float) -> bool:
        """The errors of a moving edge fall on separate points, so their squares add."""
        return (2 * scan.swept) ** 2 * self.time.duration <= self.allowed**2 * duration

    def _excess(self, scan: Scan, dt: float) -> np.ndarray:
        """Each step's error from V(t), over what it is allowed."""
        errors = self.drive.size(scan.errors) / self.allowed
        excess = SAFETY * errors * self._sharing(dt)
        # One step may take the share of several: at a kink in V, shorter steps would gain little.
        if np.count_nonzero(excess > 1) == 1 and errors.max() * self._sharing(self.drive.usual_dt) <= RECENT_STEPS:
            excess = np.minimum(excess, 1)
        present, fastest = (fastest_frequency(step, self._sharing(step), self.allowed) for step in (self.accurate, dt))
        return np.maximum(excess, np.minimum((present + scan.shifts) / fastest, 1e9) ** ORDER / 2)

    def _bound_until(self, scan: Scan, until: float) -> float:
        values = scan.values[scan.times <= max(until, scan.times[0])]
        farthest = float(scan.times[np.argmax(abs(values - values[0]).max(axis=1))])
        return self.system.bound(self.system.hamiltonian.extremes(list(dict.fromkeys([farthest, float(until)]))))
