"""Finds a case's stability bounds from its sources, a piece at a time, for a grid that no one rank could hold."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backends.reference.stability_bounds import find_stability_bounds
from ..backends.stability_bounds import StabilityBounds, refuse_vanishing_at_msd
from ..case.case import Case
from ..case.grid import Grid
from ..case.sources import Source
from ..discretization import boxes
from ..discretization.boxes import Box
from ..formulas.formula import Formula
from ..formulas.local_terms import KnownValues, coordinate_values
from ..io.case_fields import CaseFields
from ..physics.convolution import with_mean_fields
from ..physics.model import depends_on_time
from ..physics.potential import sample_times

MAX_POINTS = 1 << 25  # formulas on a larger grid would take minutes, and are evaluated on a coarser one
COARSE_POINTS = 1 << 21


def grid_for_bounds(case: Case) -> Grid:
    """Return the case's grid, or a coarser one if it is huge and both psi and V are formulas."""
    grid = case.grid
    are_formulas = _is_formula(case, case.initial.psi) and _is_formula(case, case.equation.potential)
    if grid.points <= MAX_POINTS or not are_formulas:
        return grid
    side = int(COARSE_POINTS ** (1 / grid.dim)) | 1  # odd, so that the centre is a point
    return Grid([min(points, side) for points in grid.shape], grid.bounds, grid.boundary)


def planned_bounds(case: Case, grid: Grid, fields: CaseFields, dtype: np.dtype) -> StabilityBounds:
    """Return the stability bounds of a run, from its `fields` on this grid. Any fault in a field is refused."""
    time = case.time
    psi = fields.open(case.initial.psi, "initial.psi")
    potential = fields.open_potential(case.equation.potential, "equation.potential")
    _refuse_faults_in_other_fields(case, grid, fields)
    is_time_dependent = depends_on_time(case.equation, potential, case.mean_fields)
    times = sample_times(case.grid, is_time_dependent, time.start, time.end, time.dt)

    def potentials(box: Box) -> Iterator[tuple[list[np.ndarray], KnownValues]]:
        for t in times:
            yield [source.values(box, t) for source in potential], coordinate_values(grid.mesh(box), t)

    equation = case.equation
    if case.ground_state:  # the guess says little about the ground state's density
        equation = equation.model_copy(update={"s": 0.0, "quintic": 0.0, "interaction": None, "source": None})
    readers = [functools.partial(_read_with_ghosts, source, time.start, dtype) for source in psi]
    bounds = find_stability_bounds(grid, equation, grid.box, readers, potentials, whole_planes=True)
    refuse_vanishing_at_msd(bounds, np.finfo(dtype).dtype)
    if case.ground_state:
        return dataclasses.replace(bounds, wall_rate=0.0, wall_density=0.0)
    return with_mean_fields(bounds, case.mean_fields, case.grid, case.equation, times)


def _is_formula(case: Case, value: Any) -> bool:
    """Return whether a setting is a formula, or absent, for every component."""
    return all(item is None or isinstance(item, Formula) for item in case.equation.per_component(value))


def _refuse_faults_in_other_fields(case: Case, grid: Grid, fields: CaseFields) -> None:
    """Raise an InputError if the ground state's potential or imprint, or the exact solution, is not finite."""
    openers = {
        "ground_state.potential": fields.open_potential,
        "ground_state.imprint": fields.open,
        "output.exact": fields.open,
    }
    for key, value in case.settings():
        if key in openers and (grid is case.grid or _is_formula(case, value)):
            for source in openers[key](value, key).distinct:
                source.require_finite(grid.box, case.time.start)


def _read_with_ghosts(source: Source, time: float, dtype: np.dtype, box: Box) -> np.ndarray:
    """Return a source's values in a box, which may reach one point beyond the grid."""
    grid = source.grid
    if boxes.clip([box], grid.box) == [box]:
        return np.broadcast_to(source.values(box, time, dtype), boxes.shape_of(box))
    planes, *across = (grid.stored_index(axis, np.array(indices)) for axis, indices in enumerate(box))
    runs = np.split(planes, np.flatnonzero(np.diff(planes) != 1) + 1)
    slabs = [boxes.with_axis(grid.box, 0, range(run[0], run[-1] + 1)) for run in runs]
    values = np.concatenate([_read_with_ghosts(source, time, dtype, slab) for slab in slabs])
    return values[np.ix_(range(len(planes)), *across)]
