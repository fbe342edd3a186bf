"""Mends a guess whose symmetry fails only on the seam of a periodic axis.

The seam's one layer of points stands for both ends of the box, but holds the formula's value at the lower end. So
x * gaussian(x) is not quite odd there, which would be enough for the search to roll off the odd state.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ...case.grid import Grid
from ...case.sources import Source, Sources
from ...discretization.boxes import Box
from ..model import Model
from ..sample import psi_at
from . import grid_maps
from .functional import EnergyFunctional
from .symmetries import SAMPLE_POINTS, TOLERANCE_POWER, cloud_points


class _OffSeams(Source):
    """A field that is 0 on the seams of some axes, and 1 elsewhere."""

    def __init__(self, grid: Grid, axes: Sequence[int]) -> None:
        super().__init__(grid, "grid.boundary")
        self._axes = axes

    def _raw(self, box: Box, time: float) -> np.ndarray:
        indices = np.ix_(*box)
        return functools.reduce(np.logical_and, (indices[axis] > 0 for axis in self._axes))


def zero_lopsided_seams(functional: EnergyFunctional) -> None:
    """Set psi to 0 on each seam that alone breaks a mirror symmetry, and restore its norm. All ranks must call it."""
    model, grid = functional.model, functional.model.grid
    axes = [axis for axis, period in enumerate(grid_maps.periods_of(grid)) if period > 2]
    if not axes or "msd" in grid.boundary:  # an msd wall divides by psi beside it, on the seam too
        return
    # Away from every seam, so that a fault on one does not hide another's.
    points = np.rint(cloud_points(grid, functional.cloud(), SAMPLE_POINTS)[1]).astype(int)
    points = points.clip(1, np.subtract(grid.shape, 1))
    lopsided = [
        axis for axis in axes if any(_is_lopsided(model, n, points, axis) for n in range(model.domain.components))
    ]
    if lopsided := model.world.broadcast(lopsided):
        functional.multiply_by(Sources([_OffSeams(grid, lopsided)] * model.domain.components))
        functional.rescale("initial.psi")


def _is_lopsided(model: Model, component: int, points: np.ndarray, axis: int) -> bool:
    """Return whether a component keeps its values under a mirror along an axis, but for those on that axis's seam.

    With the mirror may go those along other axes, a phase, and complex conjugation.
    """
    grid = model.grid
    both = np.array([points, points])
    both[1, :, axis] = 0
    values = psi_at(model, component, both.reshape(-1, grid.dim)).reshape(2, -1)
    tolerance = np.finfo(model.domain.real).eps ** TOLERANCE_POWER * abs(values).max()
    for mirror in grid_maps.point_maps(grid_maps.twice_centre_of(grid)):
        if mirror.signs[axis] > 0 or mirror.axes != tuple(range(grid.dim)):
            continue
        mirrored = psi_at(model, component, mirror.images(grid, both.reshape(-1, grid.dim))).reshape(2, -1)
        for image in (mirrored, mirrored.conj()):
            phase = np.exp(1j * np.angle(np.vdot(image[0], values[0])))
            inside, on_seam = abs(values - phase * image).max(axis=1)
            if inside <= tolerance < on_seam and values[0].any():
                return True
    return False
