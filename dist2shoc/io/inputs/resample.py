"""Resamples a saved state onto another grid, by Lagrange interpolation along each axis in turn."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ...case.grid import Grid
from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ..state_file import CHUNK_POINTS, StateFile
from .stored import StoredArray

STENCIL_POINTS = 6  # for sixth order
SAME_POINT_TOLERANCE = 1e-9  # in grid spacings: a point this near to a saved one is copied exactly


def _interpolation_matrix(saved: Grid, axis: int, positions: np.ndarray) -> Any:
    """Return the sparse matrix, of shape (positions, saved points), that interpolates along one axis.

    Beyond a wall it gives 0; a periodic axis repeats.
    """
    from scipy.sparse import coo_array

    size = saved.shape[axis]
    is_periodic = saved.boundary[axis] == "periodic"
    indices = (positions - saved.bounds[axis][0]) / saved.spacing[axis]  # fractional, in the saved grid
    indices = np.where(abs(indices - indices.round()) < SAME_POINT_TOLERANCE, indices.round(), indices)
    width = STENCIL_POINTS if is_periodic else min(STENCIL_POINTS, size)
    first_nodes = np.floor(indices) - (width // 2 - 1)
    if not is_periodic:
        first_nodes = np.clip(first_nodes, 0, size - width)
    nodes = first_nodes[:, None] + np.arange(width)
    is_inside = is_periodic | ((indices >= 0) & (indices <= size - 1))
    weights = np.ones(nodes.shape) * is_inside[:, None]
    for node, other in itertools.permutations(range(width), 2):
        weights[:, node] *= (indices - nodes[:, other]) / (node - other)
    rows, columns = np.nonzero(weights)
    saved_points = nodes[rows, columns].astype(int) % size
    return coo_array((weights[rows, columns], (rows, saved_points)), shape=(len(indices), size)).tocsr()


def _apply_along(matrix: Any, values: np.ndarray, axis: int) -> np.ndarray:
    """Return the product of a sparse matrix with each line of `values` along one axis."""
    values = np.moveaxis(values, axis, 0)
    product = matrix.sorted_indices() @ values.reshape(len(values), -1)
    return np.moveaxis(product.reshape(-1, *values.shape[1:]), 0, axis)


def resampled(path: Path, grid: Grid, component: int | None) -> StoredArray:
    """Return one component of a state file's psi as an array on `grid`, interpolated where it is read."""
    with StateFile(path) as state:
        saved = state.grid
    if saved.dim != grid.dim:
        raise InputError(f"{path} is {saved.dim}-D, so it cannot be resampled onto a {grid.dim}-D grid")

    def read(box: Box) -> np.ndarray:
        """Return the values on a box. Each is summed in the same order whatever the box, so splits agree exactly."""
        matrices = [_interpolation_matrix(saved, axis, grid.coordinates(axis, box[axis])) for axis in range(grid.dim)]
        needed = [np.unique(matrix.indices) for matrix in matrices]  # the saved points, by axis
        if not all(map(len, needed)):
            return np.zeros(boxes.shape_of(box), complex)
        bounds = [range(indices[0], indices[-1] + 1) for indices in needed]
        planes_per_read = max(1, CHUNK_POINTS // boxes.count_points([tuple(bounds[1:])]))
        group_starts = np.flatnonzero(np.diff(needed[0] // planes_per_read)) + 1
        groups = []
        with StateFile(path) as state:
            reader = state.component_readers()[component or 0]
            for planes in np.split(needed[0], group_starts):
                values = reader.read((range(planes[0], planes[-1] + 1), *bounds[1:]))[planes - planes[0]]
                for axis in range(1, grid.dim):
                    values = _apply_along(matrices[axis][:, bounds[axis].start : bounds[axis].stop], values, axis)
                groups.append(values)
        return _apply_along(matrices[0][:, needed[0]], np.concatenate(groups), 0)

    return StoredArray(grid.shape, np.dtype(complex), read)
