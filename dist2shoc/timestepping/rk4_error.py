"""The error that RK4 makes in a state whose frequencies are known."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .error_estimate import MAX_ERROR, ErrorModel

ERROR_ORDER = 5  # of the time derivative that sets one step's error
FITTED_FREQUENCIES = 80
MAX_RATIO = 4  # of one difference to the one before; a larger one is rounding noise
MAX_ANGLE = 1e9  # radians in a step, at which the formulas are cut off before they overflow


@dataclass(frozen=True)
class RK4ErrorModel(ErrorModel):
    """Finds the frequencies in psi from the norms of its first time derivatives, which are their moments."""

    interval: float
    differences: np.ndarray  # norms of the 0th to 5th differences of psi over that interval, relative to the 0th
    nonlinear_frequency: float  # its root mean square over the cloud

    @functools.cached_property
    def _ratios(self) -> np.ndarray:
        """The ratio of each time difference to the one before, made non-decreasing, as it is for any true spectrum."""
        return np.maximum.accumulate(np.minimum(self.differences[1:] / self.differences[:-1], MAX_RATIO))

    @functools.cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies fitted to the time differences, and their shares of the norm. Exempt noise is left out."""
        from scipy.optimize import nnls

        angles = np.geomspace(self._ratios[0] / 4, 2 * self._ratios[-1], FITTED_FREQUENCIES)
        moments = np.cumprod(np.vstack([np.ones_like(angles), angles / self._ratios[:, None]]), axis=0) ** 2
        scales = moments.max(axis=0)
        shares = nnls(moments / scales, np.ones(len(moments)), maxiter=10_000)[0] / scales
        this_and_faster = np.cumsum(shares[::-1])[::-1]
        counted = np.clip(this_and_faster - self.exempt_amplitude**2, 0, shares)
        return angles[counted > 0] / self.interval, counted[counted > 0]

    def error(self, dt: np.ndarray, duration: float) -> np.ndarray:
        frequencies, shares = self._spectrum
        phase, loss = _error_of_step(dt[:, None] * frequencies, dt[:, None] * self.nonlinear_frequency)
        steps = np.minimum(duration / dt[:, None], self.max_budget_steps)
        lost_norm = np.minimum(steps * loss, 1) @ shares
        phase_error = np.sqrt(np.minimum(steps * phase, MAX_ERROR) ** 2 @ shares)
        return phase_error + self.nonlinear_frequency * duration / 2 * lost_norm

    def longest_step(self, limit: float, duration: float, allowed: float) -> float:
        # A slow state needs no fit: take all that is in the third difference to be as fast as the fifth.
        amplitude = float(np.prod(self._ratios[:3] / self._ratios[-1]))
        fastest = self._ratios[-1] / self.interval
        if error_at_most(fastest, self.nonlinear_frequency, limit, duration, amplitude) <= allowed:
            return limit
        return super().longest_step(limit, duration, allowed)


def _error_of_step(angle: Any, nonlinear_angle: Any) -> tuple[Any, Any]:
    """Return one step's error in phase, and the share of the norm that it loses, for psi_t = -i (V + |psi|^2) psi.

    The step turns psi by `angle`, of which `nonlinear_angle` is due to the density.
    """
    phase = angle**3 * (angle**2 + 2.5 * nonlinear_angle * angle + 10 * nonlinear_angle**2) / 120
    loss = angle**4 * np.maximum(abs(angle**2 - 1.5 * nonlinear_angle**2), angle**2 / 4) / 72
    return phase, loss


def error_at_most(frequency: float, nonlinear: float, dt: float, duration: float, amplitude: float = 1.0) -> float:
    """Return the relative error after `duration`, if a part of psi of this amplitude has this frequency.

    A loss of norm changes the `nonlinear` frequency, and so becomes an error in phase too.
    """
    phase, loss = _error_of_step(min(frequency * dt, MAX_ANGLE), min(nonlinear * dt, MAX_ANGLE))
    return duration / dt * amplitude * (phase + nonlinear * duration / 2 * amplitude * loss)
