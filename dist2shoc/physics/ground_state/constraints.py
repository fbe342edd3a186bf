"""What a ground-state search holds fixed: the total norm, each component's norm, or the norm and the magnetization."""

import numpy as np

from ...case.case import Equation, GroundState
from ...case.section import ByComponent
from ...errors import InputError

MAX_LOG_RATIO = 200  # between the factors on two components' norms; a larger one would overflow in products


class Constraints:
    """Linear constraints on the components' norms: weights @ norms = targets."""

    def __init__(self, settings: GroundState, equation: Equation, total_norm: float) -> None:
        count = len(equation.names)
        self._names = equation.names
        self._m = None  # each component's spin projection, if the magnetization is fixed
        self._weights = np.ones((1, count))
        self._targets = np.array([total_norm])
        if isinstance(settings.norm, ByComponent):
            self._weights = np.eye(count)
            self._targets = np.array(equation.per_component(settings.norm))
        elif settings.magnetization is not None:
            self._m = (count - 1) / 2 - np.arange(count)
            if abs(settings.magnetization) > self._m[0] * total_norm:
                limit = f"{self._m[0] * total_norm:g}, for {count} component(s) with a norm of {total_norm:g}"
                raise InputError(f"can be at most {limit}", "ground_state.magnetization")
            self._weights = np.array([np.ones(count), self._m])
            self._targets = np.array([total_norm, settings.magnetization])

    def multipliers(self, overlaps: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Return the multiple of each component of psi to subtract from a field, so that it keeps the constraints.

        `overlaps` are those of the field with psi, and `norms` are psi's, both by component.
        """
        weights, total = self._weights, norms.sum()
        if len(weights) == 1 or self._m is None:
            present = weights @ norms
            return weights.T @ np.divide(weights @ overlaps, present, out=np.zeros(len(present)), where=present > 0)
        return weights.T @ np.linalg.lstsq(weights * (norms / total) @ weights.T, weights @ overlaps / total, 1e-14)[0]

    def scales(self, norms: np.ndarray, key: str) -> np.ndarray:
        """Return the factors on components with these norms that meet the constraints. `key` is for any error."""
        if self._m is not None:
            factors = self._magnetizing_factors(self._m, norms, key)
            return np.sqrt(factors) * np.sqrt(self._targets[0]) / np.sqrt(factors @ norms)
        present = self._weights @ norms
        is_empty = (present == 0) & (self._targets > 0)
        if is_empty.any() or not np.isfinite(present).all():
            what = f"a state whose norm is {present[0]:g}"
            if len(present) > 1:
                what = f"{self._names[np.argmax(is_empty)]} with a norm of 0"
            raise InputError(f"leaves {what}, which cannot be rescaled", key)
        return self._weights.T @ (np.sqrt(self._targets) / np.sqrt(np.where(present > 0, present, 1)))

    def _magnetizing_factors(self, m: np.ndarray, norms: np.ndarray, key: str) -> np.ndarray:
        """Return factors on the norms, of the form exp(field m), that give the magnetization per unit norm."""
        from scipy.optimize import brentq

        excess = m - self._targets[1] / self._targets[0]

        def factors(field: float) -> np.ndarray:
            return np.exp(field * excess - (field * excess).max())

        def mean_excess(field: float) -> float:
            return float(factors(field) * norms @ excess / (factors(field) @ norms or 1))

        limit = MAX_LOG_RATIO / len(norms)
        if norms.any() and abs(mean_excess(0)) < 1e-15:
            return factors(0)
        if mean_excess(-limit) < 0 < mean_excess(limit):
            return factors(brentq(mean_excess, -limit, limit, xtol=1e-16))
        if norms[excess == 0].any():  # the other components must be empty
            return (excess == 0) * 1.0
        raise InputError("lacks the components that ground_state.magnetization needs", key)
