"""Finds the vortices in a model's psi, and gives their number and charge in 2-D, or their length in 3-D, as columns."""

import numpy as np

from ..case.case import Output
from ..errors import InputError
from ..physics.integrals import Sums
from ..physics.model import Model
from . import vortices
from .diagnostic import Columns, Diagnostic, FieldOpener, Row


class VortexCount(Diagnostic):
    """The columns `vortex_count` and `vortex_charge`, or `vortex_length`."""

    def __init__(self, model: Model, output: Output, open_field: FieldOpener) -> None:
        super().__init__(model, output, open_field)
        self._threshold = output.vortex_threshold

    @classmethod
    def applies_to(cls, output: Output) -> bool:
        return output.vortices

    def compute(self, sums: Sums) -> Columns:
        rows = [self._count(sums, component) for component in range(self._model.domain.components)]
        return Columns({column: sum(row[column] for row in rows) for column in rows[0]}, rows)

    def _count(self, sums: Sums, component: int) -> Row:
        """Return a component's number of vortices and their net charge, or in 3-D their total length."""
        model, floor = self._model, vortex_floor(sums, self._threshold, component)
        if model.grid.dim == 3:
            return {"vortex_length": sum(model.world.gather_all(_local_vortices(model, floor, component).length))}
        charges = find_vortices(model, floor, component).charges
        return {"vortex_count": len(charges), "vortex_charge": int(charges.sum())}


def vortex_floor(sums: Sums, threshold: float, component: int) -> float:
    """Return the density below which a component's windings are ignored. `threshold` is a share of its peak."""
    peaks = sums.by_component("max_density")
    return vortices.density_floor(threshold, float(peaks[component]), float(peaks.max()))


def find_vortices(model: Model, floor: float, component: int = 0) -> vortices.Vortices:
    """Return, on every rank, all of a component's vortices where the density is above `floor`."""
    by_rank = model.world.gather_all(_local_vortices(model, floor, component))
    return vortices.merge_adjacent(model.grid, vortices.concatenate_vortices(by_rank))


def _local_vortices(model: Model, floor: float, component: int) -> vortices.Vortices:
    """Return the vortices in this rank's cells. All ranks must call it."""
    grid, first = model.grid, model.domain.patch.first_index
    if grid.dim == 1:
        raise InputError("vortices need a 2-D or 3-D grid")
    model.workspace.refresh_ghosts(vortices.REACH)
    psi = model.workspace.psi.component(component)
    has_halo = [any(sides) for sides in model.domain.halos]

    def read(indices: np.ndarray) -> np.ndarray:
        return model.backend.read_points(psi, np.where(has_halo, indices - first, indices % grid.shape))

    cells = model.hamiltonian.kernels.vortex_cells(psi, floor) + first
    with model.world.fail_together():
        in_patch = vortices.find_in_cells(grid, cells, read, floor)
    return in_patch
