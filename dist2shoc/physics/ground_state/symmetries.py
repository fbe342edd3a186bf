"""Finds the symmetries that psi shares with its equation, so that a search can keep them.

An excited state is a saddle, and the search would roll off it by rounding alone. A symmetry counts if both psi and its
gradient have it at some sample points. One that fails elsewhere stalls the search, which then drops it.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...case.grid import Grid
from ...discretization import boxes
from ..sample import field_at
from . import grid_maps
from .functional import EnergyFunctional, Gradient
from .grid_maps import GridMap

SAMPLE_POINTS = 48
TOLERANCE_POWER = 0.7  # of the precision's epsilon: 1e-11 or 1e-5, well above the rounding of a guess's formula
GRADIENT_NOISE = 30  # times the rounding floor: the most that rounding changes the gradient at one point
# The real and imaginary part of i^n z, as the part of z that each comes from, and its sign.
QUARTER_TURNS = {1: ((0, 1), (1, 1)), 1j: ((1, -1), (0, 1)), -1: ((0, -1), (1, -1)), -1j: ((1, 1), (0, -1))}


class Symmetry(NamedTuple):
    """Says that each real part at a point equals a part at the point's image, times a sign."""

    grid_map: GridMap
    relations: tuple[tuple[int, int, int], ...]  # a part, the part at the image, and the sign


class Symmetries(NamedTuple):
    """The symmetries of a state, once each component is divided by a phase. Component n has the parts 2n and 2n + 1."""

    phases: tuple[complex, ...]
    parts: tuple[int, ...]  # those that are not 0 everywhere
    generators: tuple[Symmetry, ...] = ()  # each doubles the group of those before it

    @classmethod
    def none(cls, components: int) -> "Symmetries":
        """Return those of a state that has no symmetry."""
        return cls((1 + 0j,) * components, tuple(range(2 * components)))

    @property
    def conditions(self) -> int:
        """How many conditions they set."""
        return len(self.generators) + 2 * len(self.phases) - len(self.parts)

    def parts_of(self, component: int) -> list[int]:
        """Return those of a component's two parts that are not 0 everywhere."""
        return [part for part in self.parts if part // 2 == component]

    def to_stored(self) -> dict[str, Any]:
        """Return them in a form that JSON can hold."""
        return self._asdict() | {"phases": [[phase.real, phase.imag] for phase in self.phases]}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Symmetries":
        """Return the symmetries that to_stored() was called on."""
        generators = (
            Symmetry(GridMap(*map(tuple, grid_map)), tuple(map(tuple, relations)))
            for grid_map, relations in stored["generators"]
        )
        return cls(tuple(complex(*pair) for pair in stored["phases"]), tuple(stored["parts"]), tuple(generators))


def find_symmetries(functional: EnergyFunctional, gradient: Gradient, cloud: Sequence[Sequence[float]]) -> Symmetries:
    """Return the symmetries of psi and its stored gradient, about the box's centre or the cloud's.

    `cloud` is its centre and RMS size along each axis. All ranks must call it.
    """
    grid = functional.model.grid
    centre, points = cloud_points(grid, cloud, SAMPLE_POINTS)
    samples = _Samples(functional, gradient, np.rint(points).astype(int) % grid.shape)
    centres = dict.fromkeys([grid_maps.twice_centre_of(grid), tuple(np.rint(2 * centre).astype(int).tolist())])
    return max((_about(samples, twice_centre) for twice_centre in centres), key=lambda found: found.conditions)


def cloud_points(grid: Grid, cloud: Sequence[Sequence[float]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a cloud's centre, and seeded places of shape (count, dim) that are spread like it, as grid indices."""
    centre, size = np.array(cloud) / grid.spacing
    centre -= np.array(grid.bounds)[:, 0] / grid.spacing
    return centre, np.random.default_rng(0).normal(centre, size, (count, grid.dim))


class _Samples:
    """Psi and its gradient at some points and at their images, in arrays of shape (components, 2, points)."""

    def __init__(self, functional: EnergyFunctional, gradient: Gradient, points: np.ndarray) -> None:
        self.grid = functional.model.grid
        self._functional = functional
        self._points = points
        self._images: dict[GridMap, np.ndarray] = {}
        self.values = self._read(points)
        largest = abs(self.values).max(axis=-1, keepdims=True)
        self._tolerance = np.finfo(functional.model.domain.real).eps ** TOLERANCE_POWER * largest
        self._tolerance[:, 1] += GRADIENT_NOISE * gradient.rounding_floor * largest[:, 0].max()

    def fetch(self, maps: Sequence[GridMap]) -> None:
        """Read the values at the images under all these maps, in one go."""
        values = self._read(np.concatenate([grid_map.images(self.grid, self._points) for grid_map in maps]))
        self._images |= dict(zip(maps, np.split(values, len(maps), axis=-1), strict=True))

    def image(self, grid_map: GridMap) -> np.ndarray:
        """Return the values at the images under a map that was fetched. They are NaN outside the grid."""
        return self._images[grid_map]

    def agree(self, one: np.ndarray, other: np.ndarray | float) -> np.ndarray:
        """Return for each component whether two sets of samples are equal, wherever both lie in the grid."""
        differences = abs(one - other)
        has_enough = np.isfinite(differences).mean() > 0.5
        return has_enough & ~(differences > self._tolerance).any(axis=(1, 2))

    def _read(self, points: np.ndarray) -> np.ndarray:
        model, fields = self._functional.model, (self._functional.psi, self._functional.gradient)
        components = range(model.domain.components)
        values = np.array([[field_at(model, field.component(n), points) for field in fields] for n in components])
        return np.where(boxes.contains(self.grid.box, points), values, np.nan)


def _about(samples: _Samples, twice_centre: Sequence[int]) -> Symmetries:
    """Return the symmetries that leave one centre in place, and those under shifts."""
    grid = samples.grid
    maps = list(grid_maps.point_maps(twice_centre))
    along_axes = [[grid_maps.flattening(grid, axis), *grid_maps.shifts(grid, axis)] for axis in range(grid.dim)]
    samples.fetch([*maps, *itertools.chain(*along_axes)])
    phases = _phases(samples, maps)
    turned = samples.values / phases[:, None, None]
    is_zero = np.array([samples.agree(part, 0) for part in (turned.real, turned.imag)]).T.ravel()
    parts = tuple(np.flatnonzero(~is_zero).tolist())
    if not parts:  # the samples have missed the cloud
        return Symmetries.none(len(phases))

    def symmetry(grid_map: GridMap, conjugates: bool = False, reverses: bool = False) -> Symmetry | None:
        relations = _relations(samples, phases, grid_map, conjugates, reverses)
        kept = tuple(relation for relation in relations if relation[0] in parts)
        sources = {part: source for part, source, _ in kept}
        # Projection has room to exchange two parts, but no more.
        return Symmetry(grid_map, kept) if kept and all(sources.get(b) == a for a, b in sources.items()) else None

    generators: list[Symmetry] = []
    for flattening, *shifts in along_axes:
        uniform = symmetry(flattening)
        generators += (
            [uniform] if uniform else [each for each in itertools.takewhile(bool, map(symmetry, shifts)) if each]
        )
    group = _Group(grid.dim)
    for grid_map, reverses, conjugates in itertools.product(maps, (False, True)[: len(phases)], (False, True)):
        element = group.element(grid_map, conjugates, reverses)
        if group.would_double(element) and (found := symmetry(grid_map, conjugates, reverses)):
            group.extend(element)
            if grid_map != maps[0] or any(part != source for part, source, _ in found.relations):
                generators.append(found)
    return Symmetries(tuple(phases.tolist()), parts, tuple(generators))


def _phases(samples: _Samples, maps: Sequence[GridMap]) -> np.ndarray:
    """Return the phases that make the components real, or else equal to the conjugates of a mirror image."""
    for grid_map in maps:
        image = samples.image(grid_map)
        products = np.nansum(samples.values * image, axis=-1)
        squares = np.exp(1j * np.angle(np.where(products[:, 0] != 0, products[:, 0], products[:, 1])))
        if samples.agree(samples.values, squares[:, None, None] * image.conj()).all():
            # A phase near a multiple of 90 degrees is not needed, and would only add rounding.
            return np.where(abs(squares.imag) < np.finfo(np.float32).eps, 1, np.sqrt(squares))
    return np.ones(len(samples.values), complex)


def _relations(
    samples: _Samples, phases: np.ndarray, grid_map: GridMap, conjugates: bool, reverses: bool
) -> list[tuple[int, int, int]]:
    """Return the relations of all parts under a map, or none if it is no symmetry.

    With the map may go complex conjugation, the reverse order of the components, and a factor i^n on each of them.
    """
    values, image = (each / phases[:, None, None] for each in (samples.values, samples.image(grid_map)))
    sources = range(len(phases))[:: -1 if reverses else 1]
    image = (image.conj() if conjugates else image)[list(sources)]
    holds = np.array([samples.agree(values, factor * image) for factor in QUARTER_TURNS])
    if not holds.any(axis=0).all():
        return []
    relations = []
    for component, (source, turn) in enumerate(zip(sources, holds.argmax(axis=0), strict=True)):
        for part, (source_part, sign) in enumerate(list(QUARTER_TURNS.values())[turn]):
            relations.append(
                (2 * component + part, 2 * source + source_part, -sign if conjugates and source_part else sign)
            )
    return relations


class _Group:
    """A group of mirrors and turns, each with or without conjugation and reversal, as matrices."""

    def __init__(self, dim: int) -> None:
        self._members = [np.eye(dim + 2, dtype=int)]
        self._known = {self._members[0].tobytes()}

    @staticmethod
    def element(grid_map: GridMap, conjugates: bool, reverses: bool) -> np.ndarray:
        """Return the matrix for a map, with -1 on the rest of the diagonal for conjugation and for reversal."""
        matrix = np.diag([1 - 2 * conjugates, 1 - 2 * reverses, *grid_map.signs])
        matrix[2:, 2:] = grid_map.matrix
        return matrix

    def would_double(self, element: np.ndarray) -> bool:
        """Return whether the group and its products with this element form a group that is twice as large."""
        if element.tobytes() in self._known:
            return False
        products = itertools.chain([element @ element], (element @ member @ element.T for member in self._members))
        return all(product.tobytes() in self._known for product in products)

    def extend(self, element: np.ndarray) -> None:
        """Add an element that would double the group."""
        self._members += [element @ member for member in self._members]
        self._known = {member.tobytes() for member in self._members}
