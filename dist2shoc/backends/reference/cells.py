"""Finds the cells that may hold a vortex."""

import itertools

import numpy as np

from .stability_bounds import density

RIGHT_ANGLE_MARGIN = 1e-6  # of the cell's largest density, so that rounding cannot hide a vortex


def vortex_cells(psi: np.ndarray, floor: float) -> np.ndarray:
    """Return the first corner, in an array of shape (cells, dim), of each cell that may hold a vortex.

    The phase cannot wind round a face while all of a cell's corners are clearly within a right angle of the first.
    Cells whose density is nowhere above `floor` are left out.
    """
    psi = psi.astype(complex)
    first = psi[(slice(-1),) * psi.ndim]
    max_density, min_overlap = density(first), density(first)
    for corner in itertools.product((slice(-1), slice(1, None)), repeat=psi.ndim):
        max_density = np.maximum(max_density, density(psi[corner]))
        min_overlap = np.minimum(min_overlap, (first.conj() * psi[corner]).real)
    return np.argwhere((max_density > floor) & (min_overlap <= RIGHT_ANGLE_MARGIN * max_density))
