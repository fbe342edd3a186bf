"""Finds vortices by the winding of the phase round each face of the grid's cells.

A zero has no phase. One that lies among other points is a core; otherwise it is a wall, a node or empty space.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..case.grid import Grid

BATCH = 1 << 14  # cells at a time
REACH = 2  # how far above a cell's first corner psi is read; below, it is one less
FAINT = 1e-4  # of its largest neighbour: a smaller value counts as zero

Reader = Callable[[np.ndarray], np.ndarray]  # psi at rows of indices


@dataclass(frozen=True)
class Vortices:
    """In 2-D, one point per vortex. In 3-D, the points where lines cross cell faces, and the lines' length."""

    positions: np.ndarray  # (points, dim)
    charges: np.ndarray  # in 3-D, the winding about the crossed face's axis
    length: float = 0.0
    segments: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 3)))  # in 3-D: both ends of each


def density_floor(threshold: float, own_peak: float, peak: float) -> float:
    """Below which a component's windings are ignored. One that is all but empty has none."""
    return threshold * max(own_peak, threshold * peak)


def _turns(phase: np.ndarray, axis: int) -> np.ndarray:
    """Whole turns that bring each edge's phase step into [-pi, pi].

    A step of pi within rounding is left alone, or a dark soliton's node would be a chain of vortices.
    """
    step = np.diff(phase, axis=axis)
    limit = np.pi * (1 + 1e-6)
    return (step < -limit).astype(np.int8) - (step > limit)


def _zero_within(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the bilinear interpolant of the corners 00, 10, 01, 11 vanishes, by Newton's method."""
    c00, c10, c01, c11 = corners
    twist = c11 - c10 - c01 + c00
    u = v = np.full(c00.shape, 0.5)
    for _ in range(6):
        along_u, along_v = c10 - c00 + twist * v, c01 - c00 + twist * u
        value = c00 + (c10 - c00) * u + along_v * v
        determinant = (along_u.conj() * along_v).imag
        determinant[determinant == 0] = np.inf
        u = np.clip(u - (value.conj() * along_v).imag / determinant, 0, 1)
        v = np.clip(v - (along_u.conj() * value).imag / determinant, 0, 1)
    return u, v


def _at(grid: Grid, read: Reader, indices: np.ndarray) -> np.ndarray:
    """For indices of any shape. Those beyond a wall give the wall's value."""
    walled = np.array(grid.boundary) != "periodic"
    inside = np.where(walled, np.clip(indices, 0, np.array(grid.shape) - 1), indices)
    return read(inside.reshape(-1, grid.dim)).astype(complex).reshape(indices.shape[:-1])


def _corners(grid: Grid, read: Reader, cells: np.ndarray) -> np.ndarray:
    """By corner along each axis, then by cell. A core takes the phase of a neighbour; other zeros become NaN."""
    points = np.array(list(itertools.product((0, 1), repeat=grid.dim)))[:, None] + cells
    psi, unit = _at(grid, read, points), np.eye(grid.dim, dtype=int)
    doubtful = abs(psi) <= FAINT**0.5 * abs(psi).max(axis=0)
    around = _at(grid, read, points[doubtful][:, None, None] + np.stack([unit, -unit], axis=1))  # by axis and side
    limit = FAINT * abs(around).max(axis=(1, 2), initial=0)
    is_flanked = (abs(around) > limit[:, None, None]).all(axis=2)
    stand_in = 1e-12 * around[np.arange(len(around)), np.argmax(is_flanked, axis=1), 0]
    values = psi[doubtful]
    is_empty = (abs(values) <= limit) & (is_flanked.sum(axis=1) < 2)
    psi[doubtful] = np.where(is_empty, np.nan, np.where(values == 0, stand_in, values))
    return psi.reshape(*[2] * grid.dim, len(cells))


def _is_within_cloud(grid: Grid, read: Reader, faces: np.ndarray, axes: tuple[int, int], floor: float) -> np.ndarray:
    """Whether on each of a face's four sides its own corners, or the points beyond them, are denser than `floor`."""
    first, second = np.eye(grid.dim, dtype=int)[list(axes)]
    offsets = [
        [outward * normal + sideways * tangent for outward in layers for sideways in (0, 1)]
        for normal, tangent in ((first, second), (second, first))
        for layers in ((-1, 0), (1, 2))
    ]
    densities = abs(_at(grid, read, faces[:, None, None] + offsets)) ** 2
    return densities.max(axis=2).min(axis=1) > floor


def _crossings(
    grid: Grid, read: Reader, cells: np.ndarray, psi: np.ndarray, axes: tuple[int, int], floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The faces spanned by two axes that the phase winds round: index within psi, the zero's position, winding."""
    (first, second), phase = axes, np.angle(psi)
    winding = np.diff(_turns(phase, second), axis=first) - np.diff(_turns(phase, first), axis=second)
    faces, unit = np.argwhere(winding), np.eye(psi.ndim, dtype=int)
    shifts = (0, unit[first], unit[second], unit[first] + unit[second])
    corners = np.array([psi[tuple((faces + shift).T)] for shift in shifts])
    densities, indices = abs(corners) ** 2, cells[faces[:, -1]] + faces[:, :-1]
    kept = densities.max(axis=0) > floor  # never if a corner is empty
    doubtful = kept & (densities.min(axis=0) <= floor)
    kept[doubtful] = _is_within_cloud(grid, read, indices[doubtful], axes, floor)
    u, v = _zero_within(corners[:, kept])
    places = indices[kept] + np.outer(u, unit[first, :-1]) + np.outer(v, unit[second, :-1])
    return faces[kept], np.stack(grid.positions(places), axis=1), winding[tuple(faces[kept].T)].astype(int)


def _segments(cells: np.ndarray, points: np.ndarray, inward: np.ndarray) -> np.ndarray:
    """Joins each point where a line enters a cell to the nearest where one leaves it."""
    order = np.argsort(cells, kind="stable")
    points, inward = points[order], inward[order]
    _, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    pairs = starts[counts == 2]
    pairs = pairs[inward[pairs] != inward[pairs + 1]]
    segments = [np.stack([points[pairs], points[pairs + 1]], axis=1)]
    for start, count in zip(starts[counts > 2], counts[counts > 2], strict=True):
        own, enters = points[start : start + count], inward[start : start + count]
        exits = list(own[~enters])
        for entry in own[enters][: len(exits)]:
            distances = [np.linalg.norm(entry - point) for point in exits]
            segments.append(np.array([[entry, exits.pop(int(np.argmin(distances)))]]))
    return np.concatenate(segments)


def find_in_cells(grid: Grid, cells: np.ndarray, read: Reader, floor: float) -> Vortices:
    """`cells` are rows of indices, each a cell's first corner. `read` is asked for some beyond a periodic axis."""
    return joined([_find(grid, batch, read, floor) for batch in np.split(cells, range(BATCH, len(cells), BATCH))])


def _find(grid: Grid, cells: np.ndarray, read: Reader, floor: float) -> Vortices:
    psi = _corners(grid, read, cells)
    if grid.dim == 2:
        return Vortices(*_crossings(grid, read, cells, psi, (0, 1), floor)[1:])
    listed, ends, into_walls = [], [], 0.0
    for normal in range(3):
        faces, positions, windings = _crossings(grid, read, cells, psi, ((normal + 1) % 3, (normal + 2) % 3), floor)
        cell, is_upper = faces[:, -1], faces[:, normal] == 1
        # An upper face is the next cell's lower one, unless the grid ends there.
        is_last = (cells[cell, normal] == grid.shape[normal] - 2) & (grid.boundary[normal] != "periodic")
        listed.append((positions[~is_upper | is_last], windings[~is_upper | is_last]))
        ends.append((cell, positions, (windings > 0) != is_upper))
        # A line that meets an empty face goes on to it.
        opposite = np.moveaxis(psi, (normal, -1), (0, 1))[1 - faces[:, normal], cell]
        into_walls += grid.spacing[normal] * int((np.isnan(opposite).sum(axis=(1, 2)) >= 3).sum())
    positions, windings = map(np.concatenate, zip(*listed, strict=True))
    segments = _segments(*map(np.concatenate, zip(*ends, strict=True)))
    return Vortices(
        positions, windings, into_walls + float(np.linalg.norm(np.diff(segments, axis=1), axis=2).sum()), segments
    )


def joined(parts: list[Vortices]) -> Vortices:
    positions = np.concatenate([part.positions for part in parts])
    order = np.lexsort((positions / (np.max(abs(positions), initial=0) or 1)).round(10).T[::-1])
    charges = np.concatenate([part.charges for part in parts])
    segments = np.concatenate([part.segments for part in parts])
    return Vortices(positions[order], charges[order], sum(part.length for part in parts), segments)


def merged(grid: Grid, found: Vortices) -> Vortices:
    """Makes one vortex of those that the grid cannot tell apart: a face holds one turn at most."""
    if grid.dim != 2 or len(found.charges) < 2:
        return found
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    count = len(found.charges)
    near = KDTree(found.positions / grid.spacing).query_pairs(1.5, output_type="ndarray")
    _, group = connected_components(coo_array((np.ones(len(near)), near.T), shape=(count, count)), directed=False)
    charges = np.bincount(group, found.charges).astype(int)
    centres = np.stack([np.bincount(group, column) for column in found.positions.T], 1) / np.bincount(group)[:, None]
    return Vortices(centres[charges != 0], charges[charges != 0])
