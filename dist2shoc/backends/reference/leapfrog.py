"""One leapfrog stage in NumPy, as a reference for the compiled kernels."""

import numpy as np

from ..kernels import Kick
from .equations import RightHandSide
from .points import Points, is_in_hard_wall
from .stability_bounds import density


def leapfrog_values(rhs: RightHandSide, points: Points, weight: float, kick: Kick) -> np.ndarray:
    """Return one component after a kick of the time `weight`, and after its local terms. It is valid off the walls."""
    before = points.take(rhs.psi)
    rate = 1j * rhs.terms(points, with_lz=False).a_laplacian
    psi = before.copy()
    for _ in range(2 if kick.is_doubled else 1):
        if kick.is_imaginary:
            psi.imag += weight * rate.imag
        else:
            psi.real += weight * rate.real
    was_in_wall = is_in_hard_wall(before) if rhs.has_walls else False
    if not kick.local_dt:
        return np.where(was_in_wall, before, psi + 0j)
    v = rhs.potential(points)
    half_growth = np.exp(v.imag * (kick.local_dt / 2))
    psi = np.where(was_in_wall, 0, psi) * half_growth
    rho = density(psi)
    frequency = (rhs.parameters.constant_s + rhs.parameters.constant_quintic * rho) * rho - v.real
    psi = psi * np.exp(1j * kick.local_dt * frequency) * half_growth
    return np.where(v.real == np.inf, -np.zeros((), psi.dtype), psi + 0j)
