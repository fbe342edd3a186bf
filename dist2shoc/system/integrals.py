"""The physical quantities that follow from a Hamiltonian's sums."""

import math

from ..model.case import Equation
from ..model.grid import AXES


def from_sums(sums: dict[str, float], equation: Equation, dim: int) -> dict[str, float]:
    norm = sums["norm"]
    per_norm = 1 / norm if norm else math.nan
    cubic, quintic = sums["cubic"], sums["quintic"]
    linear = sums["kinetic"] + sums["potential"] - equation.rotation * sums["angular"]
    row = {
        "norm": norm,
        "energy": linear + cubic / 2 + quintic / 3,
        "kinetic": sums["kinetic"],
        "potential": sums["potential"],
        "interaction": cubic / 2 + quintic / 3 + 0.0,
        "chemical_potential": (linear + cubic + quintic) * per_norm,
        "max_density": sums["max_density"],
    }
    row |= {f"mean_{axis}": sums[axis] * per_norm for axis in AXES[:dim]}
    row |= {f"rms_{axis}": math.sqrt(sums[axis * 2] * per_norm) for axis in AXES[:dim]}
    return row | ({"angular_momentum_z": sums["angular"]} if dim > 1 else {})
