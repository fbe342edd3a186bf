"""What a ground-state search holds fixed: sums of the components' norms, with some weights."""

import numpy as np

from ..case.case import Equation, GroundState
from ..case.section import ByComponent
from ..errors import InputError


class Constraints:
    def __init__(self, settings: GroundState, equation: Equation, total: float) -> None:
        """`total` is the whole norm, unless the settings have one for each component."""
        self._names, count = equation.names, len(equation.names)
        self._levels = None
        self._weights, self._targets = np.ones((1, count)), np.array([total])
        if isinstance(settings.norm, ByComponent):
            self._weights, self._targets = np.eye(count), np.array(equation.per_component(settings.norm))
        elif settings.magnetization is not None:
            self._levels = (count - 1) / 2 - np.arange(count)
            if abs(settings.magnetization) > self._levels[0] * total:
                limit = f"{self._levels[0] * total:g}, for {count} component(s) with a norm of {total:g}"
                raise InputError(f"can be at most {limit}", "ground_state.magnetization")
            self._weights = np.array([np.ones(count), self._levels])
            self._targets = np.array([total, settings.magnetization])

    def along_psi(self, overlaps: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Of a field with these overlaps with psi: the multiples of psi that would change what is held."""
        weights, total = self._weights, norms.sum()
        if len(weights) == 1 or self._levels is None:
            held = weights @ norms
            return weights.T @ np.divide(weights @ overlaps, held, out=np.zeros(len(held)), where=held > 0)
        return weights.T @ np.linalg.lstsq(weights * (norms / total) @ weights.T, weights @ overlaps / total, 1e-14)[0]

    def scales(self, norms: np.ndarray, key: str) -> np.ndarray:
        """The factors on components with these norms that meet the constraints."""
        if self._levels is not None:
            tilt = self._tilt(norms, key)
            return np.sqrt(tilt) * np.sqrt(self._targets[0]) / np.sqrt(tilt @ norms)
        held = self._weights @ norms
        if (is_empty := (held == 0) & (self._targets > 0)).any() or not np.isfinite(held).all():
            whose = (
                f"{self._names[np.argmax(is_empty)]} with a norm of 0"
                if len(held) > 1
                else f"a state whose norm is {held[0]:g}"
            )
            raise InputError(f"leaves {whose}, which cannot be rescaled", key)
        return self._weights.T @ (np.sqrt(self._targets) / np.sqrt(np.where(held > 0, held, 1)))

    def _tilt(self, norms: np.ndarray, key: str) -> np.ndarray:
        """Factors exp(slope m) on the norms that give the magnetization."""
        from scipy.optimize import brentq

        assert self._levels is not None
        excess = self._levels - self._targets[1] / self._targets[0]

        def tilt(slope: float) -> np.ndarray:
            return np.exp(slope * excess - (slope * excess).max())

        def mean(slope: float) -> float:
            return float(tilt(slope) * norms @ excess / (tilt(slope) @ norms or 1))

        limit = 200 / len(norms)
        if norms.any() and abs(mean(0)) < 1e-15:
            return tilt(0)
        if mean(-limit) < 0 < mean(limit):
            return tilt(brentq(mean, -limit, limit, xtol=1e-16))
        if norms[excess == 0].any():  # the other components must be empty
            return (excess == 0) * 1.0
        raise InputError("lacks the components that ground_state.magnetization needs", key)
