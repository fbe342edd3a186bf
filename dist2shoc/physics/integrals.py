"""The totals that reductions give, and the physical quantities that follow from them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..backends.reductions import GROUND_STATE, OBSERVABLES, RESOLUTION
from ..case.equation import Equation
from ..case.frequencies import power_law_frequency
from ..case.grid import AXES

_MAXIMA = {*OBSERVABLES.maxima, *RESOLUTION.maxima, *GROUND_STATE.maxima}


class Sums(dict[str, float]):
    """Integrals and maxima over the whole grid, by the names in backends/reductions.py, for all components together.

    `components` holds the same for each component, and `mean_fields` the integral of Phi n for each mean field.
    """

    def __init__(self, components: Sequence[dict[str, float]]) -> None:
        super().__init__()
        self.components = components
        self.mean_fields: dict[str, float] = {}
        for name in components[0] if components else ():
            values = [component[name] for component in components]
            self[name] = max(values) if name in _MAXIMA else sum(values)

    def by_component(self, name: str) -> np.ndarray:
        """Return one total for each component."""
        return np.array([component[name] for component in self.components])


def energy_scale(sums: Mapping[str, float]) -> float:
    """Return a state's energy without V, and with every term counted as positive so that none cancels another."""
    return sum(abs(sums[name]) for name in ("kinetic", "cubic", "quintic", "local_mu", "spin_orbit", "mean_field"))


def peak_nonlinear_frequency(equation: Equation, sums: Mapping[str, float]) -> float:
    """Return the highest nonlinear frequency, n d(omega)/dn, anywhere in a state."""
    return power_law_frequency(equation, sums["max_density"]) + sums["nonlinear_frequency"]


def peak_attraction(equation: Equation, sums: Mapping[str, float]) -> float:
    """Return the highest nonlinear frequency in a state that can focus it. With a negative a, repulsion does."""
    power_laws = (
        math.copysign(1, min(each.a_along(1))) * (each.constant_s + 2 * each.constant_quintic * sums["max_density"])
        for each in equation.coefficients
    )
    return max(0.0, *power_laws) * sums["max_density"] + sums["attractive_frequency"]


def interaction_energy(sums: Mapping[str, float]) -> float:
    """Return the energy of the local nonlinear terms."""
    return sums["cubic"] / 2 + sums["quintic"] / 3 + sums["local_energy"]


def rms_width(sums: Mapping[str, float], axis: int) -> float:
    """Return the density's RMS width about its own centre, along one axis."""
    name, norm = AXES[axis], sums["norm"] or 1
    return math.sqrt(max(sums[name * 2] / norm - (sums[name] / norm) ** 2, 0))


def total_observables(sums: Sums, equation: Equation, dim: int) -> dict[str, float]:
    """Return the norm, energies, chemical potential and moments of all components together, by column name."""
    norm, cubic, quintic = sums["norm"], sums["cubic"], sums["quintic"]
    interaction = interaction_energy(sums)
    nonlinear = cubic + quintic + sums["local_mu"] + sums["mean_field"]
    linear = sums["kinetic"] + sums["potential"] - equation.rotation * sums["angular"] + sums["spin_orbit"]
    row = {
        "norm": norm,
        "energy": linear + interaction + sums["mean_field"] / 2,
        "kinetic": sums["kinetic"],
        "potential": sums["potential"],
        "interaction": interaction + 0.0,  # never -0
        "chemical_potential": (linear + nonlinear) * (1 / norm if norm else math.nan),
        **_moments(sums, dim),
    }
    if equation.spin_orbit:
        row["spin_orbit"] = sums["spin_orbit"]
    return row | {name: integral / 2 for name, integral in sums.mean_fields.items()}


def component_observables(sums: Sums, dim: int) -> list[dict[str, float]]:
    """Return each component's own norm, kinetic and potential energy and moments, by column name."""
    return [
        {name: component[name] for name in ("norm", "kinetic", "potential")} | _moments(component, dim)
        for component in sums.components
    ]


def with_component_names(equation: Equation, rows: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Return a row for each component as one row, with columns like `norm_up`. It is empty if psi has no components."""
    named = zip(equation.components or (), rows, strict=False)
    return {f"{column}_{name}": value for name, row in named for column, value in row.items()}


def _moments(sums: Mapping[str, float], dim: int) -> dict[str, float]:
    """Return the peak density, the mean and RMS of each coordinate, and above 1-D the angular momentum."""
    per_norm = 1 / sums["norm"] if sums["norm"] else math.nan
    row = {"max_density": sums["max_density"]}
    row |= {f"mean_{axis}": sums[axis] * per_norm for axis in AXES[:dim]}
    row |= {f"rms_{axis}": math.sqrt(sums[axis * 2] * per_norm) for axis in AXES[:dim]}
    if dim > 1:
        row["angular_momentum_z"] = sums["angular"]
    return row
