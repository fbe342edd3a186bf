"""The columns of observables.csv."""

import math

import numpy as np

from ..errors import InputError
from ..model import vortices
from ..model.case import Equation, Output
from ..model.grid import AXES, chunks
from ..model.sources import Source
from .engine import Engine


def from_sums(sums: dict[str, float], equation: Equation, dim: int) -> dict[str, float]:
    norm = sums["norm"]
    per_norm = 1 / norm if norm else math.nan
    cubic, quintic = -equation.s * sums["quartic"], -equation.quintic * sums["sextic"]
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


def errors(engine: Engine, exact: Source) -> dict[str, float]:
    grid, squares = engine.case.grid, np.zeros(2)
    with engine.world.together():
        for planes in chunks(engine.domain.slab.planes, grid.shape):
            error = engine.read(planes) - exact.values(planes, engine.time)
            squares += np.square(error.real).sum(), np.square(error.imag).sum()
    real, imaginary = np.sqrt(engine.world.rows(squares).sum(axis=0) / grid.points).tolist()
    return {"error_real": real, "error_imag": imaginary}


def _own_vortices(engine: Engine, floor: float) -> vortices.Vortices:
    grid, slab = engine.case.grid, engine.domain.slab
    if grid.dim == 1:
        raise InputError("vortices need a 2-D or 3-D grid")
    engine.space.refresh_ghosts()
    goes_on = slab.has_halo[1] or grid.boundary[0] == "periodic"
    beyond = engine.space.neighbour_plane(1) if goes_on else None
    return vortices.find_in_slab(grid, slab.planes, engine.read, beyond, floor)


def find_vortices(engine: Engine, floor: float) -> vortices.Vortices:
    """Collective; every rank gets them all."""
    return vortices.merged(engine.case.grid, vortices.joined(engine.world.gather_all(_own_vortices(engine, floor))))


class Observer:
    def __init__(self, engine: Engine, output: Output) -> None:
        self._engine = engine
        self._output = output
        self._exact = None if output.exact is None else engine.source(output.exact, "output.exact")

    def row(self, sums: dict[str, float]) -> dict[str, float]:
        engine, dim = self._engine, self._engine.case.grid.dim
        row = {"step": engine.step, "time": engine.time} | from_sums(sums, engine.case.equation, dim)
        if self._exact:
            row |= errors(engine, self._exact)
        floor = self._output.vortex_threshold * sums["max_density"]
        if self._output.vortices and dim == 2:
            charges = find_vortices(engine, floor).charges
            row |= {"vortex_count": len(charges), "vortex_charge": int(charges.sum())}
        elif self._output.vortices:
            row["vortex_length"] = sum(engine.world.gather_all(_own_vortices(engine, floor).length))
        return row
