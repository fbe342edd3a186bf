"""Split-step's local terms in NumPy, as a reference for compiled/split_step.h."""

import numpy as np

from .local_equation import LocalEquation


def after_local_terms(equation: LocalEquation, psi: np.ndarray, dt: float) -> np.ndarray:
    """Return psi, indexed by component first, after the time dt under the local terms alone.

    V, s and quintic at the initial density are integrated exactly, and the remainder by RK4 (Lawson's method).
    """
    prefactor = (1j + equation.damping).astype(psi.dtype)
    if equation.conserves_each_norm and not equation.damping.any() and not equation.has_complex_potential:
        # Each density is constant, so there is no remainder.
        return np.exp(dt * (prefactor * (equation.turning_rates(psi) - equation.potential))) * psi
    initial_shifts = equation.nonlinear_shifts(psi)

    def remainder(state: np.ndarray) -> np.ndarray:
        return prefactor * ((equation.nonlinear_shifts(state) - initial_shifts) * state - equation.forces(state))

    half = np.exp(dt / 2 * (prefactor * (initial_shifts - equation.potential)))
    k1 = remainder(psi)
    k2 = remainder(half * (psi + dt / 2 * k1))
    k3 = remainder(half * psi + dt / 2 * k2)
    k4 = remainder(half * (half * psi + dt * k3))
    return half * (half * (psi + dt / 6 * k1) + dt / 3 * (k2 + k3)) + dt / 6 * k4
