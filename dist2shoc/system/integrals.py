"""The physical quantities that follow from a Hamiltonian's sums."""

import math

from ..model.case import Equation
from ..model.grid import AXES


def own_energy(sums: dict[str, float]) -> float:
    """A scale that is free of any constant in V, and in which no terms cancel."""
    return sum(abs(sums[name]) for name in ("kinetic", "cubic", "quintic", "local_mu"))


def from_sums(sums: dict[str, float], equation: Equation, dim: int) -> dict[str, float]:
    norm = sums["norm"]
    per_norm = 1 / norm if norm else math.nan
    cubic, quintic = sums["cubic"], sums["quintic"]
    interaction = cubic / 2 + quintic / 3 + sums["local_energy"]
    linear = sums["kinetic"] + sums["potential"] - equation.rotation * sums["angular"]
    row = {
        "norm": norm,
        "energy": linear + interaction,
        "kinetic": sums["kinetic"],
        "potential": sums["potential"],
        "interaction": interaction + 0.0,
        "chemical_potential": (linear + cubic + quintic + sums["local_mu"]) * per_norm,
        "max_density": sums["max_density"],
    }
    row |= {f"mean_{axis}": sums[axis] * per_norm for axis in AXES[:dim]}
    row |= {f"rms_{axis}": math.sqrt(sums[axis * 2] * per_norm) for axis in AXES[:dim]}
    return row | ({"angular_momentum_z": sums["angular"]} if dim > 1 else {})
