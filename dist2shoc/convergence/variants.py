"""The changed cases that a result is compared with."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np

from ..case.case import Case, Checks, Output, Time
from ..case.equation import Equation
from ..case.grid import Grid
from ..case.section import ByComponent, FileInput, Section
from ..diagnostics.checks.faces import Face
from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.formula import Formula
from ..io.inputs.opening import open_sources
from ..io.inputs.resample import Resampler, saved_axes

FINER, COARSER = 1.5, 0.75  # times the points along each axis
WIDER = 1.5  # times the length of an axis, if both its faces are open
SHORTER = FINER**2  # the factor on the number of steps, with which the finer grid is as stable as the case's own
TIGHTER = 30  # the factor on a tolerance: about SHORTER to the fourth power
MIN_COARSE_POINTS = 4  # an axis with fewer is not coarsened
WIDE_STENCIL = 24  # points: interpolation through so many errs by less than any scheme does
_SAVING_KEYS = ("snapshot_every", "spectrum_every", "checkpoint_every", "fields")

Table = TypeVar("Table", bound=Section)


def scaled_grid(grid: Grid, factor: float) -> Grid:
    """Return the grid with about this many times the points along each axis, in the same box."""
    shape = []
    for points, kind in zip(grid.shape, grid.boundary, strict=True):
        wall = kind != "periodic"
        cells = points - wall
        # An even or odd count stays so, and with it a point at the centre.
        scaled = cells + 2 * math.ceil(abs(factor - 1) * cells / 2) * (1 if factor > 1 else -1)
        shape.append(max(scaled + wall, min(points, MIN_COARSE_POINTS)))
    return Grid(shape, grid.bounds, grid.boundary)


def widened_grid(grid: Grid, faces: Collection[Face]) -> Grid:
    """Return the grid with further points, at the same spacing, beyond these faces."""
    shape, bounds = list(grid.shape), [list(pair) for pair in grid.bounds]
    for axis, side in faces:
        added = math.ceil((WIDER - 1) / 2 * grid.shape[axis])
        shape[axis] += added
        bounds[axis][side] += (added if side else -added) * grid.spacing[axis]
    return Grid(shape, bounds, grid.boundary)


def with_shorter_steps(case: Case, constant_dt: float | None) -> Case:
    """Return the case with far less error from its steps, and from its ground-state search. It saves only its end.

    `constant_dt` is the step that the case took throughout, or None if its steps must be chosen by their error.
    """
    time = case.time
    dt = constant_dt / SHORTER if constant_dt and time.duration else None
    settings = case.ground_state
    if settings and settings.tolerance:
        settings = settings.model_copy(update={"tolerance": settings.tolerance / TIGHTER})
    kept = {key: getattr(case.output, key) for key in Output.model_fields if key not in _SAVING_KEYS}
    return dataclasses.replace(
        case,
        time=Time(time.end, dt, time.allow_unstable, time.tolerance / TIGHTER, time.start),
        ground_state=settings,
        output=Output(**kept),
        checks=Checks(tolerance=case.checks.tolerance),
    )


def is_data(value: Any) -> bool:
    """Return whether a field is known only at the points of its own grid, as an array, a file and noise are."""
    if isinstance(value, ByComponent):
        return any(map(is_data, value.values()))
    if isinstance(value, Formula):
        return "t" not in value.variables and any(node.name == "noise" for node in value.tree.walk())
    return isinstance(value, FileInput) or (hasattr(value, "shape") and not callable(value))


def on_grid(case: Case, grid: Grid) -> Case:
    """Return the case on another grid. Fields that are data are interpolated from its own."""

    def moved(table: Table, *keys: str) -> Table:
        data = {key: value for key in keys if is_data(value := getattr(table, key))}
        fields = {key: _interpolated(value, f"{table.table}.{key}", case) for key, value in data.items()}
        return type(table)(**{key: value for key, value in table if value is not None} | fields) if fields else table

    return dataclasses.replace(
        case,
        grid=grid,
        equation=moved(case.equation, "potential"),
        initial=moved(case.initial, "psi"),
        output=moved(case.output, "exact"),
        ground_state=case.ground_state and moved(case.ground_state, "potential", "imprint"),
    )


def _interpolated(value: Any, key: str, case: Case) -> Any:
    """Return a field setting with a callable of the coordinates in place of each component's data."""
    equation = case.equation
    if hasattr(value, "shape") and tuple(value.shape)[-case.grid.dim :] != case.grid.shape:
        raise InputError("is one rank's part of an array; to change the grid, give it whole, or as a file", key)
    fields = {
        name: _interpolant(value, key, number, equation, case.grid) if is_data(item) else item
        for number, (name, item) in enumerate(zip(equation.names, equation.per_component(value), strict=True))
        if item is not None
    }
    return fields if equation.components else fields[equation.names[0]]


def _interpolant(value: Any, key: str, component: int, equation: Equation, grid: Grid) -> Callable[..., np.ndarray]:
    """Return a function of the coordinates that interpolates one component of a field on `grid`. Outside it is 0."""

    def read(box: Box) -> np.ndarray:
        source = open_sources(value, equation, grid, key, boxes.with_axis(grid.box, 0, box[0]))[component]
        source.is_potential = source.has_walls = key.endswith("potential")
        values = np.broadcast_to(source.values(box), boxes.shape_of(box))
        if not np.isfinite(values).all():
            raise InputError("has hard walls, which cannot be interpolated onto another grid; write it as a formula")
        return values

    def interpolate(*mesh: np.ndarray) -> np.ndarray:
        resampler = Resampler(saved_axes(grid), mesh, WIDE_STENCIL)
        values = resampler.values(read, boxes.from_shape([x.size for x in mesh])).astype(dtype)
        for x, h, (low, high) in zip(mesh, grid.spacing, grid.bounds, strict=True):
            values *= (low - h / 2 <= x) & (x <= high + h / 2)  # a periodic axis would repeat
        return values

    dtype = np.result_type(read(boxes.from_shape([1] * grid.dim)), float)
    return interpolate
