"""The interface of an estimate of the time step's error, and the estimate by step doubling, which suits any method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..backends.layout import Field
from ..parallel.exact_sums import limbs_of, to_floats
from ..physics.model import Model
from ..physics.sample import Sample

MAX_ERROR = 1.5  # however wrong a part of psi is, its relative error is about its own size
LOST_ANGLE = 10  # radians in a step, by which a wave is wholly lost
CANDIDATES_AN_OCTAVE, OCTAVES = 64, 40  # steps are chosen from a fixed list, so that rounding seldom changes the choice

TRIAL_STEPS = 4  # much of one step's error is undone by the next few
MAX_DIFFERENCE = 0.03  # between the two trials; a larger one no longer falls with the method's order
MAX_RETRIES = 20  # with shorter trial steps; that covers twelve decades
ROUNDING_NOISE = 30  # machine epsilons, by which two trials differ at any step


@dataclass(frozen=True, kw_only=True)
class ErrorModel(ABC):
    """Predicts the relative error in psi that time steps of any length would add up to."""

    qualifier: ClassVar[str] = "about"  # how a message should word its prediction

    exempt_amplitude: float = 0.0  # of the state's fastest part, whose error does not count
    max_budget_steps: float = math.inf  # the most steps over which the present error is taken to last

    @abstractmethod
    def error(self, dt: np.ndarray, duration: float) -> np.ndarray:
        """Return the relative error after `duration`, for each of these steps."""

    def longest_step(self, limit: float, duration: float, allowed: float) -> float:
        """Return the longest step, up to `limit`, whose error after `duration` is no more than `allowed`."""
        candidates = limit * 2 ** (-np.arange(CANDIDATES_AN_OCTAVE * OCTAVES) / CANDIDATES_AN_OCTAVE)
        too_long = int((self.error(candidates, duration) > allowed).sum())
        return float(candidates[min(too_long, len(candidates) - 1)])


@dataclass(frozen=True)
class PowerLawError(ErrorModel):
    """Scales the measured error of one step by the method's order, and lets the errors of all steps add up."""

    qualifier: ClassVar[str] = "up to"  # in truth they often cancel

    order: int
    dt: float
    error_per_step: float  # for a step of that length

    def error(self, dt: np.ndarray, duration: float) -> np.ndarray:
        steps = np.minimum(duration / dt, self.max_budget_steps)
        return np.minimum(self.error_per_step * (dt / self.dt) ** (self.order + 1) * steps, MAX_ERROR)


def linear_phase_error(angles: np.ndarray, order: int) -> np.ndarray:
    """Return the error in phase of steps of this order that each turn a linear wave by one of these angles."""
    return np.minimum(angles, LOST_ANGLE) ** (order + 1) / math.factorial(order + 1)


def fastest_frequency(dt: float, steps: float, allowed: float, order: int) -> float:
    """Return the highest frequency of a linear wave that this many steps of dt follow within the allowed error."""
    return (math.factorial(order + 1) * allowed / steps) ** (1 / (order + 1)) / dt


def step_doubling(
    model: Model, sample: Sample, dt: float, order: int, trial: Callable[[float, int], Field]
) -> PowerLawError:
    """Estimate the error by comparing a few steps of at most dt with twice as many of half the length.

    trial(dt, count) returns a copy of psi after `count` steps. All ranks must call it.
    """
    for _ in range(MAX_RETRIES):
        difference = _relative_difference(model, sample, dt, trial)
        if difference <= MAX_DIFFERENCE:
            break
        dt /= 2 if difference < 8 * MAX_DIFFERENCE else 4  # one halving gains a factor of at least 8
    rounding = ROUNDING_NOISE * float(np.finfo(model.domain.real).eps)
    richardson = 2**order / (2**order - 1)
    return PowerLawError(order, dt, richardson * max(difference - rounding, 0) / TRIAL_STEPS)


def _relative_difference(model: Model, sample: Sample, dt: float, trial: Callable[[float, int], Field]) -> float:
    """Return the weighted difference between the two trials at the sample's points, or 1 if either blew up."""
    is_local = sample.is_local(sample.indices)
    points = sample.indices[is_local], sample.components[is_local]
    with np.errstate(all="ignore"):
        coarse = sample.read(trial(dt, TRIAL_STEPS), *points)
        fine = sample.read(trial(dt / 2, 2 * TRIAL_STEPS), *points)
        squares = abs(np.array([coarse - fine, fine])) ** 2 * sample.weights[is_local]
    difference, norm = to_floats(model.world.sum_integers(limbs_of(squares)))
    if math.inf in (difference, norm):
        return 1.0
    return math.sqrt(difference / norm) if norm else 0.0
