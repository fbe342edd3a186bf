"""A saved state on another grid, by Lagrange interpolation along each axis in turn."""

from pathlib import Path
from typing import Any

import numpy as np

from ...case.grid import Grid
from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ..state_file import CHUNK_POINTS, StateFile
from .stored import Stored

STENCIL = 6  # points, for sixth order


def _weights(saved: Grid, axis: int, positions: np.ndarray) -> Any:
    """A sparse matrix from the saved points to these positions. Beyond a wall it gives 0; a periodic axis repeats."""
    from scipy.sparse import coo_array

    size, is_periodic = saved.shape[axis], saved.boundary[axis] == "periodic"
    places = (positions - saved.bounds[axis][0]) / saved.spacing[axis]
    places = np.where(abs(places - places.round()) < 1e-9, places.round(), places)  # a shared point is copied
    width = STENCIL if is_periodic else min(STENCIL, size)
    first = np.floor(places) - (width // 2 - 1)
    nodes = (first if is_periodic else np.clip(first, 0, size - width))[:, None] + np.arange(width)
    weights = np.ones(nodes.shape) * (is_periodic | ((places >= 0) & (places <= size - 1)))[:, None]
    for own in range(width):
        for other in set(range(width)) - {own}:
            weights[:, own] *= (places - nodes[:, other]) / (own - other)
    rows, columns = np.nonzero(weights)
    indices = rows, nodes[rows, columns].astype(int) % size
    return coo_array((weights[rows, columns], indices), shape=(len(places), size)).tocsr()


def _along(weights: Any, values: np.ndarray, axis: int) -> np.ndarray:
    values = np.moveaxis(values, axis, 0)
    return np.moveaxis(
        (weights.sorted_indices() @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:]), 0, axis
    )


def resampled(path: Path, grid: Grid, component: int | None) -> Stored:
    with StateFile(path) as state:
        saved = state.grid
    if saved.dim != grid.dim:
        raise InputError(f"{path} is {saved.dim}-D, so it cannot be resampled onto a {grid.dim}-D grid")

    def read(box: Box) -> np.ndarray:
        """Each value is summed in the same order, whatever the box."""
        weights = [_weights(saved, axis, grid.coordinates(axis, indices)) for axis, indices in enumerate(box)]
        needed = [np.unique(matrix.indices) for matrix in weights]
        if not all(map(len, needed)):
            return np.zeros(boxes.shape_of(box), complex)
        hull, planes = [range(indices[0], indices[-1] + 1) for indices in needed], []
        block = max(1, CHUNK_POINTS // boxes.count_points([tuple(hull[1:])]))
        with StateFile(path) as state:
            for run in np.split(needed[0], np.flatnonzero(np.diff(needed[0] // block)) + 1):
                values = state.component_readers()[component or 0].read((range(run[0], run[-1] + 1), *hull[1:]))[
                    run - run[0]
                ]
                for axis in range(1, grid.dim):
                    values = _along(weights[axis][:, hull[axis].start : hull[axis].stop], values, axis)
                planes.append(values)
        return _along(weights[0][:, needed[0]], np.concatenate(planes), 0)

    return Stored(grid.shape, np.dtype(complex), read)
