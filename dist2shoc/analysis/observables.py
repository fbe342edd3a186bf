"""The columns of observables.csv."""

from collections.abc import Callable

import numpy as np

from ..backends.layout import Field
from ..errors import InputError
from ..model.case import Output
from ..model.sources import Source
from ..system.integrals import from_sums
from ..system.system import System
from . import vortices


def _own_vortices(system: System, floor: float) -> vortices.Vortices:
    grid, space, patch = system.grid, system.space, system.domain.patch
    if grid.dim == 1:
        raise InputError("vortices need a 2-D or 3-D grid")
    space.refresh_ghosts(vortices.REACH)
    first = patch.first
    has_halo = [any(sides) for sides in system.domain.halos]

    def read(at: np.ndarray) -> np.ndarray:
        return system.backend.read_points(space.psi, np.where(has_halo, at - first, at % grid.shape))

    with system.world.together():
        cells = system.hamiltonian.kernels.vortex_cells(space.psi, floor) + first
        found = vortices.find_in_cells(grid, cells, read, floor)
    return found


def find_vortices(system: System, floor: float) -> vortices.Vortices:
    """Collective; every rank gets them all."""
    return vortices.merged(system.grid, vortices.joined(system.world.gather_all(_own_vortices(system, floor))))


class Observer:
    """Collective throughout."""

    def __init__(self, system: System, output: Output) -> None:
        self._system = system
        self._output = output
        self._exact = None if output.exact is None else system.source(output.exact, "output.exact")
        self._distance: Callable[[Field, float], np.ndarray] | None = None

    def row(self, sums: dict[str, float]) -> dict[str, float]:
        system, dim = self._system, self._system.grid.dim
        row = {"step": system.step, "time": system.time} | from_sums(sums, system.equation, dim)
        if self._exact:
            row |= self._errors(self._exact)
        floor = self._output.vortex_threshold * sums["max_density"]
        if self._output.vortices and dim == 2:
            charges = find_vortices(system, floor).charges
            row |= {"vortex_count": len(charges), "vortex_charge": int(charges.sum())}
        elif self._output.vortices:
            row["vortex_length"] = sum(system.world.gather_all(_own_vortices(system, floor).length))
        return row

    def _errors(self, exact: Source) -> dict[str, float]:
        system = self._system
        self._distance = self._distance or system.hamiltonian.kernels.distance_from(exact)
        with system.world.together():
            squares = self._distance(system.space.psi, system.time)
            if not np.isfinite(squares).all():
                exact.refuse_faults(system.domain.patch.box, system.time)
        real, imaginary = np.sqrt(system.world.rows(squares).sum(axis=0) / system.grid.points).tolist()
        return {"error_real": real, "error_imag": imaginary}
