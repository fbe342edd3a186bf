"""The components that the checks of the grid and the box look at: each against its own size, however small."""

import math
from typing import NamedTuple

from ...physics.hamiltonian import Sums
from ...physics.model import System
from ...physics.sample import LEAST_SHARE


class Watched(NamedTuple):
    number: int
    name: str  # for messages
    sums: dict[str, float]
    norm: float  # its own, unless it is a seed or next to nothing
    peak: float  # of the density, likewise
    a: tuple[float, ...]
    speeds: list[float]  # at which first derivatives carry it along each axis


def watched(system: System, sums: Sums) -> list[Watched]:
    """Those that have a derivative, and so are waves."""
    equation, dim = system.equation, system.grid.dim
    waves = [number for number, is_wave in enumerate(equation.has_derivatives(dim)) if is_wave]
    together, found = Sums([sums.each[number] for number in waves]), []
    by_coupling = abs(equation.spin_orbit_matrices(dim)).sum(axis=2)
    for number in waves if together["max_density"] > 0 and together["norm"] > 0 else ():
        own, least = sums.each[number], 1 if number in system.review.seeds else LEAST_SHARE
        norm, peak = (max(own[key], least * together[key]) for key in ("norm", "max_density"))
        speeds = by_coupling[:, number].tolist()
        for axis, across in enumerate(("yy", "xx") if equation.rotation and norm else ()):
            speeds[axis] += abs(equation.rotation) * math.sqrt(own[across] / norm)
        if norm and peak:
            name = equation.names[number]
            found.append(Watched(number, name, own, norm, peak, equation.coefficients[number].a_along(dim), speeds))
    return found
