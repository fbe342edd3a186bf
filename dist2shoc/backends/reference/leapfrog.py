"""Leapfrog in NumPy, as a reference for compiled/leapfrog.h: the kick, and the local terms that follow it."""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..kernels import Kick
from .equations import RightHandSide
from .local_equation import LocalEquation
from .points import Points, is_in_hard_wall
from .stability_bounds import density

MAX_ITERATIONS = 60  # of the implicit midpoint rule; at the stability bound each halves the error
CONVERGED = 4  # roundings, by which the last iteration changes psi
# The series for exp(i x) and for exp(x), which compiled/leapfrog.h explains.
TURN_SERIES = (1, 1j, -1 / 2, -1j / 6, 1 / 24, 1j / 128, -1 / 1152)
GAIN_SERIES = tuple(1 / math.factorial(power) for power in range(8))


def kicked(rhs: RightHandSide, points: Points, weight: float, kick: Kick) -> np.ndarray:
    """Return one component after a kick of the time `weight`. It is valid off the walls of the box."""
    before = points.take(rhs.psi)
    laplacian = sum(rhs.a[axis] * rhs.derivatives(points, axis, with_first=False)[0] for axis in rhs.axes)
    psi = before.copy()
    # Adding zero clears a minus zero, which would mark a hard wall, or tell where the step was last closed.
    if kick.is_imaginary:
        psi.imag = psi.imag + weight * laplacian.real + 0
    else:
        psi.real = psi.real - kick.closing_weight * laplacian.imag - weight * laplacian.imag + 0
    return np.where(is_in_hard_wall(before), before, psi) if rhs.has_walls else psi


def after_local_terms(equation: LocalEquation, psi: np.ndarray, dt: float) -> np.ndarray:
    """Return psi, indexed by component first, after the time dt under the local terms, by a symmetric splitting."""
    v = equation.potential
    half_gain = polyval(v.imag * (dt / 2), GAIN_SERIES)
    psi = psi * half_gain
    if equation.conserves_each_norm:
        return psi * polyval(dt * (equation.turning_rates(psi) - v.real), TURN_SERIES) * half_gain
    half_turn = polyval(-dt / 2 * v.real, TURN_SERIES)
    return _after_midpoint_rule(equation, psi * half_turn, dt) * half_turn * half_gain


def _after_midpoint_rule(equation: LocalEquation, psi: np.ndarray, dt: float) -> np.ndarray:
    """Return psi after the time dt under all local terms but V. A phase that all components share is turned exactly."""
    middle = psi
    common_rate = np.zeros(psi.shape[1:], psi.real.dtype)
    goes_on = np.ones(psi.shape[1:], bool)  # by point, so that no point's result depends on the others'
    for _ in range(MAX_ITERATIONS):
        g = equation.nonlinear_shifts(middle) * middle - equation.forces(middle)
        total = density(middle).sum(axis=0)
        rate = np.where((total > 0) & equation.conserves_norm, (middle.conj() * g).real.sum(axis=0) / total, 0)
        following = psi + 0.5j * dt * (g - rate * middle)
        change = density(following - middle).sum(axis=0)
        middle, common_rate = np.where(goes_on, following, middle), np.where(goes_on, rate, common_rate)
        goes_on &= change > (CONVERGED * np.finfo(psi.dtype).eps) ** 2 * total
        if not goes_on.any():
            break
    return (2 * middle - psi) * polyval(dt * common_rate, TURN_SERIES)
