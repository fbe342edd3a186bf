"""Estimates, from a state's RESOLUTION totals, how wrong the grid makes its shape and its frequencies.

A scheme gives each wave a slightly wrong frequency. Where short waves are *bound* to a structure, as in a soliton or a
stationary cloud, they turn with it, and only the mean of that error adds up, as a phase. Where they are *free*, each
one's own error adds up. How fast the highest difference turns tells which they are.
"""

import math
from typing import NamedTuple

from ...case.grid import AXES, Grid
from ...discretization.schemes import FourierSeries, Scheme, series_term
from .components import MonitoredComponent

# By order: psi's error where it is roughest, for each unit of the highest difference, on solitons and vortices.
ERROR_PER_DIFFERENCE = {2: 1 / 8, 4: 1 / 30, 6: 1 / 110, 8: 1 / 400}
HIGH_PASS_FREQUENCY = 0.75  # of the grid's highest: free waves that pass a Fourier series' filter turn faster
WIDE_FILTER_SHARE = 0.3  # of what passes that filter once, for an exponential spectrum to pass it twice
MAX_TAIL_FACTOR = 2  # by which a spectrum's tail makes the rms error larger than its known moments show


class Truncation(NamedTuple):
    """The errors that the spacing along one axis causes in one component."""

    axis: int
    shape: float  # in psi where it is roughest, as a share of its peak
    frequency: float = 0.0  # the mean error in its waves' frequencies
    bound_share: float = 1.0  # of the short waves
    free_frequency: float = 0.0  # the rms error in the frequencies, times the share that is free
    short_amplitude: float = 0.0  # relative, of the waves that make that error: it can do no more than lose them
    wave_number: float = 0.0  # theirs
    sensitivity: float = 0.0  # the power of the wave numbers with which these errors grow
    soliton_factor: float = 0.0  # what a soliton, whose width answers the error, adds to it in units of `frequency`


def first_omitted(scheme: Scheme) -> float:
    """Return the size of the first coefficient in the series for h^2 psi'' that a scheme leaves out."""
    return float(abs(series_term(scheme.steps + 1)))


def truncations(component: MonitoredComponent, grid: Grid, scheme: Scheme) -> list[Truncation]:
    """Return a component's errors along each axis that has a derivative. A Fourier series has one entry for all."""
    if isinstance(scheme, FourierSeries):
        return [_of_fourier_series(component, grid)]
    axes = (axis for axis in range(grid.dim) if component.a[axis] or component.speeds[axis])
    return [_of_stencil(component, axis, grid.spacing[axis], scheme) for axis in axes]


def _totals(component: MonitoredComponent, axis: int, *names: str) -> list[float]:
    """Return some of a component's totals along an axis, for unit norm."""
    return [component.sums[f"{name}_{AXES[axis]}"] / component.norm for name in names]


def _free_share(component: MonitoredComponent, axis: int, if_all_free: float) -> float:
    """Return the share of the short waves that is free, given how much faster than psi they would then turn."""
    high_part, high_frequency = _totals(component, axis, "high_part", "high_frequency")
    faster = abs(high_frequency / high_part - component.sums["frequency"] / component.sums["norm"])
    return faster / if_all_free if faster < if_all_free else 1.0


def _of_stencil(component: MonitoredComponent, axis: int, h: float, scheme: Scheme) -> Truncation:
    """Extrapolate the moments of S = -D, which is about (k h)^2, to the first power that the scheme omits."""
    steps, order, a = scheme.steps, scheme.order, abs(component.a[axis])
    roughest = math.sqrt(component.sums[f"roughness_{AXES[axis]}"] / component.peak_density)
    shape = ERROR_PER_DIFFERENCE[order] * roughest
    # The means of S to the powers 1, steps, steps + 1 and 2 steps.
    moments = first, kept, omitted, doubled = _totals(
        component, axis, "slope", "high_part", "high_moment", "high_square"
    )
    if not min(moments) > 0:
        return Truncation(axis, shape)

    def relative_error(s: float) -> float:
        """Return a wave's error in frequency, over S^steps. A first derivative errs by one power of k h less."""
        of_first = component.speeds[axis] / h * math.sqrt(s) / (order + 1) / math.comb(order, steps)
        return a / h**2 * first_omitted(scheme) * s + of_first

    typical = omitted / kept
    mean = first * component.norm / component.sums["norm"]
    shortest = (doubled / omitted) ** (1 / (steps - 1)) if steps > 1 else typical
    tail_factor = min(max(shortest / typical if steps > 1 else math.sqrt(typical / mean), 1), MAX_TAIL_FACTOR)
    free_share = _free_share(component, axis, a / h**2 * (typical - mean))
    return Truncation(
        axis,
        shape,
        frequency=kept * relative_error(typical),
        bound_share=1 - free_share,
        free_frequency=free_share * tail_factor * math.sqrt(doubled) * relative_error(shortest),
        short_amplitude=math.sqrt(doubled) / shortest**steps,
        wave_number=math.sqrt(shortest) / h,
        sensitivity=order + 2,
        soliton_factor=order + 2,
    )


def _of_fourier_series(component: MonitoredComponent, grid: Grid) -> Truncation:
    """Take the highest modes for those beyond them, which are about as large. A free wave on the grid has no error."""
    shape = math.sqrt(component.sums["roughness_x"] / component.peak_density)
    high_part, lost_share = _totals(component, 0, "high_part", "high_square")
    if not min(high_part, lost_share) > 0:
        return Truncation(0, shape)
    # The highest mode of a peak between two points cancels against its alias, so a wider filter counts too.
    lost_share = max(lost_share, WIDE_FILTER_SHARE * high_part)
    frequency = max(abs(a) * (math.pi / h) ** 2 for a, h in zip(component.shortest_a, grid.spacing, strict=True))
    bound_share = 1 - _free_share(component, 0, HIGH_PASS_FREQUENCY * frequency) ** 2
    power = max(-math.log(lost_share), 0)
    # Aliasing adds one such power, as found on solitons of orders 1 to 3 and on lattices.
    return Truncation(0, shape, power * lost_share * frequency, bound_share, sensitivity=1, soliton_factor=power)
