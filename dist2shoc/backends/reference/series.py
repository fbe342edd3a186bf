"""Orders 6 and 8, from powers of the second difference D. The compiled kernels regroup the same terms."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .points import Points, along, is_in_hard_wall, three_point_values


class Power(NamedTuple):
    """One power of the unscaled second difference, applied to psi."""

    value: np.ndarray  # D^n psi
    commutator: np.ndarray  # (D^n x - x D^n) psi / h, from which the first derivative follows


def _wall_ratio(kind: str, psi: np.ndarray, d: np.ndarray) -> np.ndarray | int:
    """Return D^(n+1) psi / D^n psi on a wall: 0, except that an msd wall continues a plane wave."""
    if kind != "msd":
        return 0
    return np.clip(np.nan_to_num((d / psi).real, posinf=0, neginf=0), -4, 0)  # D's eigenvalues lie in [-4, 0]


def powers(
    points: Points,
    axis: int,
    steps: int,
    psi: np.ndarray,
    has_walls: bool,
    wall_d: Callable[[Points, int, int], np.ndarray],
    faces: np.ndarray | None,
) -> Iterator[Power]:
    """Yield D psi, D^2 psi, ... up to D^steps psi along an axis, at the points.

    `wall_d` gives the second derivative on a wall. `faces` holds the powers that neighbouring ranks have sent.
    """
    domain, indices = points.domain, points.indices[axis]
    value = points.widened(axis, steps).take(psi)
    commutator = np.zeros_like(value)
    for step in range(1, steps + 1):
        margin = steps - step  # the layers beyond the points that later steps still need
        wider = points.widened(axis, margin)
        below, here, above = three_point_values(value, axis)
        commutators = three_point_values(commutator, axis)
        value = below + above - 2 * here
        commutator = commutators[0] + commutators[2] - 2 * commutators[1] + above - below
        for wall, inward in points.walls(axis):
            where = wider.find(axis, wall)
            if where.size:
                on_wall = points.at(axis, range(wall, wall + 1))
                d = wall_d(on_wall, axis, inward) * domain.grid.spacing[axis] ** 2
                ratio = _wall_ratio(domain.grid.boundary[axis], on_wall.take(psi), d)
                value[along(axis, where)] = d * ratio ** (step - 1)
                commutator[along(axis, where)] = 0
        for side, ghost in enumerate((-1, domain.patch.shape[axis])):
            if faces is not None and margin and domain.halos[axis][side]:
                where = wider.find(axis, ghost)
                layers = domain.face_layers(side, step)
                sent_value, sent_commutator = (points.in_layer(faces, axis, layer) for layer in layers)
                # A ghost that is reached by reflection in the opposite end has its odd derivatives reversed.
                unreflected = np.arange(indices[0] - margin, indices[-1] + 1 + margin)
                is_mirrored = (unreflected[where] < 0) == side
                value[along(axis, where)] = sent_value
                commutator[along(axis, where)] = sent_commutator * points.broadcast(axis, np.where(is_mirrored, -1, 1))
        if has_walls:
            in_hard_wall = is_in_hard_wall(wider.take(psi))
            value, commutator = np.where(in_hard_wall, 0, value), np.where(in_hard_wall, 0, commutator)
        inner = along(axis, slice(margin, margin + len(indices)))
        yield Power(value[inner], commutator[inner])
