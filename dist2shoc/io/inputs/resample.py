"""Resamples a field onto another grid, by Lagrange interpolation along each axis in turn."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...case.grid import Grid
from ...discretization import boxes
from ...discretization.boxes import Box
from ...errors import InputError
from ..state_file import CHUNK_POINTS, StateFile
from .stored import Reader, StoredArray

STENCIL_POINTS = 6  # for sixth order
UNEVEN_STENCIL_POINTS = 4  # a higher order would swing widely between uneven points
SAME_POINT_TOLERANCE = 1e-9  # in grid spacings: a point this near to a saved one is copied exactly


class SavedAxis(NamedTuple):
    """The points along one axis at which a field is known: evenly spaced, or else at `uneven`, which rise."""

    first: float
    spacing: float
    size: int
    is_periodic: bool = False
    uneven: np.ndarray | None = None


def saved_axes(grid: Grid) -> list[SavedAxis]:
    """Return the axes of a grid."""
    axes = zip(grid.bounds, grid.spacing, grid.shape, grid.boundary, strict=True)
    return [SavedAxis(low, h, size, kind == "periodic") for (low, _), h, size, kind in axes]


def _interpolation_matrix(saved: SavedAxis, positions: np.ndarray, max_width: int) -> Any:
    """Return the sparse matrix, of shape (positions, saved points), that interpolates along one axis.

    Beyond a wall it gives 0; a periodic axis repeats. Near a wall a wide stencil narrows, since it would swing if it
    were one-sided.
    """
    from scipy.sparse import coo_array

    size = saved.size
    places = (positions - saved.first) / saved.spacing  # in spacings from the first saved point
    places = np.where(abs(places - places.round()) < SAME_POINT_TOLERANCE, places.round(), places)
    cells, saved_places = np.floor(places), None
    if saved.uneven is not None:
        saved_places = (saved.uneven - saved.first) / saved.spacing
        cells, max_width = np.searchsorted(saved_places, places, "right") - 1.0, UNEVEN_STENCIL_POINTS
    widths = np.full(len(places), max_width)
    if not saved.is_periodic:
        centred = 2 * np.minimum(cells + 1, size - 1 - cells)
        widths = np.minimum(np.minimum(np.maximum(centred, STENCIL_POINTS), max_width), size)
    first_nodes = cells - (widths // 2 - 1)
    if not saved.is_periodic:
        first_nodes = np.clip(first_nodes, 0, size - widths)
    nodes = first_nodes[:, None] + np.arange(max_width)
    is_used = np.arange(max_width) < widths[:, None]
    at = nodes if saved_places is None else np.where(is_used, saved_places[nodes.astype(int) % size], size + nodes)
    is_inside = saved.is_periodic | ((places >= 0) & (places <= size - 1))
    weights = 1.0 * is_used * is_inside[:, None]
    for node, other in itertools.permutations(range(max_width), 2):
        weights[:, node] *= np.where(is_used[:, other], (places - at[:, other]) / (at[:, node] - at[:, other]), 1)
    rows, columns = np.nonzero(weights)
    saved_points = nodes[rows, columns].astype(int) % size
    return coo_array((weights[rows, columns], (rows, saved_points)), shape=(len(places), size)).tocsr()


def _apply_along(matrix: Any, values: np.ndarray, axis: int) -> np.ndarray:
    """Return the product of a sparse matrix with each line of `values` along one axis."""
    values = np.moveaxis(values, axis, 0)
    product = matrix.sorted_indices() @ values.reshape(len(values), -1)
    return np.moveaxis(product.reshape(-1, *values.shape[1:]), 0, axis)


class Resampler:
    """Interpolates from the `saved` axes to a mesh of `coordinates`, through at most `width` points along each."""

    def __init__(
        self, saved: Sequence[SavedAxis], coordinates: Sequence[np.ndarray], width: int = STENCIL_POINTS
    ) -> None:
        pairs = zip(saved, coordinates, strict=True)
        self._matrices = [_interpolation_matrix(axis, np.ravel(positions), width) for axis, positions in pairs]

    def needed_box(self, box: Box) -> Box:
        """Return the smallest box of saved points that those in a box of the mesh depend on. It may be empty."""
        needed = (matrix.indices for matrix in self._matrices_for(box))
        return tuple(range(indices.min(), indices.max() + 1) if len(indices) else range(0) for indices in needed)

    def _matrices_for(self, box: Box) -> list[Any]:
        return [matrix[indices.start : indices.stop] for matrix, indices in zip(self._matrices, box, strict=True)]

    def values(self, read: Reader, box: Box) -> np.ndarray:
        """Return the values on a box. Each is summed in the same order whatever the box, so splits agree exactly."""
        matrices, bounds = self._matrices_for(box), self.needed_box(box)
        if not all(bounds):
            return np.zeros(boxes.shape_of(box))
        needed_planes = np.unique(matrices[0].indices)
        planes_per_read = max(1, CHUNK_POINTS // boxes.count_points([bounds[1:]]))
        groups = []
        for planes in np.split(needed_planes, np.flatnonzero(np.diff(needed_planes // planes_per_read)) + 1):
            values = read((range(planes[0], planes[-1] + 1), *bounds[1:]))[planes - planes[0]]
            values = values.astype(np.result_type(values, float))
            for axis in range(1, len(box)):
                values = _apply_along(matrices[axis][:, bounds[axis].start : bounds[axis].stop], values, axis)
            groups.append(values)
        return _apply_along(matrices[0][:, needed_planes], np.concatenate(groups), 0)


def resampled_state(path: Path, grid: Grid, component: int, width: int = STENCIL_POINTS) -> StoredArray:
    """Return one component of a state file's psi as an array on `grid`, interpolated where it is read."""
    with StateFile(path) as state:
        saved = state.grid
    if saved.dim != grid.dim:
        raise InputError(f"{path} is {saved.dim}-D, so it cannot be resampled onto a {grid.dim}-D grid")
    resampler = Resampler(saved_axes(saved), grid.mesh(), width)

    def read(box: Box) -> np.ndarray:
        with StateFile(path) as state:
            readers = state.component_readers()
            return resampler.values(readers[component if len(readers) > 1 else 0].read, box)

    return StoredArray(grid.shape, np.dtype(complex), read)
