"""The numbers that carries.h and local_step.h take their steps with."""

import math

import numpy as np

from ...discretization.schemes import Scheme, stencil_of_power


def denominator(scheme: Scheme) -> float:
    """What the kernels' curvature is, as a multiple of h^2 psi''."""
    return float(1 / scheme.stencil[-1]) if scheme.steps > 2 else 12.0


def step_weights_source(scheme: Scheme, real: np.dtype) -> str:
    # From the stencil's end inward. The centre's weight is shared by the two sides.
    weights = np.array([float(weight / scheme.stencil[-1]) for weight in scheme.stencil[::-1]])
    weights[-1] = real.type(weights[-1] / 2)
    weights[1] = -np.delete(weights, 1).sum()  # so that even as rounded they leave nothing of a constant
    # Row n is what the two sides' carries after step n add up to, in the sums of points 0, 1, 2... either side.
    carried = np.array([np.pad(weights[step::-1], (0, scheme.steps - step)) for step in range(scheme.steps + 1)])
    finest = [stencil_of_power(scheme.steps, n) / (1 if n else 2) for n in range(scheme.steps + 1)]
    tables = {"STEP_WEIGHTS": weights, "FINEST_WEIGHTS": -((-1) ** scheme.steps) * np.linalg.solve(carried.T, finest)}
    tables["TAYLOR_TERMS"] = np.array([(-1) ** (n // 2) / math.factorial(n) for n in reversed(range(22))])
    lines = [
        f"#define {name} {{{', '.join(f'(real){value!r}' for value in row.tolist())}}}" for name, row in tables.items()
    ]
    return "\n".join([*lines, f"#define DENOMINATOR {denominator(scheme)!r}\n"])
