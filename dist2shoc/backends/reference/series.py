"""Orders 6 and 8, as the powers of D themselves. The compiled kernels regroup them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .points import Points, along, is_held, triple


class Power(NamedTuple):
    """D^n psi, unscaled; and (D^n x - x D^n) psi / h, from which the first derivative follows."""

    value: np.ndarray
    moment: np.ndarray


def _ratio(kind: str, psi: np.ndarray, d: np.ndarray) -> np.ndarray | int:
    """Of each power on a wall to the last. An msd wall carries a wave on."""
    return np.clip(np.nan_to_num((d / psi).real, posinf=0, neginf=0), -4, 0) if kind == "msd" else 0


def powers(
    p: Points,
    axis: int,
    steps: int,
    psi: np.ndarray,
    has_walls: bool,
    wall_d: Callable[[Points, int, int], np.ndarray],
    faces: np.ndarray | None,
) -> Iterator[Power]:
    """At the points, after each step. `faces` holds the steps that other ranks have sent."""
    domain, own, size = p.domain, p.indices[axis], p.domain.patch.shape[axis]
    value = p.widened(axis, steps).of(psi)
    moment = np.zeros_like(value)
    for step in range(1, steps + 1):
        rest = steps - step
        wider, unmapped = p.widened(axis, rest), np.arange(own[0] - rest, own[-1] + 1 + rest)
        (below, here, above), moments = triple(value, axis), triple(moment, axis)
        value, moment = below + above - 2 * here, moments[0] + moments[2] - 2 * moments[1] + above - below
        for wall, inward in p.walls(axis):
            if (where := wider.find(axis, wall)).size:
                on_wall = p.at(axis, range(wall, wall + 1))
                d = wall_d(on_wall, axis, inward) * domain.grid.spacing[axis] ** 2
                value[along(axis, where)] = d * _ratio(domain.grid.boundary[axis], on_wall.of(psi), d) ** (step - 1)
                moment[along(axis, where)] = 0
        for side, ghost in enumerate((-1, size)):
            if faces is not None and rest and domain.halos[axis][side]:
                where = wider.find(axis, ghost)
                sent, its_moment = (p.in_layer(faces, axis, layer) for layer in domain.face_layers(side, step))
                is_mirrored = (unmapped[where] < 0) == side
                value[along(axis, where)] = sent
                moment[along(axis, where)] = its_moment * p.spread(axis, np.where(is_mirrored, -1, 1))
        if has_walls:
            value, moment = (np.where(is_held(wider.of(psi)), 0, values) for values in (value, moment))
        inner = along(axis, slice(rest, rest + len(own)))
        yield Power(value[inner], moment[inner])
