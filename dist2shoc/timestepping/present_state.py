"""What the step controllers and the error estimates ask of the present state. Each answer is found at most once."""

import math
from functools import cached_property
from typing import cast

from ..backends.stability_bounds import StabilityBounds
from ..case.case import Time
from ..case.frequencies import strongest_attraction
from ..case.grid import AXES
from ..physics.fourier_derivatives import FourierDerivatives, FrequencySpectrum
from ..physics.grid_noise import noise_seeds
from ..physics.integrals import Sums, peak_nonlinear_frequency
from ..physics.model import Model
from ..physics.noise_level import is_noisy
from ..physics.sample import MIN_NORM_SHARE, Sample, component_weights

NEGLIGIBLE_WAVES = 0.1  # of the tolerance: short waves of a smaller amplitude do not count
MIN_ATTRACTIVE_SHARE = 1e-3  # of the nonlinear frequency; less is the rounding of a repulsive term
MAX_FOCUSING_AMPLIFICATION = 10  # beyond that the run is chaotic, and no step would help


class PresentState:
    """A model's state at one step, with its `sums`. All ranks must ask it the same questions.

    `horizon` is the time for which an error estimate is expected to serve; by default, the whole run.
    """

    def __init__(self, model: Model, time: Time, sums: Sums, horizon: float = math.inf) -> None:
        self.model = model
        self.time = time
        self.sums = sums
        self.horizon = min(horizon, time.duration)
        self.time_left = time.end - model.time
        self.just_after = model.time + time.resolution  # V may jump at this very time
        self.nonlinear_frequency = peak_nonlinear_frequency(model.equation, sums)  # the highest anywhere

    @cached_property
    def bounds(self) -> StabilityBounds:
        """The extreme values that limit the step, with V as it is just after now."""
        return self.model.hamiltonian.stability_bounds([self.just_after])

    @cached_property
    def sample(self) -> Sample:
        """psi at a sample of points."""
        return Sample(self.model, self.sums, self.time.end, noise_seeds(self.model, self.sums))

    @cached_property
    def is_noisy(self) -> bool:
        """Whether noise is a part of the physics, so that only the means over many runs have an error."""
        return is_noisy(self.model, self.sums, self.time.end, self.time.tolerance)

    @cached_property
    def focusing_rate(self) -> float:
        """The part of the nonlinear frequency that can focus the state. With a negative a, repulsion does."""
        equation, attractive = self.model.equation, self.sums["attractive_frequency"]
        has_negative_a = any(min(component.a_along(1)) < 0 for component in equation.coefficients)
        if has_negative_a or strongest_attraction(equation) > 0:
            return self.nonlinear_frequency
        return attractive if attractive > MIN_ATTRACTIVE_SHARE * self.sums["nonlinear_frequency"] else 0.0

    @property
    def focusing_amplification(self) -> float:
        """The factor by which focusing may make an error grow within the run."""
        return min(1 + self.focusing_rate * self.time.duration, MAX_FOCUSING_AMPLIFICATION)

    @property
    def mean_frequency(self) -> float:
        """A frequency that is typical of the state: its mean kinetic and potential one, and its peak nonlinear one."""
        sums = self.sums
        return (abs(sums["kinetic"]) + abs(sums["potential"])) / (sums["norm"] or 1) + self.nonlinear_frequency

    @cached_property
    def highest_held_frequency(self) -> float:
        """The highest kinetic frequency among the waves that psi holds, for a scheme that works in Fourier space."""
        model, derivatives = self.model, cast(FourierDerivatives, self.model.hamiltonian.derivatives)
        weights = component_weights(model, self.sums.by_component("norm"), model.noise_seeds)
        negligible = (NEGLIGIBLE_WAVES * self.time.tolerance) ** 2 * self.sums["norm"] / weights
        spectra = (derivatives.spectrum(model.workspace.psi, number) for number in range(len(weights)))
        return max(map(FrequencySpectrum.highest_frequency, spectra, negligible))

    @cached_property
    def scales(self) -> list[float]:
        """Two numbers that rise in step with the fastest component's frequencies: their mean, and the short waves'."""
        linear, short_waves = 0.0, (NEGLIGIBLE_WAVES * self.time.tolerance) ** 2
        for component in self.sums.components:
            norm = max(component["norm"], MIN_NORM_SHARE * self.sums["norm"]) or 1
            linear = max(linear, (abs(component["kinetic"]) + abs(component["potential"])) / norm)
            short_waves = max(short_waves, sum(abs(component[f"high_moment_{axis}"]) for axis in AXES) / norm)
        return [linear + self.nonlinear_frequency, short_waves ** (1 / (self.model.domain.scheme.steps + 1))]
