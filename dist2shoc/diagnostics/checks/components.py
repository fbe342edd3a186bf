"""The components that the checks of the grid and the box monitor: each against its own size, however small."""

import math
from typing import NamedTuple

from ...case.equation import Equation
from ...physics.grid_noise import noise_seeds
from ...physics.integrals import Sums, rms_width
from ...physics.model import Model
from ...physics.sample import MIN_NORM_SHARE


class MonitoredComponent(NamedTuple):
    """One component's totals, and the sizes that they are compared with."""

    number: int
    name: str
    sums: dict[str, float]
    norm: float  # its own; but that of all together if it began as noise, and never next to nothing
    peak_density: float  # likewise
    a: tuple[float, ...]  # by axis
    shortest_a: tuple[float, ...]  # the same for the grid's shortest wave, which differs only with a dispersion
    speeds: list[float]  # the advection speed along each axis, from the terms with first derivatives

    def width(self, axis: int) -> float:
        """Return its rms width about its own centre, along one axis."""
        return rms_width(self.sums, axis)


def monitored_components(model: Model, sums: Sums, equation: Equation | None = None) -> list[MonitoredComponent]:
    """Return the components that have a derivative term and some density. All ranks must call it.

    `equation` is the one that gave the sums, if that is not the model's own.
    """
    equation, dim = equation or model.equation, model.grid.dim
    seeds = noise_seeds(model, sums)
    numbers = [number for number, has_derivative in enumerate(equation.has_derivatives(dim)) if has_derivative]
    together = Sums([sums.components[number] for number in numbers])
    if not numbers or not (together["max_density"] > 0 and together["norm"] > 0):
        return []
    spin_orbit_speeds = abs(equation.spin_orbit_matrices(dim)).sum(axis=2)
    monitored = []
    for number in numbers:
        totals = sums.components[number]
        min_share = 1 if number in seeds else MIN_NORM_SHARE
        norm, peak = (max(totals[key], min_share * together[key]) for key in ("norm", "max_density"))
        if not norm or not peak:
            continue
        component = equation.coefficients[number]
        speeds = list(component.speeds) or spin_orbit_speeds[:, number].tolist()
        if equation.rotation:
            speeds[0] += abs(equation.rotation) * math.sqrt(totals["yy"] / norm)
            speeds[1] += abs(equation.rotation) * math.sqrt(totals["xx"] / norm)
        a = component.a_along(dim), component.a_at_grid_scale(dim)
        monitored.append(MonitoredComponent(number, equation.names[number], totals, norm, peak, *a, speeds))
    return monitored
