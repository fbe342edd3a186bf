"""Finds vortices by the winding of the phase round each face of the grid's cells.

Where psi is 0 it has no phase. A zero with nonzero values on both sides along two axes is a vortex core.
Any other zero is "empty": a wall, a node or empty space.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ...case.grid import Grid
from ...discretization import boxes
from ..layout import Field, join_real_and_imaginary
from ..vortices import (
    CORE_AMPLITUDE,
    NEWTON_ITERATIONS,
    PHASE_TOLERANCE,
    ZERO_FRACTION,
    Clusters,
    VortexFinder,
    Vortices,
    joined,
)
from .cells import vortex_cells

CELLS_PER_BATCH = 1 << 14  # bounds the size of temporary arrays

Reader = Callable[[np.ndarray], np.ndarray]  # returns psi at grid indices of shape (points, dim)


def _phase_wraps(phase: np.ndarray, axis: int) -> np.ndarray:
    """Return the whole turns (-1, 0 or 1) that bring each phase difference along an axis into [-pi, pi].

    A step of pi within rounding is left alone, or a dark soliton's node would be a chain of vortices.
    """
    step = np.diff(phase, axis=axis)
    limit = np.pi * (1 + PHASE_TOLERANCE)
    return (step < -limit).astype(np.int8) - (step > limit)


def _bilinear_zero(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (u, v) in the unit square where each face's bilinear interpolant vanishes, by Newton's method.

    `corners` has the shape (4, faces), in the order (u, v) = 00, 10, 01, 11.
    """
    c00, c10, c01, c11 = corners
    d2_dudv = c11 - c10 - c01 + c00
    u = v = np.full(c00.shape, 0.5)
    for _ in range(NEWTON_ITERATIONS):
        d_du, d_dv = c10 - c00 + d2_dudv * v, c01 - c00 + d2_dudv * u
        value = c00 + (c10 - c00) * u + d_dv * v
        determinant = (d_du.conj() * d_dv).imag
        determinant[determinant == 0] = np.inf
        u = np.clip(u - (value.conj() * d_dv).imag / determinant, 0, 1)
        v = np.clip(v - (d_du.conj() * value).imag / determinant, 0, 1)
    return u, v


def _psi_at(grid: Grid, read: Reader, indices: np.ndarray) -> np.ndarray:
    """Return psi at grid indices of shape (..., dim). An index beyond a wall gives the value on the wall."""
    has_walls = np.array(grid.boundary) != "periodic"
    inside = np.where(has_walls, np.clip(indices, 0, np.array(grid.shape) - 1), indices)
    return read(inside.reshape(-1, grid.dim)).astype(complex).reshape(indices.shape[:-1])


def _corner_values(grid: Grid, read: Reader, cells: np.ndarray) -> np.ndarray:
    """Return psi at the cells' corners, of shape (2, 2, cells) or (2, 2, 2, cells).

    An exact zero at a core takes the phase of a neighbour. Empty points become NaN.
    """
    points = np.array(list(itertools.product((0, 1), repeat=grid.dim)))[:, None] + cells
    psi = _psi_at(grid, read, points)
    # Read the neighbours of only those corners that are small within their cell.
    is_small = abs(psi) <= ZERO_FRACTION**0.5 * abs(psi).max(axis=0)
    unit = np.eye(grid.dim, dtype=int)
    neighbour_points = points[is_small][:, None, None] + np.stack([unit, -unit], axis=1)
    neighbours = _psi_at(grid, read, neighbour_points)  # of shape (small corners, axis, side)
    zero_limit = ZERO_FRACTION * abs(neighbours).max(axis=(1, 2), initial=0)
    is_nonzero_on_both_sides = (abs(neighbours) > zero_limit[:, None, None]).all(axis=2)
    core_values = CORE_AMPLITUDE * neighbours[np.arange(len(neighbours)), np.argmax(is_nonzero_on_both_sides, 1), 0]
    values = psi[is_small]
    is_empty = (abs(values) <= zero_limit) & (is_nonzero_on_both_sides.sum(axis=1) < 2)
    psi[is_small] = np.where(is_empty, np.nan, np.where(values == 0, core_values, values))
    return psi.reshape(*[2] * grid.dim, len(cells))


def _is_within_cloud(grid: Grid, read: Reader, faces: np.ndarray, axes: tuple[int, int], floor: float) -> np.ndarray:
    """Return for each face whether all four of its sides have a density above `floor`, on them or just beyond."""
    first, second = np.eye(grid.dim, dtype=int)[list(axes)]
    offsets = []  # for each side, its two corners and the two points beyond them
    for normal, tangent in ((first, second), (second, first)):
        for layers in ((-1, 0), (1, 2)):
            offsets.append([across * normal + along * tangent for across, along in itertools.product(layers, (0, 1))])
    densities = abs(_psi_at(grid, read, faces[:, None, None] + offsets)) ** 2
    return densities.max(axis=2).min(axis=1) > floor


def _crossings(
    grid: Grid, read: Reader, cells: np.ndarray, psi: np.ndarray, axes: tuple[int, int], floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the faces spanned by `axes` round which the phase winds, given `psi` at the cells' corners.

    Return each face's index into `psi`, the position of the zero on it, and the winding number.
    """
    first, second = axes
    phase = np.angle(psi)
    winding = np.diff(_phase_wraps(phase, second), axis=first) - np.diff(_phase_wraps(phase, first), axis=second)
    faces = np.argwhere(winding)
    unit = np.eye(psi.ndim, dtype=int)
    shifts = (0, unit[first], unit[second], unit[first] + unit[second])
    corners = np.array([psi[tuple((faces + shift).T)] for shift in shifts])
    densities = abs(corners) ** 2
    grid_indices = cells[faces[:, -1]] + faces[:, :-1]
    is_kept = densities.max(axis=0) > floor  # false if a corner is NaN
    is_partly_dilute = is_kept & (densities.min(axis=0) <= floor)
    is_kept[is_partly_dilute] = _is_within_cloud(grid, read, grid_indices[is_partly_dilute], axes, floor)
    u, v = _bilinear_zero(corners[:, is_kept])
    zeros = grid_indices[is_kept] + np.outer(u, unit[first, :-1]) + np.outer(v, unit[second, :-1])
    return faces[is_kept], np.stack(grid.positions(zeros), axis=1), winding[tuple(faces[is_kept].T)].astype(int)


def _line_segments(cells: np.ndarray, points: np.ndarray, is_entry: np.ndarray) -> np.ndarray:
    """Join each point where a line enters a cell to the nearest where one leaves it. Return (segments, 2, 3) ends."""
    order = np.argsort(cells, kind="stable")
    points, is_entry = points[order], is_entry[order]
    _, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    pairs = starts[counts == 2]
    pairs = pairs[is_entry[pairs] != is_entry[pairs + 1]]
    segments = [np.stack([points[pairs], points[pairs + 1]], axis=1)]
    for start, count in zip(starts[counts > 2], counts[counts > 2], strict=True):
        in_cell = slice(start, start + count)
        entries = points[in_cell][is_entry[in_cell]]
        exits = list(points[in_cell][~is_entry[in_cell]])
        for entry in entries[: len(exits)]:
            distances = [np.linalg.norm(entry - point) for point in exits]
            segments.append(np.array([[entry, exits.pop(int(np.argmin(distances)))]]))
    return np.concatenate(segments)


def find_in_cells(grid: Grid, cells: np.ndarray, read: Reader, floor: float) -> Vortices:
    """Return the vortices in the cells whose first corners are `cells`, grid indices of shape (cells, dim).

    Windings below the density `floor` are ignored. `read` must accept indices beyond the ends of a periodic axis.
    """
    batches = np.split(cells, range(CELLS_PER_BATCH, len(cells), CELLS_PER_BATCH))
    return joined([_find_in_batch(grid, batch, read, floor) for batch in batches])


def _find_in_batch(grid: Grid, cells: np.ndarray, read: Reader, floor: float) -> Vortices:
    """Return the vortices, unsorted, in few enough cells that their corners fit in memory at once."""
    psi = _corner_values(grid, read, cells)
    if grid.dim == 2:
        _, positions, windings = _crossings(grid, read, cells, psi, (0, 1), floor)
        return Vortices(positions, windings)
    unique_crossings, segment_ends = [], []
    length_into_walls = 0.0
    for normal in range(3):
        faces, positions, windings = _crossings(grid, read, cells, psi, ((normal + 1) % 3, (normal + 2) % 3), floor)
        cell, is_upper = faces[:, -1], faces[:, normal] == 1
        # An upper face is the next cell's lower one, and is listed there, unless the grid ends.
        is_last = (cells[cell, normal] == grid.shape[normal] - 2) & (grid.boundary[normal] != "periodic")
        is_listed = ~is_upper | is_last
        unique_crossings.append((positions[is_listed], windings[is_listed]))
        segment_ends.append((cell, positions, (windings > 0) != is_upper))
        # If three or four corners of the opposite face are empty, the line runs on to that face and ends there.
        opposite = np.moveaxis(psi, (normal, -1), (0, 1))[1 - faces[:, normal], cell]
        length_into_walls += grid.spacing[normal] * int((np.isnan(opposite).sum(axis=(1, 2)) >= 3).sum())
    positions, windings = map(np.concatenate, zip(*unique_crossings, strict=True))
    segments = _line_segments(*map(np.concatenate, zip(*segment_ends, strict=True)))
    length = length_into_walls + float(np.linalg.norm(np.diff(segments, axis=1), axis=2).sum())
    return Vortices(positions, windings, length, segments)


class NumpyVortexFinder(VortexFinder):
    """Finds vortices with NumPy, in a field of any layout in host memory."""

    def find(self, psi: Field, floor: float) -> Vortices:
        grid, first = self.domain.grid, self.domain.patch.first_index

        def read(indices: np.ndarray) -> np.ndarray:
            stored = [self.stored_indices(axis, along) for axis, along in enumerate((indices - first).T)]
            return join_real_and_imaginary(psi.memory[psi.layout.offsets(np.transpose(stored))])

        cells = []
        for box in boxes.pieces(self.domain.patch.to_global(self.domain.cells)):
            shape, start = [len(indices) + 1 for indices in box], [indices.start for indices in box]
            corners = read(np.indices(shape).reshape(grid.dim, -1).T + start).reshape(shape)
            cells.append(vortex_cells(corners, floor) + start)
        return find_in_cells(grid, np.concatenate(cells), read, floor)

    def lengths(self, psi: Field, floor: float) -> np.ndarray:
        return np.array([self.find(psi, floor).length])

    def clusters(self, psi: Field, floor: float) -> Clusters:
        """Return each vortex as a cluster of its own, to be joined with all others by the caller."""
        grid, found = self.domain.grid, self.find(psi, floor)
        indices = (found.positions - [low for low, _ in grid.bounds]) / grid.spacing
        count = len(found.charges)
        return Clusters(count, int(found.charges.sum()), indices, np.arange(count), found.charges)
