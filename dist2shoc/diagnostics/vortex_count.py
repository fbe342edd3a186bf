"""Finds the vortices in a model's psi, and gives their number and charge in 2-D, or their length in 3-D, as columns."""

from collections.abc import Callable
from typing import TypeVar

from ..backends.layout import Field
from ..backends.vortices import REACH, VortexFinder, Vortices
from ..case.case import Output
from ..errors import InputError
from ..parallel.exact_sums import limbs_of, to_floats
from ..physics.integrals import Sums
from ..physics.model import Model
from . import vortices
from .diagnostic import Columns, Diagnostic, FieldOpener, Row

T = TypeVar("T")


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
            lengths = _search(model, component, lambda finder, psi: finder.lengths(psi, floor))
            return {"vortex_length": to_floats(model.world.sum_integers(limbs_of(lengths[None, lengths != 0])))[0]}
        by_rank = model.world.gather_all(_search(model, component, lambda finder, psi: finder.clusters(psi, floor)))
        return {"vortex_count": vortices.count_clusters(by_rank), "vortex_charge": sum(each.charge for each in by_rank)}


def vortex_floor(sums: Sums, threshold: float, component: int) -> float:
    """Return the density below which a component's windings are ignored. `threshold` is a share of its peak."""
    peaks = sums.by_component("max_density")
    return vortices.density_floor(threshold, float(peaks[component]), float(peaks.max()))


def find_vortices(model: Model, floor: float, component: int = 0) -> Vortices:
    """Return, on every rank, all of a component's vortices where the density is above `floor`."""
    by_rank = model.world.gather_all(_search(model, component, lambda finder, psi: finder.find(psi, floor)))
    return vortices.merge_adjacent(model.grid, vortices.concatenate_vortices(by_rank))


def _search(model: Model, component: int, method: Callable[[VortexFinder, Field], T]) -> T:
    """Return what a method of the back end's finder gives for one component of psi. All ranks must call it."""
    if model.grid.dim == 1:
        raise InputError("vortices need a 2-D or 3-D grid")
    finder = model.backend.vortex_finder
    model.workspace.refresh_ghosts(REACH)
    with model.world.fail_together():
        result = method(finder, model.workspace.psi.component(component))
    return result
