"""Compares the results of two runs, piece by piece, so that no rank holds either."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..case.grid import Grid
from ..discretization import boxes
from ..io.inputs.resample import resampled_state
from ..parallel.world import World
from ..physics.sample import MIN_NORM_SHARE
from ..warning_log import RunWarning
from .variants import WIDE_STENCIL


@dataclass(frozen=True)
class Outcome:
    """What one run ended with. `history` holds its columns of observables by name."""

    grid: Grid
    state: Path
    history: Mapping[str, np.ndarray]
    warnings: list[RunWarning]


def psi_difference(world: World, ours: Outcome, theirs: Outcome, components: int, ignores_phase: bool) -> float:
    """Return the relative difference between two final states, on the grid of `ours`. All ranks must call it.

    It is that of the component that differs most. A ground state's phase is arbitrary, and should be ignored.
    """
    grid = ours.grid
    planes = boxes.even_pieces(range(grid.shape[0]), world.size)[world.rank]

    def sums(phases: np.ndarray) -> np.ndarray:
        """Return, by component, the two norms, the overlap, and the squared difference with `theirs` turned."""
        totals = np.zeros((4, components), complex)
        with world.fail_together():
            for number in range(components):
                one, other = (resampled_state(each.state, grid, number, WIDE_STENCIL) for each in (ours, theirs))
                for box in boxes.pieces(boxes.with_axis(grid.box, 0, planes)) if planes else ():
                    a, b = one.read(box), other.read(box) * phases[number]
                    totals[:, number] += np.vdot(a, a), np.vdot(b, b), np.vdot(b, a), np.vdot(a - b, a - b)
        return world.sum_floats(totals)

    totals = sums(np.ones(components))
    if ignores_phase:
        totals = sums(np.exp(1j * np.angle(totals[2])))
    norms = totals[:2].real.max(axis=0)
    return math.sqrt((totals[3].real / np.maximum(norms, MIN_NORM_SHARE * (norms.sum() or 1))).max())
