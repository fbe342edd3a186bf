"""The columns of observables.csv."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..case.case import Output
from ..errors import InputError
from ..physics.hamiltonian import Sums
from ..physics.integrals import by_component, from_sums
from ..physics.model import System
from . import vortices


def _own_vortices(system: System, floor: float, component: int) -> vortices.Vortices:
    grid, space, patch = system.grid, system.space, system.domain.patch
    if grid.dim == 1:
        raise InputError("vortices need a 2-D or 3-D grid")
    space.refresh_ghosts(vortices.REACH)
    first, psi = patch.first, space.psi.component(component)
    has_halo = [any(sides) for sides in system.domain.halos]

    def read(at: np.ndarray) -> np.ndarray:
        return system.backend.read_points(psi, np.where(has_halo, at - first, at % grid.shape))

    with system.world.fail_together():
        cells = system.hamiltonian.kernels.vortex_cells(psi, floor) + first
        found = vortices.find_in_cells(grid, cells, read, floor)
    return found


def find_vortices(system: System, floor: float, component: int = 0) -> vortices.Vortices:
    """Collective; every rank gets them all."""
    return vortices.merged(
        system.grid, vortices.joined(system.world.gather_all(_own_vortices(system, floor, component)))
    )


def vortex_floor(sums: Sums, threshold: float, component: int) -> float:
    peaks = sums.by_component("max_density")
    return vortices.density_floor(threshold, float(peaks[component]), float(peaks.max()))


class Observer:
    """Collective throughout."""

    def __init__(self, system: System, output: Output) -> None:
        self._system = system
        self._output = output
        self._exact = None if output.exact is None else system.source(output.exact, "output.exact")

    def row(self, sums: Sums) -> dict[str, float]:
        """The totals, and then each component's own."""
        system, dim = self._system, self._system.grid.dim
        row = {"step": system.step, "time": system.time} | from_sums(sums, system.equation, system.domain)
        each = [self._errors(number) | self._vortices(sums, number) for number in range(system.domain.components)]
        for column in each[0]:
            values = [own[column] for own in each]
            row[column] = math.hypot(*values) if column.startswith("error") else sum(values)
        row |= by_component(sums, system.equation, dim)
        named = zip(system.equation.components or (), each, strict=False)
        return row | {f"{column}_{name}": value for name, own in named for column, value in own.items()}

    def _vortices(self, sums: Sums, component: int) -> dict[str, float]:
        system, floor = self._system, vortex_floor(sums, self._output.vortex_threshold, component)
        if not self._output.vortices:
            return {}
        if system.grid.dim == 3:
            return {"vortex_length": sum(system.world.gather_all(_own_vortices(system, floor, component).length))}
        charges = find_vortices(system, floor, component).charges
        return {"vortex_count": len(charges), "vortex_charge": int(charges.sum())}

    @functools.cached_property
    def _distances(self) -> list[Callable[..., np.ndarray]]:
        return list(map(self._system.hamiltonian.kernels.distance_from, self._exact or ()))

    def _errors(self, component: int) -> dict[str, float]:
        if not self._exact:
            return {}
        system, distance = self._system, self._distances[component]
        with system.world.fail_together():
            squares = distance(system.space.psi.component(component), system.time)
            if not np.isfinite(squares).all():
                self._exact[component].refuse_faults(system.domain.patch.box, system.time)
        real, imaginary = np.sqrt(system.world.rows(squares).sum(axis=0) / system.grid.points).tolist()
        return {"error_real": real, "error_imag": imaginary}
