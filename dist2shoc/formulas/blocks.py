"""Building blocks for states and potentials. They multiply together, in formulas and in scripts.

Each takes coordinates first, so `vortex(x - 1, y)` is a vortex at (1, 0).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .vortex_core import MAX_CHARGE, core_profile

__all__ = [
    "bright_soliton",
    "dark_soliton",
    "gaussian",
    "grey_soliton",
    "noise",
    "spin1",
    "spin2",
    "thomas_fermi",
    "vortex",
    "vortex_line",
    "vortex_ring",
]


def _require(condition: Any, message: str) -> None:
    if not np.all(condition):
        raise InputError(message)


def _whole_number(value: Any, what: str, limit: int) -> int:
    whole = np.ndim(value) == 0 and np.isreal(value) and abs(value) <= limit and value == int(value.real)
    _require(whole, f"{what} must be a whole number between -{limit} and {limit}")
    return int(value.real)


def gaussian(x: Any, y: Any = 0.0, z: Any = 0.0, *, width: Any = 1.0) -> Any:
    """exp(-r^2 / (2 width^2)), with peak 1."""
    return np.exp(-(x * x + y * y + z * z) / (2 * (width * width)))


def thomas_fermi(potential: Any, *, mu: Any, g: Any) -> Any:
    """sqrt((mu - potential) / g) where that is real, else 0. The coupling g is -s."""
    _require(g > 0, "thomas_fermi needs g > 0")
    return np.sqrt(np.maximum(mu - potential, 0.0) / g)


def _carrier(x: Any, t: Any, a: float, frequency: float, velocity: float) -> Any:
    return np.exp(1j * (velocity * x / (2 * a) + (frequency - velocity**2 / (4 * a)) * t))


def bright_soliton(x: Any, t: Any = 0.0, *, a: float, s: float, frequency: float, velocity: float = 0.0) -> Any:
    """The exact soliton of the focusing equation, with peak density 2 frequency / s."""
    _require(np.minimum(np.minimum(a, s), frequency) > 0, "bright_soliton needs a, s and frequency > 0")
    envelope = np.sqrt(2 * frequency / s) / np.cosh(np.sqrt(frequency / a) * (x - velocity * t))
    return envelope * _carrier(x, t, a, frequency, velocity)


def dark_soliton(x: Any, t: Any = 0.0, *, a: float, s: float, frequency: float, velocity: float = 0.0) -> Any:
    """The exact black soliton, carried along by a background of density frequency / s."""
    _require(np.maximum(np.maximum(-a, s), frequency) < 0, "dark_soliton needs a > 0, s < 0 and frequency < 0")
    envelope = np.sqrt(frequency / s) * np.tanh(np.sqrt(-frequency / (2 * a)) * (x - velocity * t))
    return envelope * _carrier(x, t, a, frequency, velocity)


def grey_soliton(x: Any, t: Any = 0.0, *, a: float, s: float, velocity: float, density: float = 1.0) -> Any:
    """The exact soliton that moves through a background at rest, slower than sound."""
    _require(np.minimum(np.minimum(a, -s), density) > 0, "grey_soliton needs a > 0, s < 0 and density > 0")
    mach = velocity / np.sqrt(-2 * a * s * density)
    _require(abs(mach) < 1, "grey_soliton needs a velocity below that of sound, sqrt(-2 a s density)")
    depth = np.sqrt(1 - mach**2)
    notch = np.tanh(depth * np.sqrt(-s * density / (2 * a)) * (x - velocity * t))
    return np.sqrt(density) * (1j * mach + depth * notch) * np.exp(1j * s * density * t)


def vortex(x: Any, y: Any, *, charge: int = 1, healing: Any = 1.0) -> Any:
    """A vortex with its true core, in a background of 1. `healing` is sqrt(a / (|s| density))."""
    winding = _whole_number(charge, "a vortex's charge", MAX_CHARGE)
    _require(healing > 0, "a vortex needs healing > 0")
    return core_profile(abs(winding), np.hypot(x, y) / healing) * np.exp(1j * winding * np.arctan2(y, x))


def vortex_line(
    x: Any, y: Any, z: Any, *, charge: int = 1, healing: Any = 1.0, tilt: Any = 0.0, azimuth: Any = 0.0
) -> Any:
    """A straight vortex through the origin, at the polar angles (tilt, azimuth) from the z axis."""
    outward = x * np.cos(azimuth) + y * np.sin(azimuth)
    across = y * np.cos(azimuth) - x * np.sin(azimuth)
    return vortex(outward * np.cos(tilt) - z * np.sin(tilt), across, charge=charge, healing=healing)


def vortex_ring(x: Any, y: Any, z: Any, *, radius: Any, charge: int = 1, healing: Any = 1.0) -> Any:
    """A ring about the z axis. With a positive charge it travels towards +z."""
    _require(radius > 0, "vortex_ring needs radius > 0")
    r = np.hypot(x, y)
    # The image across the axis makes the phase smooth there, and flat far away.
    image = vortex(r + radius, z, charge=charge, healing=healing)
    return np.multiply(vortex(r - radius, z, charge=-charge, healing=healing), image)


def _density(psi: Any) -> Any:
    return psi.real * psi.real + psi.imag * psi.imag


def _spinor(fields: Sequence[Any], c0: Any, c1: Any, p: Any, q: Any) -> Any:
    spin = len(fields) // 2
    levels = range(spin, -spin - 1, -1)
    densities = list(zip(levels, map(_density, fields), strict=True))
    total, along = sum(n for _, n in densities), sum(m * n for m, n in densities if m)
    pairs = zip(levels[1:], fields, fields[1:], strict=False)
    raised = sum(math.sqrt(spin * (spin + 1) - m * (m + 1)) * (np.conj(upper) * lower) for m, upper, lower in pairs)
    zeeman = sum((q * m * m - p * m) * n for m, n in densities if m)
    return zeeman + c0 / 2 * total * total + c1 / 2 * (along * along + _density(raised))


def spin1(plus: Any, zero: Any, minus: Any, *, c0: Any, c1: Any, p: Any = 0.0, q: Any = 0.0) -> Any:
    """The energy density of a spin-1 gas: c0 n^2 / 2 + c1 |F|^2 / 2, and the linear and quadratic Zeeman terms."""
    return _spinor((plus, zero, minus), c0, c1, p, q)


def spin2(
    plus2: Any,
    plus1: Any,
    zero: Any,
    minus1: Any,
    minus2: Any,
    *,
    c0: Any,
    c1: Any,
    c2: Any,
    p: Any = 0.0,
    q: Any = 0.0,
) -> Any:
    """That of spin 2, which adds c2 |singlet|^2 / 10."""
    singlet = 2 * (plus2 * minus2 - plus1 * minus1) + zero * zero
    return _spinor((plus2, plus1, zero, minus1, minus2), c0, c1, p, q) + c2 / 10 * _density(singlet)


def _scramble(bits: Any) -> Any:
    """The SplitMix64 finaliser."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def noise(x: Any, y: Any = 0.0, z: Any = 0.0, *, seed: int = 0) -> Any:
    """Complex Gaussian white noise with <|noise|^2> = 1.

    Each value is a hash of the seed and the point, so it is the same on any number of ranks.
    """
    _require(not any(map(np.iscomplexobj, (x, y, z))), "noise takes real coordinates")
    odd = np.uint64(0x9E3779B97F4A7C15)
    with np.errstate(over="ignore"):
        bits = np.int64(_whole_number(seed, "a seed", 2**53)).view(np.uint64)
        for coordinate in (x, y, z):
            bits = _scramble(_scramble(bits + odd) ^ (np.asarray(coordinate, np.float64) + 0.0).view(np.uint64))
        size, turn = (((word >> 11) + 0.5) / 2**53 for word in (bits, _scramble(bits + odd)))
    return np.sqrt(-np.log(size)) * np.exp(2j * np.pi * turn)
