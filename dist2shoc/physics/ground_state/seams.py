"""Mends a guess whose symmetry fails only on the seam of a periodic axis.

The seam's one layer of points stands for both ends of the box, but holds the formula's value at the lower end. So
x * gaussian(x) is not quite odd there, which would be enough for the search to roll off the odd state.
"""

from collections.abc import Sequence

import numpy as np

from ..model import Model
from ..sample import psi_at
from . import grid_maps
from .symmetries import SAMPLE_POINTS, TOLERANCE_POWER, cloud_points


def zero_lopsided_seams(model: Model, cloud: Sequence[Sequence[float]]) -> bool:
    """Set psi to 0 on each seam that alone breaks a mirror symmetry, and return whether there was one.

    `cloud` is psi's centre and RMS size along each axis. All ranks must call it.
    """
    grid = model.grid
    axes = [axis for axis, period in enumerate(grid_maps.periods_of(grid)) if period > 2]
    if not axes or "msd" in grid.boundary:  # an msd wall divides by psi beside it, on the seam too
        return False
    # Away from every seam, so that a fault on one does not hide another's.
    points = np.rint(cloud_points(grid, cloud, SAMPLE_POINTS)[1]).astype(int).clip(1, np.subtract(grid.shape, 1))
    lopsided = [
        axis for axis in axes if any(_is_lopsided(model, n, points, axis) for n in range(model.domain.components))
    ]
    for axis in model.world.broadcast(lopsided):
        _zero_seam(model, axis)
    return model.world.broadcast(bool(lopsided))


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


def _zero_seam(model: Model, axis: int) -> None:
    patch, psi = model.domain.patch, model.workspace.psi
    if patch.box[axis].start:
        return
    layer = np.indices((*patch.shape[:axis], 1, *patch.shape[axis + 1 :])).reshape(model.grid.dim, -1).T
    with model.backend.arrays as xp:
        for number in range(model.domain.components):
            psi.memory[xp.asarray(psi.component(number).layout.offsets(layer))] = 0
