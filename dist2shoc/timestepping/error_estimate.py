"""The interface of an estimate of the time step's error, and the estimate by step doubling, which suits any method."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..parallel.exact_sums import limbs_of, to_floats
from .present_state import PresentState

MAX_ERROR = 1.5  # however wrong a part of psi is, its relative error is about its own size
LOST_ANGLE = 10  # radians in a step, by which a wave is wholly lost
CANDIDATES_AN_OCTAVE, OCTAVES = 64, 40  # steps are chosen from a fixed list, so that rounding seldom changes the choice

MAX_DIFFERENCE = 0.03  # between the two trials; a larger one no longer falls with the method's order
MAX_RETRIES = 20  # with shorter trial steps; that covers twelve decades
ROUNDING_NOISE = 30  # machine epsilons, by which two trials differ at any step


@dataclass(frozen=True, kw_only=True)
class ErrorModel(ABC):
    """Predicts the relative error in psi that time steps of any length would add up to."""

    qualifier: ClassVar[str] = "about"  # how a message should word its prediction
    subject: ClassVar[str] = "relative error in psi"

    exempt_amplitude: float = 0.0  # of the state's fastest part, whose error does not count
    max_budget_steps: float = math.inf  # the most steps over which the present error is taken to last

    @abstractmethod
    def error(self, dt: float, duration: float) -> float:
        """Return the relative error after `duration`, with steps of dt."""

    def longest_step(self, limit: float, duration: float, allowed: float) -> float:
        """Return the longest step, up to `limit`, whose error after `duration` is no more than `allowed`."""

        def candidate(number: int) -> float:
            return limit * 2 ** (-number / CANDIDATES_AN_OCTAVE)

        numbers = range(CANDIDATES_AN_OCTAVE * OCTAVES)
        return candidate(bisect.bisect(numbers, False, key=lambda n: self.error(candidate(n), duration) <= allowed))


@dataclass(frozen=True)
class PowerLawError(ErrorModel):
    """Scales the measured error of one step by the method's order, and lets the errors of all steps add up."""

    qualifier: ClassVar[str] = "up to"  # in truth they often cancel

    order: int
    dt: float
    error_per_step: float  # for a step of that length
    rounding_per_step: float = 0.0  # an error up to this size may have been lost in the trials' rounding

    @classmethod
    def from_doubling(cls, order: int, dt: float, steps: int, difference: float, real: np.dtype) -> Self:
        """Return the error of steps of dt, from how some of them differ from twice as many of half the length."""
        rounding = min(difference, ROUNDING_NOISE * float(np.finfo(real).eps))
        per_step = 2**order / (2**order - 1) / steps  # by Richardson's extrapolation
        return cls(order, dt, per_step * (difference - rounding), per_step * rounding)

    def error(self, dt: float, duration: float) -> float:
        steps = min(duration / dt, self.max_budget_steps)
        return min(self.error_per_step * (dt / self.dt) ** (self.order + 1) * steps, MAX_ERROR)


def linear_phase_error(angles: np.ndarray, order: int) -> np.ndarray:
    """Return the error in phase of steps of this order that each turn a linear wave by one of these angles."""
    return np.minimum(angles, LOST_ANGLE) ** (order + 1) / math.factorial(order + 1)


def fastest_frequency(dt: float, steps: float, allowed: float, order: int) -> float:
    """Return the highest frequency of a linear wave that this many steps of dt follow within the allowed error."""
    return (math.factorial(order + 1) * allowed / steps) ** (1 / (order + 1)) / dt


def step_doubling(
    present: PresentState, dt: float, steps: int, order: int, trial: Callable[[float, int], np.ndarray]
) -> PowerLawError:
    """Estimate the error by comparing some steps of at most dt with twice as many of half the length.

    trial(dt, count) returns psi after `count` steps, at this rank's entries of the sample. All ranks must call it.
    """
    model, sample = present.model, present.sample
    weights = sample.weights[sample.is_local(sample.indices)]
    for _ in range(MAX_RETRIES):
        with np.errstate(all="ignore"):
            coarse, fine = trial(dt, steps), trial(dt / 2, 2 * steps)
            squares = abs(np.array([coarse - fine, fine])) ** 2 * weights
        difference = relative_size(*to_floats(model.world.sum_integers(limbs_of(squares))))
        if difference <= MAX_DIFFERENCE:
            break
        dt /= 2 if difference < 8 * MAX_DIFFERENCE else 4  # one halving gains a factor of at least 8
    return PowerLawError.from_doubling(order, dt, steps, difference, model.domain.real)


def relative_size(squared_difference: float, squared_norm: float) -> float:
    """Return the relative difference between two trials, or 1 if either blew up."""
    if not math.isfinite(squared_difference + squared_norm):
        return 1.0
    return math.sqrt(squared_difference / squared_norm) if squared_norm else 0.0
