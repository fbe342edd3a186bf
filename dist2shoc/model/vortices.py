"""Finds vortices by the winding of the phase round each face of the grid's cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .grid import Grid, chunks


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


def find_in_planes(grid: Grid, psi: np.ndarray, first_plane: int, floor: float) -> Vortices:
    """The vortices between consecutive planes. The last plane is also the first of the next call.

    Windings are ignored where all four corners have a density of `floor` or less.
    """
    wrap = [(0, int(axis > 0 and kind == "periodic")) for axis, kind in enumerate(grid.boundary)]
    psi = np.pad(psi, wrap, mode="wrap")
    phase = np.angle(psi + 0.0)
    origin = np.array([grid.coordinates(0, range(first_plane, first_plane + 1))[0], *(b[0] for b in grid.bounds[1:])])
    spacing = np.array(grid.spacing)
    if grid.dim == 2:
        _, places, charges = _crossings(psi, phase, 0, 1, floor)
        return Vortices(origin + places * spacing, charges)

    cell_shape = np.array(psi.shape) - 1
    ends_grid = grid.boundary[0] != "periodic" and first_plane + len(psi) == grid.shape[0]
    found, cells, points, inward = [], [], [], []
    for normal in range(3):
        faces, places, windings = _crossings(psi, phase, (normal + 1) % 3, (normal + 2) % 3, floor)
        positions = origin + places * spacing
        last_is_repeat = not ends_grid if normal == 0 else grid.boundary[normal] == "periodic"
        own = faces[:, normal] < cell_shape[normal] + (not last_is_repeat)
        found.append(Vortices(positions[own], windings[own]))
        for below in (0, 1):
            cell = faces - below * np.eye(3, dtype=int)[normal]
            exists = (cell[:, normal] >= 0) & (cell[:, normal] < cell_shape[normal])
            cells.append(np.ravel_multi_index(tuple(cell[exists].T), tuple(cell_shape)))
            points.append(positions[exists])
            inward.append((windings[exists] > 0) != bool(below))
    crossings = joined(found)
    length = _line_length(np.concatenate(cells), np.concatenate(points), np.concatenate(inward))
    return Vortices(crossings.positions, crossings.charges, length)


def find_in_slab(
    grid: Grid, planes: range, read: Callable[[range], np.ndarray], beyond: np.ndarray | None, floor: float
) -> Vortices:
    """`read` gives global planes; `beyond` is the plane after the last, or None where the grid ends."""
    found = [
        find_in_planes(grid, read(range(p.start, p.stop + 1)), p.start, floor) for p in chunks(planes[:-1], grid.shape)
    ]
    if beyond is not None:
        found.append(find_in_planes(grid, np.concatenate([read(planes[-1:]), beyond]), planes[-1], floor))
    return joined(found)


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
