"""The error that RK4 makes in a state whose frequencies are known."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

ORDER = 5  # of the time derivative that sets the error
WORST = 1.5  # however wrong a part of psi is, its error is about its own size


@dataclass(frozen=True)
class Spectrum:
    """Known by the norms of psi's first few time derivatives, which are its moments."""

    interval: float
    differences: np.ndarray  # norms of the 0th to 5th differences of psi over that interval, relative to the 0th
    nonlinear: float  # the frequency that the density adds, where psi is
    exempt: float  # the amplitude of its fastest part, whose error does not count
    most_steps: float = math.inf  # for which it is taken to last

    @functools.cached_property
    def _ratios(self) -> np.ndarray:
        """Those of a true spectrum never fall."""
        return np.maximum.accumulate(np.minimum(self.differences[1:] / self.differences[:-1], 4))

    @functools.cached_property
    def _lines(self) -> tuple[np.ndarray, np.ndarray]:
        """A few frequencies that have these moments, and their shares of the norm."""
        from scipy.optimize import nnls

        angles = np.geomspace(self._ratios[0] / 4, 2 * self._ratios[-1], 80)
        powers = np.cumprod(np.vstack([np.ones_like(angles), angles / self._ratios[:, None]]), axis=0) ** 2
        scales = powers.max(axis=0)
        shares = nnls(powers / scales, np.ones(len(powers)), maxiter=10_000)[0] / scales
        from_fastest = np.cumsum(shares[::-1])[::-1]
        counted = np.clip(from_fastest - self.exempt**2, 0, shares)
        return angles[counted > 0] / self.interval, counted[counted > 0]

    def error(self, dt: np.ndarray, duration: float) -> np.ndarray:
        """Relative, after this time, for each step."""
        frequencies, shares = self._lines
        phase, loss = _per_step(dt[:, None] * frequencies, dt[:, None] * self.nonlinear)
        steps = np.minimum(duration / dt[:, None], self.most_steps)
        lost = np.minimum(steps * loss, 1) @ shares
        return np.sqrt(np.minimum(steps * phase, WORST) ** 2 @ shares) + self.nonlinear * duration / 2 * lost

    def longest_step(self, limit: float, duration: float, allowed: float) -> float:
        # A quick answer for a slow state: as if all that is in the third difference were as fast as the fifth.
        amplitude = float(np.prod(self._ratios[:3] / self._ratios[-1]))
        if error_at_most(self._ratios[-1] / self.interval, self.nonlinear, limit, duration, amplitude) <= allowed:
            return limit
        return ladder(limit, lambda dt: self.error(dt, duration) > allowed)


def ladder(limit: float, is_too_long: Callable[[np.ndarray], np.ndarray]) -> float:
    """The longest step that will do, among rungs below the limit: rounding in an estimate then seldom changes it."""
    rungs = limit * 2 ** (-np.arange(64 * 40) / 64)
    return float(rungs[min(int(is_too_long(rungs).sum()), len(rungs) - 1)])


def fastest_frequency(dt: float, steps: float, allowed: float) -> float:
    """Of a linear wave that so many steps of dt follow to the allowed error."""
    return (120 * allowed / steps) ** (1 / ORDER) / dt


def _per_step(angle: Any, nonlinear: Any) -> tuple[Any, Any]:
    """RK4's error in phase on psi_t = -i (v + |psi|^2) psi, and the share of the norm that it loses.

    A loss of norm changes the nonlinear frequency, and so becomes an error in phase too.
    """
    phase = angle**3 * (angle**2 + 2.5 * nonlinear * angle + 10 * nonlinear**2) / 120
    return phase, angle**4 * np.maximum(abs(angle**2 - 1.5 * nonlinear**2), angle**2 / 4) / 72


def error_at_most(frequency: float, nonlinear: float, dt: float, duration: float, amplitude: float = 1.0) -> float:
    phase, loss = _per_step(min(frequency * dt, 1e9), min(nonlinear * dt, 1e9))
    return duration / dt * amplitude * (phase + nonlinear * duration / 2 * amplitude * loss)


def linear_error(angles: np.ndarray) -> np.ndarray:
    """Of steps that turn the phase so far."""
    return _per_step(np.minimum(angles, 10), 0)[0]
