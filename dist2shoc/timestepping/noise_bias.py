"""The bias that time steps give the means of a noisy run.

Noise fills every wave that the grid holds, and comparing two trial steps would show only their different draws. So the
bias is worked out for the fastest wave, from bounds on the frequencies. Damping limits how long its error adds up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..case.frequencies import power_law_frequency
from ..physics.convolution import frequency_shifts
from ..physics.eigenvalues import eigenvalue_range
from ..physics.noise_level import variance_profile
from .error_estimate import MAX_ERROR, ErrorModel
from .present_state import PresentState

RIPPLE_FACTOR = 2  # a ripple's frequency moves by up to this many nonlinear frequencies more than the state's own
DENSITY_STEP = 0.01  # relative, over which the variance's dependence on the density is measured
MAX_E_FOLDINGS = 10  # of the growth that such a variance causes: it cannot last longer unless a loss undoes it


class Frequencies(NamedTuple):
    """Bounds on the frequencies of a noisy state."""

    highest: float
    local: float  # the part of it that varies from place to place: V's range, and the nonlinear frequency
    nonlinear: float
    damping: float  # the least of any component with waves

    def lifetime(self, frequency: float, duration: float) -> float:
        """Return the time for which a wave of this frequency remembers an error."""
        return min(duration, 1 / (self.damping * frequency)) if self.damping * frequency else duration


WaveError = Callable[[Frequencies, float, float], float]  # of the steps without noise, given dt and the run's duration


@dataclass(frozen=True)
class NoiseBias(ErrorModel):
    """Adds up the error of the stepper itself, and that of adding the noise only between its steps."""

    qualifier: ClassVar[str] = "up to"
    subject: ClassVar[str] = "bias in the means of the shortest waves"

    wave_error: WaveError
    frequencies: Frequencies
    decay_rate: float = 0.0  # the fastest, of a wave's density; 0 with no noise in the steps
    feedback_rate: float = 0.0  # at which the density grows through its own effect on the variance
    jumpiness: float = 0.0  # these two are those of a VarianceProfile
    curvature: float = 0.0

    def error(self, dt: float, duration: float) -> float:
        bias = self.wave_error(self.frequencies, dt, duration)
        # The two halves sum the noise that is left at a later time by the trapezoid rule.
        bias += dt**2 / 12 * self.decay_rate * (self.decay_rate + RIPPLE_FACTOR * self.frequencies.nonlinear)
        bias += dt / 4 * self.feedback_rate * min(self.feedback_rate * duration, MAX_E_FOLDINGS)
        return min(bias + min(self.jumpiness * dt, self.curvature * dt**2), MAX_ERROR)


def _nonlinear_frequency_at(present: PresentState, density: float) -> float:
    """Return about the highest nonlinear frequency, if every component had this density."""
    model = present.model
    of_terms = present.sample.uniform_nonlinear_frequency(density) if model.equation.terms else 0.0
    of_mean_fields = frequency_shifts(model.mean_fields, model.grid, model.equation, density, [model.time])
    return power_law_frequency(model.equation, density) + of_terms + max(of_mean_fields)


def noise_bias(wave_error: WaveError, present: PresentState) -> NoiseBias:
    """Return the bias of a stepper with this error, in the present state and in what noise will soon make of it."""
    model, bounds, time = present.model, present.bounds, present.time
    equation, grid, nonlinear = model.equation, model.grid, present.nonlinear_frequency
    has_waves = equation.has_derivatives(grid.dim)
    dampings = [each.damping for each, is_wave in zip(equation.coefficients, has_waves, strict=True) if is_wave]
    most_damping = max(each.damping for each in equation.coefficients)
    low, high = eigenvalue_range(grid, equation, model.domain.scheme, bounds)
    of_noise = {}
    if model.noise:
        densities, volume = present.sums.by_component("max_density"), math.prod(grid.spacing)
        profile = variance_profile(model, model.noise.variances, densities, time.end)
        heating = float(profile.peaks.max()) / volume * math.log(2 * grid.points)  # of the peak density
        if not equation.is_linear or model.mean_fields:
            # Heating builds up a nonlinear frequency; and whatever grows will stop when that has caught up with it.
            heated = math.sqrt(_nonlinear_frequency_at(present, heating * time.duration) / time.duration)
            growing = bounds.gain + (max(bounds.potential_depth, 0) if most_damping else 0)
            nonlinear = max(nonlinear, heated + growing)
        of_noise = {"jumpiness": profile.jumpiness, "curvature": profile.curvature}
        fastest_decay = most_damping * (max(-low, high) + RIPPLE_FACTOR * nonlinear) + max(bounds.loss, bounds.gain)
        of_noise["decay_rate"] = 2 * fastest_decay + 1 / time.duration
        change = DENSITY_STEP * max(float(densities.max()), heating * time.duration)
        if model.noise.variances.operands and change:
            raised = variance_profile(model, model.noise.variances, densities + change, time.end)
            of_noise["feedback_rate"] = float(abs(raised.peaks - profile.peaks).max()) / (change * volume)
    highest = math.hypot(1, most_damping) * (max(-low, high) + RIPPLE_FACTOR * nonlinear) + bounds.loss + bounds.gain
    local = max(bounds.potential_height + bounds.potential_depth, 0) + RIPPLE_FACTOR * nonlinear
    local += (bounds.loss + bounds.gain) * (
        bool(equation.terms) or not all(each.is_uniform for each in model.potential)
    )
    return NoiseBias(wave_error, Frequencies(highest, local, nonlinear, min(dampings, default=0.0)), **of_noise)
