"""Finds the cells that may hold a vortex."""

import itertools

import numpy as np

from .stability_bounds import density


def vortex_cells(psi: np.ndarray, floor: float) -> np.ndarray:
    """Rows of indices into psi: the first corner of each such cell.

    The phase cannot wind round a face while all of a cell's corners are clearly within a right angle of the first.
    """
    psi = psi.astype(complex)
    first = psi[(slice(-1),) * psi.ndim]
    densest, least_aligned = density(first), density(first)
    for corner in itertools.product((slice(-1), slice(1, None)), repeat=psi.ndim):
        densest = np.maximum(densest, density(psi[corner]))
        least_aligned = np.minimum(least_aligned, (first.conj() * psi[corner]).real)
    return np.argwhere((densest > floor) & (least_aligned <= 1e-6 * densest))
