"""The states from which search = "lowest" starts: patterns that suit the equation, laid over a cloud's density."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...case.equation import Equation
from ...case.grid import AXES

MAX_VORTEX_STARTS = 12
FEWEST_VORTICES = 0.4  # of the number that rigid rotation needs; a small cloud lacks more, but then all are tried
LATTICE_STRETCH = 1.1  # vortices stand a little further apart than rigid rotation has them
CORE_SIZE = 0.15  # of the distance between vortices
MINORITY = 0.05  # the amplitude that a component keeps in another's domain, so that none is empty
RANDOM_STARTS = 2
WAVES_ACROSS = (2, 3, 4, 6)  # the periods of a density wave within the cloud, whose diameter is about 4 RMS sizes
WAVE_DEPTH = 0.8

Mesh = Sequence[np.ndarray]  # the coordinates, from the cloud's centre
Pattern = Callable[[Mesh], Sequence[Any]]  # returns a factor for each component


def patterns_for(equation: Equation, has_mean_field: bool, size: Sequence[float]) -> dict[str, Pattern]:
    """Return the patterns by name, for a cloud with this RMS size along each axis."""
    count = len(equation.names)
    patterns: dict[str, Pattern] = {"no pattern": lambda mesh: [1.0] * count}
    if count > 1:
        patterns |= _separated(count, size)
        patterns |= _random_spins(count)
    if equation.rotation:
        patterns |= _vortex_lattices(equation, size)
    if equation.spin_orbit:
        patterns |= _spin_orbit_waves(equation, len(size))
    if scales := equation.dispersion_scales:
        patterns |= _lowest_waves(scales.lowest_waves)
    if has_mean_field:
        patterns |= _density_waves(count, size)
    return patterns


def _separated(count: int, size: Sequence[float]) -> Iterator[tuple[str, Pattern]]:
    """Yield the components side by side along each axis, and in shells, in both orders."""

    def in_domains(place: Callable[[Mesh], np.ndarray], order: int) -> Pattern:
        """`place` runs from 0 to 1 across the cloud."""
        middles = ((np.arange(count) + 0.5) / count)[::order]
        return lambda mesh: [MINORITY + np.exp(-((2 * count * (place(mesh) - each)) ** 2) / 2) for each in middles]

    def along(axis: int) -> Callable[[Mesh], np.ndarray]:
        return lambda mesh: (1 + np.tanh(mesh[axis] / size[axis])) / 2

    def outward(mesh: Mesh) -> np.ndarray:
        return np.tanh(sum((x / rms) ** 2 for x, rms in zip(mesh, size, strict=True)) / (2 * len(size)))

    places = {f"domains along {AXES[axis]}": along(axis) for axis in range(len(size))} | {"shells": outward}
    for name, place in places.items():
        yield name, in_domains(place, 1)
        yield f"{name} reversed", in_domains(place, -1)


def _random_spins(count: int) -> Iterator[tuple[str, Pattern]]:
    """Yield uniform states whose components have seeded amplitudes and phases."""
    for seed in range(1, RANDOM_STARTS + 1):
        spinor = np.random.default_rng(seed).normal(size=2 * count).view(complex)
        yield f"random spin {seed}", _constant(spinor)


def _constant(factors: np.ndarray) -> Pattern:
    return lambda mesh: list(factors)


def _vortex_lattices(equation: Equation, size: Sequence[float]) -> Iterator[tuple[str, Pattern]]:
    """Yield triangular lattices with up to as many vortices as Feynman's rule gives for rigid rotation."""
    a = min(math.sqrt(math.prod(each.a_along(len(size))[:2])) for each in equation.coefficients)
    per_area = abs(equation.rotation) / (2 * math.pi * a)
    most = math.ceil(per_area * 6 * math.pi * size[0] * size[1])  # a Thomas-Fermi radius is sqrt(6) RMS sizes
    fewest = max(1, min(round(FEWEST_VORTICES * most), most - MAX_VORTEX_STARTS + 1))
    spacing = LATTICE_STRETCH * math.sqrt(2 / (math.sqrt(3) * per_area))

    def lattice(number: int) -> Pattern:
        places = _lattice_points(number, size[0] / size[1]) * spacing

        def pattern(mesh: Mesh) -> Sequence[Any]:
            factor: Any = 1.0
            for place in places:
                z = mesh[0] + 1j * mesh[1] - place
                factor = factor * z / np.sqrt(abs(z) ** 2 + (CORE_SIZE * spacing) ** 2)
            return [factor if equation.rotation > 0 else np.conj(factor)] * len(equation.names)

        return pattern

    for number in dict.fromkeys(np.rint(np.linspace(fewest, most, MAX_VORTEX_STARTS)).astype(int).tolist()):
        yield f"{number} {'vortex' if number == 1 else 'vortices'}", lattice(number)


def _lattice_points(number: int, aspect: float) -> np.ndarray:
    """Return the most compact cluster of a unit triangular lattice, for a cloud of this aspect ratio, as x + i y."""
    reach = math.ceil(math.sqrt(number * max(aspect, 1 / aspect))) + 1
    pairs = itertools.product(range(-reach, reach + 1), repeat=2)
    lattice = np.array([i + j * complex(0.5, math.sqrt(3) / 2) for i, j in pairs])

    def spread(points: np.ndarray) -> np.ndarray:
        return points.real**2 / aspect + points.imag**2 * aspect

    centres = (0, 0.5, complex(0.5, math.sqrt(3) / 6))  # on a vortex, between two, and between three
    clusters = [lattice[np.argsort(spread(lattice - centre), kind="stable")[:number]] for centre in centres]
    return min((cluster - cluster.mean() for cluster in clusters), key=lambda cluster: spread(cluster).sum())


def _spin_orbit_waves(equation: Equation, dim: int) -> Iterator[tuple[str, Pattern]]:
    """Yield the two plane waves of least kinetic and spin-orbit energy along each coupled axis, and their stripes."""

    for axis, matrix in enumerate(equation.spin_orbit_matrices(dim)):
        a = max(each.a_along(dim)[axis] for each in equation.coefficients)
        if matrix.any():
            speeds, spinors = np.linalg.eigh(matrix)
            forward, backward = ((-speeds[n] / (2 * a) * np.eye(dim)[axis], spinors[:, n]) for n in (0, -1))
            yield f"plane wave along {AXES[axis]}", _plane_waves([forward])
            yield f"plane wave along {AXES[axis]} reversed", _plane_waves([backward])
            yield f"stripes along {AXES[axis]}", _plane_waves([forward, backward])


def _lowest_waves(waves: Sequence[tuple[Any, Any]]) -> Iterator[tuple[str, Pattern]]:
    """Yield the plane wave at which a dispersion is least, its opposite, and their stripes; unless that is at k = 0."""
    forward, backward = waves
    if any(forward[0]):
        yield "the lowest plane wave", _plane_waves([forward])
        yield "the lowest plane wave reversed", _plane_waves([backward])
        yield "stripes of the lowest plane waves", _plane_waves([forward, backward])


def _plane_waves(waves: Sequence[tuple[Any, Any]]) -> Pattern:
    """Return the sum of some plane waves, each given by its wave vector and its spinor."""

    def pattern(mesh: Mesh) -> Sequence[Any]:
        phases = [math.prod(np.exp(1j * k_i * x) for k_i, x in zip(k, mesh, strict=True) if k_i) for k, _ in waves]
        spinors = zip(*(spinor for _, spinor in waves), strict=True)
        return [MINORITY + sum(map(np.multiply, entries, phases)) for entries in spinors]

    return pattern


def _density_waves(count: int, size: Sequence[float]) -> Iterator[tuple[str, Pattern]]:
    """Yield stripes across the cloud's longest axis, and triangular arrays of droplets in its widest plane."""
    axes = np.argsort(size, kind="stable")[::-1][:2].tolist()

    def waves(k: float, angles: Sequence[float]) -> Pattern:
        def pattern(mesh: Mesh) -> Sequence[Any]:
            phases = (k * (math.cos(each) * mesh[axes[0]] + math.sin(each) * mesh[axes[-1]]) for each in angles)
            return [1 + WAVE_DEPTH * sum(map(np.cos, phases)) / len(angles)] * count

        return pattern

    for periods in WAVES_ACROSS:
        k = 2 * math.pi * periods / (4 * size[axes[0]])
        yield f"{periods} stripes", waves(k, [0])
        if len(axes) > 1:
            yield f"droplets, {periods} across", waves(k, [0, 2 * math.pi / 3, -2 * math.pi / 3])
