"""Measures how much of psi is noise at the grid's scale, and finds the components that are little else."""

import math
from collections.abc import Sequence

import numpy as np

from .integrals import Sums
from .model import Model
from .sample import Sample, importance_sample

DIFFERENCE_ORDER = 12  # so high a difference leaves only what is at the grid's scale
LINES = 1024  # along which it is taken, on each axis
WHITENESS = 0.7  # noise keeps at least this share of its scaled power from one even order of difference to the next
# A component counts as a noise seed if it has this much noise, by amplitude, and fills more points than a spike.
SEED_NOISE, SEED_POINTS = 0.3, 8


def noise_amplitude(model: Model, sample: Sample, component: int | None = None) -> float:
    """Return the relative amplitude of white noise in psi, or in one component, along the axis that has the most.

    All ranks must call it.
    """
    counted = sample.shares if component is None else sample.density * (sample.components == component)
    component_totals = np.bincount(sample.components, counted)[sample.components]
    importance = counted / np.where(component_totals, component_totals, 1)
    chosen, shares = importance_sample(counted / (counted.sum() or 1), importance, LINES)
    amplitude = 0.0
    for axis, size in enumerate(model.grid.shape):
        is_periodic = model.grid.boundary[axis] == "periodic"
        if (size <= DIFFERENCE_ORDER and not is_periodic) or not len(chosen):
            continue
        lines = np.repeat(sample.indices[chosen, None], DIFFERENCE_ORDER + 1, axis=1)
        begin = lines[..., axis] - DIFFERENCE_ORDER // 2
        if not is_periodic:
            begin = np.clip(begin, 0, size - 1 - DIFFERENCE_ORDER)
        lines[..., axis] = (begin + np.arange(DIFFERENCE_ORDER + 1)) % size
        components = np.repeat(sample.components[chosen], DIFFERENCE_ORDER + 1)
        psi = sample.psi_at(lines.reshape(-1, model.grid.dim), components).reshape(lines.shape[:2])
        weights = shares / sample.density[chosen]
        lower, higher = (_scaled_power(psi, weights, order) for order in (DIFFERENCE_ORDER - 2, DIFFERENCE_ORDER))
        if higher > WHITENESS * lower:
            amplitude = max(amplitude, math.sqrt(higher))
    return amplitude


def _scaled_power(lines: np.ndarray, weights: np.ndarray, order: int) -> float:
    """Return the weighted mean square of a difference along each line, scaled so white noise gives its variance."""
    return weights @ np.mean(abs(np.diff(lines, order)) ** 2, axis=1) / math.comb(2 * order, order)


def noise_seeds(model: Model, sums: Sums) -> Sequence[int]:
    """Return the components that were given as noise, from which something is meant to grow. All ranks must call it.

    They are looked for once after each edit of psi, and then stay seeds however they grow.
    """
    if not model.has_current_seeds and model.domain.components > 1:
        sample = Sample(model, sums, model.time)
        seeds = set(model.noise_seeds if model.step else ())
        for number, psi in enumerate(sample.state):
            is_spread = np.vdot(psi, psi).real > SEED_POINTS * abs(psi).max() ** 2
            if is_spread and noise_amplitude(model, sample, number) > SEED_NOISE:
                seeds.add(number)
        model.set_noise_seeds(sorted(seeds))
    return model.noise_seeds
