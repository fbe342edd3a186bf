"""Measures the noise that is a part of the physics, and so no error: how large it is, and how fast it changes."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..case.grid import Grid
from ..formulas.event_times import event_times
from ..formulas.expression import evaluate_all
from ..formulas.formula import Node
from ..formulas.local_terms import coordinate_values
from ..formulas.pointwise import PointwiseFormula
from .grid_noise import noise_amplitude
from .integrals import Sums
from .model import Model
from .sample import Sample, scattered_points

NEGLIGIBLE_SHARE = 0.1  # of a tolerance: noise of a smaller relative amplitude does not count
POINTS, TIMES = 4096, 4097  # at which a variance is looked at
SEARCH_TIMES = 32  # of those times, at which the point with the largest variance is sought
EVENT_RESOLUTION = 1e-9  # of the run's duration
KEPT_PROFILES = 8  # a profile serves every update of the step, in every trajectory


class VarianceProfile(NamedTuple):
    """What a run needs to know of the variances."""

    peaks: np.ndarray  # by component
    # The relative error in their integral over time is below the first times dt, and below the second times dt^2.
    jumpiness: float = 0.0
    curvature: float = 0.0


def is_noisy(model: Model, sums: Sums, end: float, tolerance: float) -> bool:
    """Return whether noise is a part of the state by the time `end`, at this tolerance. All ranks must call it.

    That is the noise of [noise], and in an ensemble any in the initial state's formula.
    """
    limit = NEGLIGIBLE_SHARE * tolerance
    if model.has_random_start and not model.step and "noise" not in model.check_memory:
        model.check_memory["noise"] = noise_amplitude(model, Sample(model, sums, model.time))
    if model.check_memory.get("noise", 0.0) > limit:
        return True
    densities = sums.by_component("max_density")
    added = np.zeros(len(densities))  # to each component's norm, for each point
    for term, duration in ((model.noise, end - model.start), (model.initial_noise, 1)):
        added += duration * variance_profile(model, term.variances, densities, end).peaks if term else 0
    return bool((added * model.grid.points > limit**2 * sums.by_component("norm")).any())


def variance_profile(model: Model, variances: PointwiseFormula, densities: np.ndarray, end: float) -> VarianceProfile:
    """Return the profile of the variances over a run, for components of these densities."""
    amplitudes = tuple(math.sqrt(densities[operand.array]) for operand in variances.operands)
    return _profile(model.grid, variances, model.noise_formulas, amplitudes, model.start, end)


@functools.lru_cache(KEPT_PROFILES)
def _profile(
    grid: Grid,
    variances: PointwiseFormula,
    formulas: tuple[Node, ...],
    amplitudes: tuple[float, ...],
    start: float,
    end: float,
) -> VarianceProfile:
    pairs = zip(variances.operands, amplitudes, strict=True)
    known = {part: value for operand, size in pairs for part, value in zip(operand.parts, (size, 0.0), strict=True)}

    def values(points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the variances, with the shape (component, time, point)."""
        parts = evaluate_all(variances.parts, coordinate_values(grid.positions(points), times[:, None]) | known)
        shaped = np.array([np.broadcast_to(part, (len(times), len(points))) for part in parts])
        return np.where(np.isfinite(shaped), shaped, 0).clip(0)

    points = scattered_points(grid.shape, POINTS)
    if end == start or all("t" not in part.variables for part in variances.parts):
        return VarianceProfile(values(points, np.array([start])).max(axis=(1, 2)))
    times = np.linspace(start, end, TIMES)
    events = event_times(formulas, times, max(EVENT_RESOLUTION * (end - start), 4 * math.ulp(max(-start, end))))
    searched = np.append(times[:: TIMES // SEARCH_TIMES], events[:: 1 + len(events) // SEARCH_TIMES | 1])
    times = np.union1d(times, events)
    series = values(points[np.unique(values(points, searched).argmax(axis=2))], times)
    integrals = np.trapezoid(series, times, axis=1).max(axis=1, keepdims=True)
    changes = np.diff(series / np.where(integrals, integrals, 1)[..., None], axis=1)
    bends = np.diff(changes / np.diff(times)[:, None], axis=1)
    # Each half of a step takes the variance at its middle.
    jumpiness, curvature = abs(changes).sum(axis=1).max() / 4, abs(bends).sum(axis=1).max() / 32
    return VarianceProfile(series.max(axis=(1, 2)), float(jumpiness), float(curvature))
