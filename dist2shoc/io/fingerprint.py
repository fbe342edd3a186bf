"""Recognises a potential that is no formula, so that a run is not resumed with another one.

Unlike a checksum, a fingerprint survives the last-bit differences between hosts.
"""

import itertools
import math

import numpy as np

from ..case.sources import FormulaSource
from ..discretization import boxes
from ..parallel import watchdog
from ..parallel.exact_sums import LIMBS, limbs_of, to_floats
from ..physics.model import Model

VALUE_TOLERANCE = 1e-10  # of V's norm: far above rounding, and far below any change that is meant
WALL_TOLERANCE = 1e-6  # one point of a hard wall weighs about 0.25

Fingerprint = list[float]


def potential_fingerprint(model: Model) -> Fingerprint | None:
    """Return four numbers that stand for V at the start, or None if it is a formula. All ranks must call it.

    They are the products of Re V and Im V with a fixed irregular field, V's norm, and that product for its hard walls.
    """
    sources = [(n, source) for n, source in enumerate(model.potential) if not isinstance(source, FormulaSource)]
    if not sources:
        return None
    grid, limbs = model.grid, np.zeros((4, LIMBS), np.int64)
    with model.world.fail_together():
        for (component, source), box in itertools.product(sources, model.potential.pieces(model.domain.patch.box)):
            watchdog.note_progress()
            point_numbers = np.ravel_multi_index(np.ix_(*box), grid.shape) + component * grid.points
            weights = point_numbers * math.sqrt(2) % 1 - 0.5
            v = np.broadcast_to(source.values(box, model.start), boxes.shape_of(box))
            is_wall = v.real == math.inf
            v = np.where(np.isfinite(v), v, 0)
            terms = v.real * weights, v.imag * weights, abs(v) ** 2, is_wall * weights
            limbs += limbs_of(np.array([term.sum(axis=-1).ravel() for term in terms]))
    real, imaginary, squares, walls = to_floats(model.world.sum_integers(limbs))
    return [real, imaginary, math.sqrt(squares), walls]


def fingerprints_differ(stored: Fingerprint, present: Fingerprint) -> bool:
    """Return whether two fingerprints belong to different potentials. Older ones lack the entry for hard walls."""
    if abs(sum(stored[3:]) - sum(present[3:])) > WALL_TOLERANCE:
        return True
    return math.dist(stored[:2], present[:2]) > VALUE_TOLERANCE * max(stored[2], present[2])
