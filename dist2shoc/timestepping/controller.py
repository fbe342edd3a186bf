"""What the two ways to set the time step share: chosen_step.py and given_step.py.

Either reviews the step now and then. When and how follows from the state and the step's number alone, so neither
outputs nor a restart can change it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..backends.stability_bounds import StabilityBounds
from ..case.case import Time
from ..case.frequencies import power_law_frequency, strongest_attraction
from ..physics.hamiltonian import Sums
from ..physics.model import System
from ..physics.sample import Sample
from .error_estimate import SplittingError, splitting_error
from .potential_probe import Drive
from .rk4_error import Spectrum
from .stability import peak_frequency
from .time_derivatives import time_differences

MOST_NOISE = 30  # tolerances: so much noise in the initial state is exempt
MOST_STEPS = 500  # between reviews


class Pace(ABC):
    """Collective throughout. `extremes` are those of the whole run; `measure` gives the present state's sums."""

    def __init__(self, system: System, time: Time, extremes: StabilityBounds, measure: Callable[[], Sums]) -> None:
        self._system, self._time, self._extremes, self._measure = system, time, extremes, measure
        self._edits = system.edits  # of the state that the extremes are for
        self.cause = ""  # of a step that is shorter than stability needs

    @property
    @abstractmethod
    def due(self) -> float:
        """The step of the next review."""

    @abstractmethod
    def review(self) -> None: ...

    @property
    def _peak(self) -> float:
        """The highest nonlinear frequency."""
        return peak_frequency(self._system.equation, self._measure())

    @property
    def _attraction(self) -> float:
        """With a negative a, repulsion focuses."""
        equation, sums = self._system.equation, self._measure()
        if any(min(own.a_along(1)) < 0 for own in equation.coefficients) or strongest_attraction(equation) > 0:
            return self._peak
        return (
            sums["attractive_frequency"] if sums["attractive_frequency"] > 1e-3 * sums["nonlinear_frequency"] else 0.0
        )

    def _noise_in(self, sample: Sample) -> float:
        """Split-step carries noise as well as the rest, so there none is exempt."""
        return 0.0 if self._system.domain.scheme.is_spectral else sample.noise()

    def _spectrum(self, sample: Sample, longest: float, noise: float) -> Spectrum | SplittingError:
        """What tells the error of any step up to about the longest."""
        system, sums = self._system, self._measure()
        if system.domain.scheme.is_spectral:
            return splitting_error(system, sample, system.time + self._time.instant, longest)
        typical = (abs(sums["kinetic"]) + abs(sums["potential"])) / (sums["norm"] or 1) + self._peak
        interval = longest / 2 ** max(1, math.ceil(math.log2(10 * longest * typical or 1)))
        now, left = system.time + self._time.instant, self._time.end - system.time
        interval, differences = time_differences(system, sample, now, interval, left)
        frequencies = power_law_frequency(system.equation, sample.density) + sample.nonlinear_frequency()
        nonlinear = math.sqrt(sample.shares @ frequencies**2)
        exempt = min(1.5 * noise, MOST_NOISE * self._time.tolerance) + 100 * float(np.finfo(system.domain.real).eps)
        return Spectrum(interval, differences, nonlinear, exempt)

    def _drive(self, sample: Sample, dt: float, steps: int) -> Drive | None:
        """None if the equation is steady, or V gives other values each time that it is called."""
        system = self._system
        if not system.is_time_dependent:
            return None
        drive = Drive(system, sample, self._time, dt, steps)
        return drive if drive.is_formula or drive.is_repeatable() else None

    def _most_steps(self) -> int:
        """A V(t) that is no formula is held at many more points."""
        return MOST_STEPS // (1 if self._system.potential.time_dependence_is_formula else 4)
