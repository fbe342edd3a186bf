"""Building blocks for states, potentials and interactions. They multiply together, in formulas and in scripts.

Coordinates come first, so `vortex(x - 1, y)` is a vortex at (1, 0). They are numbers, or arrays that broadcast against
each other. Lengths, times and energies are in the units of the equation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .primitives import primitive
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
    """Return a value as an int, or raise InputError unless it is one whole number of at most `limit` in size."""
    is_whole = np.ndim(value) == 0 and np.isreal(value) and abs(value) <= limit and value == int(value.real)
    _require(is_whole, f"{what} must be a whole number between -{limit} and {limit}")
    return int(value.real)


def gaussian(x: Any, y: Any = 0.0, z: Any = 0.0, *, width: Any = 1.0) -> Any:
    """Return the Gaussian exp(-r^2 / (2 width^2)), whose peak is 1.

    Parameters
    ----------
    x, y, z : array_like
        Position from the centre. `y` and `z` are 0 by default.
    width : float, default 1
        The standard deviation, a length.

    Returns
    -------
    ndarray
        The values, with the broadcast shape of the arguments.
    """
    return np.exp(-(x * x + y * y + z * z) / (2 * (width * width)))


def thomas_fermi(potential: Any, *, mu: Any, g: Any) -> Any:
    """Return the Thomas-Fermi amplitude: sqrt((mu - potential) / g) where that is real, and 0 elsewhere.

    Parameters
    ----------
    potential : array_like
        The values of V, an energy.
    mu : float
        The chemical potential, an energy.
    g : float
        The repulsive coupling, -s, in energy / density. It must be positive.

    Returns
    -------
    ndarray of float
        psi, with the shape of `potential`.
    """
    _require(g > 0, "thomas_fermi needs g > 0")
    return np.sqrt(np.maximum(mu - potential, 0.0) / g)


def _carrier(x: Any, t: Any, a: float, frequency: float, velocity: float) -> Any:
    """Return the phase factor of a soliton of this frequency, after a Galilean boost to this velocity."""
    return np.exp(1j * (velocity * x / (2 * a) + (frequency - velocity**2 / (4 * a)) * t))


def bright_soliton(x: Any, t: Any = 0.0, *, a: float, s: float, frequency: float, velocity: float = 0.0) -> Any:
    """Return the exact bright soliton of the focusing equation i psi_t = -a psi_xx - s |psi|^2 psi.

    Parameters
    ----------
    x : array_like
        Position, from the soliton's centre at t = 0.
    t : array_like, default 0
        Time.
    a, s : float
        The equation's coefficients, both positive.
    frequency : float
        At rest, psi turns as exp(i frequency t). It must be positive; the peak density is 2 frequency / s.
    velocity : float, default 0
        The soliton's velocity, in length / time.

    Returns
    -------
    ndarray of complex
        psi, with the broadcast shape of `x` and `t`.
    """
    _require(np.minimum(np.minimum(a, s), frequency) > 0, "bright_soliton needs a, s and frequency > 0")
    envelope = np.sqrt(2 * frequency / s) / np.cosh(np.sqrt(frequency / a) * (x - velocity * t))
    return envelope * _carrier(x, t, a, frequency, velocity)


def dark_soliton(x: Any, t: Any = 0.0, *, a: float, s: float, frequency: float, velocity: float = 0.0) -> Any:
    """Return the exact black soliton of the defocusing equation, which moves together with its background.

    Parameters
    ----------
    x : array_like
        Position, from the soliton's centre at t = 0.
    t : array_like, default 0
        Time.
    a, s : float
        The equation's coefficients, with a > 0 and s < 0.
    frequency : float
        At rest, psi turns as exp(i frequency t). It must be negative; the background density is frequency / s.
    velocity : float, default 0
        The velocity of soliton and background, in length / time.

    Returns
    -------
    ndarray of complex
        psi, with the broadcast shape of `x` and `t`.
    """
    _require(np.maximum(np.maximum(-a, s), frequency) < 0, "dark_soliton needs a > 0, s < 0 and frequency < 0")
    envelope = np.sqrt(frequency / s) * np.tanh(np.sqrt(-frequency / (2 * a)) * (x - velocity * t))
    return envelope * _carrier(x, t, a, frequency, velocity)


def grey_soliton(x: Any, t: Any = 0.0, *, a: float, s: float, velocity: float, density: float = 1.0) -> Any:
    """Return the exact grey soliton of the defocusing equation, which moves through a background at rest.

    Parameters
    ----------
    x : array_like
        Position, from the soliton's centre at t = 0.
    t : array_like, default 0
        Time.
    a, s : float
        The equation's coefficients, with a > 0 and s < 0.
    velocity : float
        The soliton's velocity, which must be slower than sound, sqrt(-2 a s density).
    density : float, default 1
        The density of the background.

    Returns
    -------
    ndarray of complex
        psi, with the broadcast shape of `x` and `t`.
    """
    _require(np.minimum(np.minimum(a, -s), density) > 0, "grey_soliton needs a > 0, s < 0 and density > 0")
    mach = velocity / np.sqrt(-2 * a * s * density)
    _require(abs(mach) < 1, "grey_soliton needs a velocity below that of sound, sqrt(-2 a s density)")
    depth = np.sqrt(1 - mach**2)
    notch = np.tanh(depth * np.sqrt(-s * density / (2 * a)) * (x - velocity * t))
    return np.sqrt(density) * (1j * mach + depth * notch) * np.exp(1j * s * density * t)


def vortex(x: Any, y: Any, *, charge: int = 1, healing: Any = 1.0) -> Any:
    """Return a vortex at the origin, with the exact core profile of the cubic equation, in a background of 1.

    Parameters
    ----------
    x, y : array_like
        Position from the core.
    charge : int, default 1
        The winding number, from -50 to 50.
    healing : float, default 1
        The healing length, sqrt(a / (|s| density)).

    Returns
    -------
    ndarray of complex
        A factor whose modulus tends to 1 far from the core, with the broadcast shape of the coordinates.
    """
    winding = _whole_number(charge, "a vortex's charge", MAX_CHARGE)
    _require(healing > 0, "a vortex needs healing > 0")
    return core_profile(abs(winding), np.hypot(x, y) / healing) * np.exp(1j * winding * np.arctan2(y, x))


def vortex_line(
    x: Any, y: Any, z: Any, *, charge: int = 1, healing: Any = 1.0, tilt: Any = 0.0, azimuth: Any = 0.0
) -> Any:
    """Return a straight vortex line through the origin, in a background of 1.

    Parameters
    ----------
    x, y, z : array_like
        Position from a point on the line.
    charge : int, default 1
        The winding number, from -50 to 50.
    healing : float, default 1
        The healing length, sqrt(a / (|s| density)).
    tilt, azimuth : float, default 0
        The line's angle from the z axis, and that of its projection from the x axis, in radians.

    Returns
    -------
    ndarray of complex
        A factor whose modulus tends to 1 far from the core, with the broadcast shape of the coordinates.
    """
    outward = x * np.cos(azimuth) + y * np.sin(azimuth)
    across = y * np.cos(azimuth) - x * np.sin(azimuth)
    return vortex(outward * np.cos(tilt) - z * np.sin(tilt), across, charge=charge, healing=healing)


def vortex_ring(x: Any, y: Any, z: Any, *, radius: Any, charge: int = 1, healing: Any = 1.0) -> Any:
    """Return a vortex ring about the z axis, in a background of 1. With a positive charge it travels towards +z.

    Parameters
    ----------
    x, y, z : array_like
        Position from the centre of the ring.
    radius : float
        The radius of the ring, a positive length.
    charge : int, default 1
        The winding number, from -50 to 50.
    healing : float, default 1
        The healing length, sqrt(a / (|s| density)).

    Returns
    -------
    ndarray of complex
        A factor whose modulus tends to 1 far from the core, with the broadcast shape of the coordinates.
    """
    _require(radius > 0, "vortex_ring needs radius > 0")
    r = np.hypot(x, y)
    # The image across the axis makes the phase smooth there, and flat far away.
    image = vortex(r + radius, z, charge=charge, healing=healing)
    return np.multiply(vortex(r - radius, z, charge=-charge, healing=healing), image)


def _density(psi: Any) -> Any:
    return psi.real * psi.real + psi.imag * psi.imag


def _spinor_energy(fields: Sequence[Any], c0: Any, c1: Any, p: Any, q: Any) -> Any:
    """Return the density, spin and Zeeman terms of the energy density, for components in the order m = +F ... -F."""
    spin = len(fields) // 2
    levels = range(spin, -spin - 1, -1)
    densities = list(zip(levels, map(_density, fields), strict=True))
    total = sum(n for _, n in densities)
    f_z = sum(m * n for m, n in densities if m)
    pairs = zip(levels[1:], fields, fields[1:], strict=False)
    f_plus = sum(math.sqrt(spin * (spin + 1) - m * (m + 1)) * (np.conj(upper) * lower) for m, upper, lower in pairs)
    zeeman = sum((q * m * m - p * m) * n for m, n in densities if m)
    return zeeman + c0 / 2 * total * total + c1 / 2 * (f_z * f_z + _density(f_plus))


def spin1(plus: Any, zero: Any, minus: Any, *, c0: Any, c1: Any, p: Any = 0.0, q: Any = 0.0) -> Any:
    """Return the energy density of a spin-1 gas, for use as an equation's `interaction`.

    It is sum (q m^2 - p m) n_m + c0 n^2 / 2 + c1 |F|^2 / 2, where n is the total density and F the spin density.

    Parameters
    ----------
    plus, zero, minus : array_like
        The components with m = +1, 0 and -1.
    c0, c1 : float
        The density and spin couplings, in energy / density.
    p, q : float, default 0
        The linear and quadratic Zeeman energies.

    Returns
    -------
    ndarray of float
        The energy density, with the broadcast shape of the components.
    """
    return _spinor_energy((plus, zero, minus), c0, c1, p, q)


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
    """Return the energy density of a spin-2 gas, for use as an equation's `interaction`.

    It has the terms of `spin1`, and c2 |2 psi_2 psi_-2 - 2 psi_1 psi_-1 + psi_0^2|^2 / 10.

    Parameters
    ----------
    plus2, plus1, zero, minus1, minus2 : array_like
        The components with m = +2 ... -2.
    c0, c1, c2 : float
        The density, spin and singlet-pair couplings, in energy / density.
    p, q : float, default 0
        The linear and quadratic Zeeman energies.

    Returns
    -------
    ndarray of float
        The energy density, with the broadcast shape of the components.
    """
    singlet = 2 * (plus2 * minus2 - plus1 * minus1) + zero * zero
    return _spinor_energy((plus2, plus1, zero, minus1, minus2), c0, c1, p, q) + c2 / 10 * _density(singlet)


def _scramble(bits: Any) -> Any:
    """Hash unsigned 64-bit integers with the finaliser of SplitMix64."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


@primitive
def uniform(seed: Any, draw: Any, x: Any, y: Any, z: Any) -> Any:
    """Return draw 0 or 1 of the numbers in (0, 1] that a hash of the seed and the position gives."""
    increment = np.uint64(0x9E3779B97F4A7C15)  # that of SplitMix64
    with np.errstate(over="ignore"):
        bits = np.int64(seed).view(np.uint64)
        for coordinate in (x, y, z):
            # Adding 0.0 turns -0.0 into 0.0, so that both hash alike.
            coordinate_bits = (np.asarray(coordinate, np.float64) + 0.0).view(np.uint64)
            bits = _scramble(_scramble(bits + increment) ^ coordinate_bits)
        return (((_scramble(bits + increment) if draw else bits) >> 11) + 0.5) / 2**53


def noise(x: Any, y: Any = 0.0, z: Any = 0.0, *, seed: int = 0) -> Any:
    """Return complex Gaussian white noise with <|noise|^2> = 1.

    Each value is a hash of the seed and the position, so it is the same on any number of ranks.

    Parameters
    ----------
    x, y, z : array_like
        Real coordinates. Give every axis of the grid: the noise is constant along one that is left out.
    seed : int, default 0
        Selects one of many independent realisations.

    Returns
    -------
    ndarray of complex
        The values, with the broadcast shape of the coordinates.
    """
    _require(not any(map(np.iscomplexobj, (x, y, z))), "noise takes real coordinates")
    u, v = (uniform(_whole_number(seed, "a seed", 2**53), draw, x, y, z) for draw in (0, 1))
    return np.sqrt(-np.log(u)) * np.exp(2j * np.pi * v)  # the Box-Muller transform
