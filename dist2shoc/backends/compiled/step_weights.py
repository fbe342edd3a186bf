"""Writes the constants of partial_sums.h and local_step.h as C macros."""

import functools
import math

import numpy as np

from ...discretization.schemes import Scheme, stencil_of_power

TAYLOR_TERMS = 22  # of the sine and the cosine together: enough for double precision up to a quarter turn


def denominator(scheme: Scheme) -> float:
    """Return the multiple of h^2 psi'' that the kernels' stencil gives before it is scaled."""
    return float(1 / scheme.stencil[-1]) if scheme.steps > 2 else 12.0


def _step_weights(scheme: Scheme, real: np.dtype) -> np.ndarray:
    """Return the weight of psi in each step of a partial sum: the stencil's, from its end inward."""
    weights = np.array([float(weight / scheme.stencil[-1]) for weight in scheme.stencil[::-1]])
    weights[-1] = real.type(weights[-1] / 2)  # the two sides share the centre's
    weights[1] = -np.delete(weights, 1).sum()  # so that a constant has no second derivative, even after rounding
    return weights


def _highest_difference_weights(step_weights: np.ndarray) -> np.ndarray:
    """Return the weights with which the partial sums after each step add up to -(-D)^steps psi."""
    steps = len(step_weights) - 1
    # Row n holds the weights of the points 0, 1, 2... either side, in the two partial sums after step n.
    partial_sums = np.array([np.pad(step_weights[step::-1], (0, steps - step)) for step in range(steps + 1)])
    stencil = [stencil_of_power(steps, distance) / (1 if distance else 2) for distance in range(steps + 1)]
    return -((-1) ** steps) * np.linalg.solve(partial_sums.T, stencil)


@functools.cache
def step_weights_source(scheme: Scheme, real: np.dtype) -> str:
    """Return the macros for one scheme and precision."""
    weights = _step_weights(scheme, real)
    tables = {
        "STEP_WEIGHTS": weights,
        "HIGHEST_DIFFERENCE_WEIGHTS": _highest_difference_weights(weights),
        "TAYLOR_TERMS": np.array([(-1) ** (n // 2) / math.factorial(n) for n in reversed(range(TAYLOR_TERMS))]),
    }
    text = f"#define DENOMINATOR {denominator(scheme)!r}\n"
    for name, table in tables.items():
        values = ", ".join(f"(real){value!r}" for value in table.tolist())
        text += f"#define {name} {{{values}}}\n"
    return text
