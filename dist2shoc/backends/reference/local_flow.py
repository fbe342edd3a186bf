"""Split-step's local part: RK4 within the exact flow of V, s and quintic at the first density (Lawson's method)."""

from collections.abc import Sequence

import numpy as np

from .equations import RightHandSide
from .points import Points
from .stability_bounds import density


def local_flow(each: Sequence[RightHandSide], p: Points, dt: float) -> np.ndarray:
    """By component: psi after this time."""
    psi, terms = np.array(each[0].all_at(p)), each[0].tabulation.terms
    turned = np.reshape([1j + rhs.own.damping for rhs in each], [-1] + [1] * (psi.ndim - 1)).astype(psi.dtype)

    def shifts(state: np.ndarray) -> np.ndarray:
        densities = zip(each, density(state), strict=True)
        return np.array([(rhs.own.constant_s + rhs.own.constant_quintic * n) * n for rhs, n in densities])

    def rest(state: np.ndarray) -> np.ndarray:
        forces = [terms.force(n, list(state), each[0].coefficients(p)) for n in range(len(each))] if terms else 0
        return turned * ((shifts(state) - first) * state - forces)

    first = shifts(psi)
    rate = turned * np.array([shift - rhs.potential(p) for rhs, shift in zip(each, first, strict=True)])
    if not terms and not turned.real.any() and not each[0].tabulation.is_complex:
        return np.exp(dt * rate) * psi
    half = np.exp(dt / 2 * rate)
    k1 = rest(psi)
    k2 = rest(half * (psi + dt / 2 * k1))
    k3 = rest(half * psi + dt / 2 * k2)
    k4 = rest(half * (half * psi + dt * k3))
    return half * (half * (psi + dt / 6 * k1) + dt / 3 * (k2 + k3)) + dt / 6 * k4
