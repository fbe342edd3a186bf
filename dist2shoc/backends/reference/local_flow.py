"""The local part of a splitting method: the terms without derivatives, integrated at each point on its own."""

from collections.abc import Sequence

import numpy as np

from .equations import RightHandSide
from .points import Points
from .stability_bounds import density


def local_flow(equations: Sequence[RightHandSide], points: Points, dt: float) -> np.ndarray:
    """Return psi, indexed by component first, after a time `dt` under the local terms alone.

    V, s and quintic at the initial density are integrated exactly, and the remainder by RK4 (Lawson's method).
    """
    psi = np.array(equations[0].state_at(points))
    terms = equations[0].tabulation.terms
    by_component = [-1] + [1] * (psi.ndim - 1)
    prefactor = np.reshape([1j + rhs.parameters.damping for rhs in equations], by_component).astype(psi.dtype)

    def nonlinear_shifts(state: np.ndarray) -> np.ndarray:
        densities = zip(equations, density(state), strict=True)
        return np.array(
            [(rhs.parameters.constant_s + rhs.parameters.constant_quintic * rho) * rho for rhs, rho in densities]
        )

    def remainder(state: np.ndarray) -> np.ndarray:
        components = range(len(equations))
        forces = [terms.force(n, list(state), equations[0].coefficients(points)) for n in components] if terms else 0
        return np.where(is_in_wall, 0, prefactor * ((nonlinear_shifts(state) - initial_shifts) * state - forces))

    initial_shifts = nonlinear_shifts(psi)
    v = np.array([np.broadcast_to(rhs.potential(points), psi.shape[1:]) for rhs in equations])
    is_in_wall = v.real == np.inf
    rate = prefactor * (initial_shifts - np.where(is_in_wall, 0, v))
    if not terms and not prefactor.real.any() and not equations[0].tabulation.is_complex:
        return np.exp(dt * rate) * psi  # the density is constant, so there is no remainder
    half = np.exp(dt / 2 * rate)
    k1 = remainder(psi)
    k2 = remainder(half * (psi + dt / 2 * k1))
    k3 = remainder(half * psi + dt / 2 * k2)
    k4 = remainder(half * (half * psi + dt * k3))
    return half * (half * (psi + dt / 6 * k1) + dt / 3 * (k2 + k3)) + dt / 6 * k4
