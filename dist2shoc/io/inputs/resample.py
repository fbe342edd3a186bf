"""A saved state on another grid, by Lagrange interpolation along each axis in turn."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.grid import Grid, chunks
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
    return coo_array((weights[rows, columns], indices), shape=(len(places), size)).tocsc()


def _along(weights: Any, values: np.ndarray, axis: int) -> np.ndarray:
    values = np.moveaxis(values, axis, 0)
    return np.moveaxis((weights @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:]), 0, axis)


def resampled(path: Path, grid: Grid) -> Stored:
    with StateFile(path) as state:
        saved = state.grid
    if saved.dim != grid.dim:
        raise InputError(f"{path} is {saved.dim}-D, so it cannot be resampled onto a {grid.dim}-D grid")
    across = {axis: _weights(saved, axis, grid.coordinates(axis)) for axis in range(1, grid.dim)}
    block = len(next(chunks(range(saved.shape[0]), saved.shape, CHUNK_POINTS)))

    def read_some(state: StateFile, planes: range) -> np.ndarray:
        weights = _weights(saved, 0, grid.coordinates(0, planes))
        (needed,), values = np.nonzero(np.diff(weights.indptr)), np.zeros((len(planes), *saved.shape[1:]), complex)
        for run in np.split(needed, np.flatnonzero(np.diff(needed // block)) + 1) if len(needed) else ():
            values += _along(weights[:, run[0] : run[-1] + 1], state.read(range(run[0], run[-1] + 1)), 0)
        for axis, matrix in across.items():
            values = _along(matrix, values, axis)
        return values

    def read(planes: range) -> np.ndarray:
        with StateFile(path) as state:
            return np.concatenate([read_some(state, some) for some in chunks(planes, saved.shape, CHUNK_POINTS)])

    return Stored(grid.shape, np.dtype(complex), read)
