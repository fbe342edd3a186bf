"""The physical quantities that follow from a Hamiltonian's sums."""

import math

from ..backends.domain import Domain
from ..case.case import Equation
from ..case.grid import AXES
from .hamiltonian import Sums


def own_energy(sums: dict[str, float]) -> float:
    """A scale that is free of any constant in V, and in which no terms cancel."""
    return sum(abs(sums[name]) for name in ("kinetic", "cubic", "quintic", "local_mu", "spin_orbit", "mean_field"))


def _of_density(sums: dict[str, float], dim: int) -> dict[str, float]:
    per_norm = 1 / sums["norm"] if sums["norm"] else math.nan
    row = {"max_density": sums["max_density"]}
    row |= {f"mean_{axis}": sums[axis] * per_norm for axis in AXES[:dim]}
    row |= {f"rms_{axis}": math.sqrt(sums[axis * 2] * per_norm) for axis in AXES[:dim]}
    return row | ({"angular_momentum_z": sums["angular"]} if dim > 1 else {})


def from_sums(sums: Sums, equation: Equation, domain: Domain) -> dict[str, float]:
    """The totals."""
    norm, cubic, quintic = sums["norm"], sums["cubic"], sums["quintic"]
    interaction = cubic / 2 + quintic / 3 + sums["local_energy"]
    nonlinear = cubic + quintic + sums["local_mu"] + sums["mean_field"]
    linear = sums["kinetic"] + sums["potential"] - equation.rotation * sums["angular"] + sums["spin_orbit"]
    row = {
        "norm": norm,
        "energy": linear + interaction + sums["mean_field"] / 2,
        "kinetic": sums["kinetic"],
        "potential": sums["potential"],
        "interaction": interaction + 0.0,
        "chemical_potential": (linear + nonlinear) * (1 / norm if norm else math.nan),
    }
    row |= _of_density(sums, domain.grid.dim) | ({"spin_orbit": sums["spin_orbit"]} if equation.spin_orbit else {})
    return row | ({"dipolar": sums["mean_field"] / 2} if domain.dipolar else {})


def by_component(sums: Sums, equation: Equation, dim: int) -> dict[str, float]:
    return {
        f"{column}_{name}": value
        for name, own in zip(equation.components or (), sums.each, strict=False)
        for column, value in (
            {key: own[key] for key in ("norm", "kinetic", "potential")} | _of_density(own, dim)
        ).items()
    }
