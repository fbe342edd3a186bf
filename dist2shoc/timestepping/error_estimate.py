"""The error of split steps, from a few that are taken aside and then again as twice as many."""

import math
from dataclasses import dataclass

import numpy as np

from ..parallel.exact_sums import limbs_of, to_floats
from ..physics.model import System
from ..physics.sample import Sample
from .intervals import ConstantStepInterval
from .rk4_error import WORST, ladder
from .split_step import SplitStep

STEPS = 4  # much of one step's error is undone by the next few
LARGEST = 0.03  # of a difference that still falls as dt^2


@dataclass(frozen=True)
class SplittingError:
    """It answers as step_error.Spectrum does for RK4."""

    dt: float
    per_step: float  # of that length
    exempt: float = 0.0
    most_steps: float = math.inf

    def error(self, dt: np.ndarray, duration: float) -> np.ndarray:
        return np.minimum(self.per_step * (dt / self.dt) ** 3 * np.minimum(duration / dt, self.most_steps), WORST)

    def longest_step(self, limit: float, duration: float, allowed: float) -> float:
        return ladder(limit, lambda dt: self.error(dt, duration) > allowed)


def splitting_error(system: System, sample: Sample, time: float, dt: float) -> SplittingError:
    """Collective. From steps no longer than dt, with V as at `time`."""
    for _ in range(20):
        if (difference := _difference(system, sample, ConstantStepInterval(dt, earliest=time, latest=time))) <= LARGEST:
            break
        dt /= 2 if difference < 8 * LARGEST else 4
    rounding = 30 * float(np.finfo(system.domain.real).eps)
    return SplittingError(dt, 4 / 3 * max(difference - rounding, 0) / STEPS)


def _difference(system: System, sample: Sample, leg: ConstantStepInterval) -> float:
    psi, aside, is_own, results = system.space.psi, system.space.stages[0], sample.is_own(sample.indices), []
    with np.errstate(all="ignore"):
        for parts in (1, 2):
            system.backend.copy(aside, psi)
            SplitStep(system.hamiltonian, leg.dt / parts, aside).advance(leg, 0, parts * STEPS)
            results.append(sample.read(aside, sample.indices[is_own], sample.components[is_own]))
        terms = abs(np.array([results[0] - results[1], results[1]])) ** 2 * sample.weights[is_own]
    wrong, whole = to_floats(system.world.sum_integers(limbs_of(terms)))
    return 1.0 if math.inf in (wrong, whole) else math.sqrt(wrong / whole) if whole else 0.0
