"""Finds vortices by the winding of the phase round each face of the grid's cells."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.grid import Grid

BATCH = 1 << 14  # cells at a time


@dataclass(frozen=True)
class Vortices:
    """In 2-D, one point per vortex. In 3-D, the points where lines cross cell faces, and the lines' length."""

    positions: np.ndarray  # (points, dim)
    charges: np.ndarray  # in 3-D, the winding about the crossed face's axis
    length: float = 0.0


def _turns(phase: np.ndarray, axis: int) -> np.ndarray:
    """Whole turns that bring each edge's phase step into [-pi, pi].

    A step of pi within rounding is left alone, or a dark soliton's node would be a chain of vortices.
    """
    step = np.diff(phase, axis=axis)
    limit = np.pi * (1 + 1e-6)
    return (step < -limit).astype(np.int8) - (step > limit)


def _zero_within(corners: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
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


def _crossings(
    psi: np.ndarray, phase: np.ndarray, first: int, second: int, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The faces spanned by two axes that the phase winds round: index, zero's place in cells, winding."""
    winding = np.diff(_turns(phase, second), axis=first) - np.diff(_turns(phase, first), axis=second)
    faces = np.argwhere(winding)
    unit = np.eye(psi.ndim, dtype=int)
    shifts = (0, unit[first], unit[second], unit[first] + unit[second])
    corners = [psi[tuple((faces + shift).T)].astype(complex) for shift in shifts]
    dense = np.max(np.abs(corners), axis=0) ** 2 > floor
    faces = faces[dense]
    u, v = _zero_within([corner[dense] for corner in corners])
    return (
        faces,
        faces + np.outer(u, unit[first]) + np.outer(v, unit[second]),
        winding[tuple(faces.T)].astype(int),
    )


def _line_length(cells: np.ndarray, points: np.ndarray, inward: np.ndarray) -> float:
    """Joins each point where a line enters a cell to the nearest where one leaves it."""
    order = np.argsort(cells, kind="stable")
    points, inward = points[order], inward[order]
    _, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    pairs = starts[counts == 2]
    pairs = pairs[inward[pairs] != inward[pairs + 1]]
    length = np.linalg.norm(points[pairs] - points[pairs + 1], axis=1).sum()
    for start, count in zip(starts[counts > 2], counts[counts > 2], strict=True):
        own, enters = points[start : start + count], inward[start : start + count]
        exits = list(own[~enters])
        for entry in own[enters][: len(exits)]:
            distances = [np.linalg.norm(entry - point) for point in exits]
            length += min(distances)
            exits.pop(int(np.argmin(distances)))
    return float(length)


def find_in_cells(grid: Grid, cells: np.ndarray, read: Callable[[np.ndarray], np.ndarray], floor: float) -> Vortices:
    """`cells` are rows of indices, each a cell's first corner. `read` gives psi at such rows, which may lie one
    beyond a periodic axis. Windings are ignored where all four corners have a density of `floor` or less.
    """
    corners, found = np.array(list(itertools.product((0, 1), repeat=grid.dim))), []
    for batch in np.split(cells, range(BATCH, len(cells), BATCH)):
        psi = read((corners[:, None] + batch).reshape(-1, grid.dim))
        found.append(_find(grid, batch, psi.reshape(*[2] * grid.dim, len(batch)), floor))
    return joined(found)


def _find(grid: Grid, cells: np.ndarray, psi: np.ndarray, floor: float) -> Vortices:
    """psi is indexed by corner along each axis, then by cell."""
    phase = np.angle(psi + 0.0)
    origin, spacing = np.array([low for low, _ in grid.bounds]), np.array(grid.spacing)

    def crossings(first: int, second: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        faces, places, windings = _crossings(psi, phase, first, second, floor)
        return faces, origin + (cells[faces[:, -1]] + places[:, :-1]) * spacing, windings

    if grid.dim == 2:
        return Vortices(*crossings(0, 1)[1:])
    listed, ends = [], []
    for normal in range(3):
        faces, positions, windings = crossings((normal + 1) % 3, (normal + 2) % 3)
        cell, is_upper = faces[:, -1], faces[:, normal] == 1
        # An upper face is the next cell's lower one, unless the grid ends there.
        is_last = (cells[cell, normal] == grid.shape[normal] - 2) & (grid.boundary[normal] != "periodic")
        listed.append((positions[~is_upper | is_last], windings[~is_upper | is_last]))
        ends.append((cell, positions, (windings > 0) != is_upper))
    positions, windings = map(np.concatenate, zip(*listed, strict=True))
    return Vortices(positions, windings, _line_length(*map(np.concatenate, zip(*ends, strict=True))))


def joined(parts: list[Vortices]) -> Vortices:
    positions = np.concatenate([part.positions for part in parts])
    order = np.lexsort(positions.round(9).T[::-1])
    charges = np.concatenate([part.charges for part in parts])
    return Vortices(positions[order], charges[order], sum(part.length for part in parts))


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
