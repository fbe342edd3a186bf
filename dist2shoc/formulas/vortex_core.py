"""Solves for the radial profile f of a vortex of charge m: f'' + f'/r - m^2 f / r^2 + f - f^3 = 0."""

import functools
from typing import Any

import numpy as np

from .primitives import primitive

MAX_CHARGE = 50


def _envelope(m: int, r: Any) -> Any:
    """Return a function that rises as r^m and tends to 1, so that f divided by it is smooth and of order 1."""
    return (r * r / (r * r + _core_radius_squared(m))) ** (m / 2)


def _core_radius_squared(m: int) -> float:
    return 2.0 + m


def _far_field(m: int, r: Any) -> Any:
    """Return the asymptotic series of f for large r, up to 1 / r^4."""
    return 1 - m**2 / (2 * r**2) - m**2 * (m**2 + 8) / (8 * r**4)


def _far_radius(m: int) -> float:
    """Return the radius, in healing lengths, beyond which the asymptotic series replaces the numerical solution."""
    return 60.0 + 20 * m


@functools.cache
def _ratio_to_envelope(m: int) -> Any:
    """Solve the boundary value problem for u = f / envelope, and return a function of r that gives (u, u')."""
    from scipy.integrate import solve_bvp

    far = _far_radius(m)

    def derivatives(r: Any, u: Any) -> Any:
        q = r * r + _core_radius_squared(m)
        linear = 1 - 2 * m * (m + 1) / q + m * (m + 2) * r * r / q**2
        return np.vstack([u[1], 2 * m * r / q * u[1] - (linear - (_envelope(m, r) * u[0]) ** 2) * u[0]])

    def boundary_residuals(inner: Any, outer: Any) -> Any:
        return np.array([inner[1], outer[0] - _far_field(m, far) / _envelope(m, far)])

    # The starting mesh is densest in the core. solve_bvp() takes the term -(2 m + 1) u' / r apart, as S.
    mesh = far * np.linspace(0, 1, 400) ** 2
    guess = np.vstack([np.ones_like(mesh), np.zeros_like(mesh)])
    singular = np.array([[0.0, 0.0], [0.0, -(2.0 * m + 1)]])
    solution = solve_bvp(derivatives, boundary_residuals, mesh, guess, S=singular, tol=1e-10, max_nodes=100_000)
    if not solution.success:
        raise RuntimeError(f"no core profile for charge {m}: {solution.message}")
    return solution.sol


@primitive
def core_ratio(m: Any, r: Any) -> Any:
    """Return f over its envelope, for a charge m >= 1, within the radius of the numerical solution."""
    return _ratio_to_envelope(int(m))(r)[0]


def core_spline(m: int) -> np.ndarray:
    """Return core_ratio() for a kernel: a row for each piece, with its first r and then its cubic's coefficients."""
    spline = _ratio_to_envelope(m)
    return np.column_stack([spline.x[:-1], *spline.c[..., 0]])


def core_profile(m: int, r: Any) -> Any:
    """Return the amplitude f, from 0 to 1, at r healing lengths from the centre of a vortex of charge m >= 0."""
    if m == 0:
        return r**0.0
    far = _far_radius(m)
    near = np.minimum(r, far)
    inside = core_ratio(m, near) * _envelope(m, near)
    return np.where(r < far, inside, _far_field(m, np.maximum(r, far)))
