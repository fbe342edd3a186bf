"""The error that RK4 makes in a state whose frequencies are known."""

import contextlib
import functools
import math
from dataclasses import dataclass

import numpy as np

from .error_estimate import MAX_ERROR, ErrorModel

ERROR_ORDER = 5  # of the time derivative that sets one step's error
MAX_SQUARE = 4  # of a fitted frequency, over that of the last two differences; a higher one comes from rounding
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
    def _spectrum(self) -> list[tuple[float, float]]:
        """Frequencies that give these time differences, with their shares of the norm. Exempt noise is left out."""
        fastest = self._ratios[-1]
        squares, shares = np.transpose(sorted(_gauss_rule(np.cumprod([1, *self._ratios / fastest]) ** 2)))
        this_and_faster = np.cumsum(shares[::-1])[::-1]
        counted = np.clip(this_and_faster - self.exempt_amplitude**2, 0, shares)
        return list(zip((np.sqrt(squares) * fastest / self.interval).tolist(), counted.tolist(), strict=True))

    def error(self, dt: float, duration: float) -> float:
        steps = min(duration / dt, self.max_budget_steps)
        lost_norm = squared_phase_error = 0.0
        for frequency, share in self._spectrum:
            phase, loss = _error_of_step(dt * frequency, dt * self.nonlinear_frequency)
            lost_norm += min(steps * loss, 1) * share
            squared_phase_error += min(steps * phase, MAX_ERROR) ** 2 * share
        return math.sqrt(squared_phase_error) + self.nonlinear_frequency * duration / 2 * lost_norm

    def longest_step(self, limit: float, duration: float, allowed: float) -> float:
        # A slow state needs no fit: take all that is in the third difference to be as fast as the fifth.
        amplitude = float(np.prod(self._ratios[:3] / self._ratios[-1]))
        fastest = self._ratios[-1] / self.interval
        if error_at_most(fastest, self.nonlinear_frequency, limit, duration, amplitude) <= allowed:
            return limit
        return super().longest_step(limit, duration, allowed)


def _gauss_rule(moments: np.ndarray) -> list[tuple[float, float]]:
    """Return positive points, each with a weight, that have this even number of moments from the 0th on.

    This is Gauss's quadrature rule. Where rounding leaves no such points, fewer are fitted to the last moments, and the
    others to what those leave of the first.
    """
    for count in range(len(moments) // 2, 0, -1):
        skipped = len(moments) - 2 * count
        hankel = skipped + np.add.outer(range(count), range(count))
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(np.linalg.cholesky(moments[hankel]))
            points, vectors = np.linalg.eigh(inverse @ moments[hankel + 1] @ inverse.T)
            if points[0] > 0 and points[-1] <= MAX_SQUARE:
                weights = moments[skipped] * vectors[0] ** 2 / points**skipped
                remainder = moments[:skipped] - weights @ np.vander(points, skipped, increasing=True)
                return [*zip(points.tolist(), weights.tolist(), strict=True), *_gauss_rule(remainder)]
    return _gauss_rule(moments[:-2]) if len(moments) else []


def _error_of_step(angle: float, nonlinear_angle: float) -> tuple[float, float]:
    """Return one step's error in phase, and the share of the norm that it loses, for psi_t = -i (V + |psi|^2) psi.

    The step turns psi by `angle`, of which `nonlinear_angle` is due to the density.
    """
    angle, nonlinear_angle = min(angle, MAX_ANGLE), min(nonlinear_angle, MAX_ANGLE)
    phase = angle**3 * (angle**2 + 2.5 * nonlinear_angle * angle + 10 * nonlinear_angle**2) / 120
    loss = angle**4 * max(abs(angle**2 - 1.5 * nonlinear_angle**2), angle**2 / 4) / 72
    return phase, loss


def error_at_most(frequency: float, nonlinear: float, dt: float, duration: float, amplitude: float = 1.0) -> float:
    """Return the relative error after `duration`, if a part of psi of this amplitude has this frequency.

    A loss of norm changes the `nonlinear` frequency, and so becomes an error in phase too.
    """
    phase, loss = _error_of_step(frequency * dt, nonlinear * dt)
    return duration / dt * amplitude * (phase + nonlinear * duration / 2 * amplitude * loss)
