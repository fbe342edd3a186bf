"""Finds how fast a state changes, from a few Euler steps that are taken in the work fields.

Their differences are psi's time derivatives, with every term and wall in them. psi itself is not touched.
"""

import functools
import itertools
import math

import numpy as np

from ..backends.kernels import Stage
from ..parallel.exact_sums import limbs_of, to_floats
from ..physics.model import Model
from ..physics.sample import Sample
from .pieces import sampled_stages
from .rk4_error import ERROR_ORDER
from .step_builder import StepBuilder

MAX_CHANGE = 0.15  # of psi in one Euler step; beyond it the density would stray
MAX_RETRIES = 20  # each at least halves the step
MAX_SHRINK = 1e6  # the largest change of psi that is believed when the step is shortened


def time_differences(
    model: Model, builder: StepBuilder, sample: Sample, time: float, interval: float, time_left: float = math.inf
) -> tuple[float, np.ndarray]:
    """Return an interval no longer than the given one, and the norms of psi's 0th to 5th differences over it.

    The norms are relative to the 0th, and V is frozen at `time`. A source or a coupling may build psi up from nothing:
    its size is then what that builds in the `time_left`. All ranks must call it.
    """
    terms = model.equation.terms
    can_grow = model.domain.components > 1 or bool(terms and not terms.conserves_norm)
    rounding = float(np.finfo(model.domain.real).eps)
    at_rest = np.array([1, *[rounding] * ERROR_ORDER])
    if not sample.density.any() and not can_grow:
        return interval, at_rest
    for _ in range(MAX_RETRIES):
        with np.errstate(all="ignore"):
            squares = _squared_differences(model, sample, _euler_steps(model, builder, sample, time, interval))
            if can_grow and not squares.any():
                return interval, at_rest
            if can_grow:
                squares = _against_future_size(squares, time_left / interval)
            totals = squares.sum(axis=1)
            differences = np.sqrt(totals / totals[0])
        if np.isfinite(differences).all() and differences[1] <= MAX_CHANGE:
            break
        change = np.clip(np.nan_to_num(differences[1]), 2 * MAX_CHANGE, MAX_SHRINK)
        interval *= 2.0 ** math.floor(math.log2(MAX_CHANGE / change))
    return interval, np.maximum(np.nan_to_num(differences, nan=1, posinf=1), rounding)


def _squared_differences(model: Model, sample: Sample, values: np.ndarray) -> np.ndarray:
    """Return the weighted squares of the differences of the sampled values, summed, with shape (order, component)."""
    components = model.domain.components
    squares = np.array([abs(np.diff(values, order, axis=0)[0]) ** 2 for order in range(ERROR_ORDER + 1)])
    squares *= sample.weights[sample.is_local(sample.indices)]
    rows = squares.reshape((ERROR_ORDER + 1) * components, squares.shape[1] // components)
    return np.reshape(to_floats(model.world.sum_integers(limbs_of(rows))), (ERROR_ORDER + 1, components))


def _against_future_size(squares: np.ndarray, steps_left: float) -> np.ndarray:
    """Rescale the squared differences, of shape (order, component).

    A component that grows from zero is measured against the size that it will soon reach.
    """
    present, first, second, third = squares[:4]
    future = first * np.fmin(np.fmin(first / second, np.sqrt(first / third)), steps_left**2)
    sizes = np.fmax(present, future)
    return np.vstack([sizes, squares[1:]]) / np.fmax(sizes / (present.max() or sizes.max()), 1)


def _euler_steps(model: Model, builder: StepBuilder, sample: Sample, time: float, interval: float) -> np.ndarray:
    """Return psi at this rank's entries of the sample, now and after each Euler step, with shape (step, entry)."""
    tables = model.hamiltonian.potential.at(time)
    fields = [model.workspace.psi, *(model.workspace.work[step % 2] for step in range(ERROR_ORDER))]
    stages = [Stage(builder.operands(old, tables), old, new, interval) for old, new in itertools.pairwise(fields)]
    values = sampled_stages(model, sample, [(functools.partial(builder.stage, stage), stage.out) for stage in stages])
    return np.vstack([sample.psi[sample.is_local(sample.indices)], values])
