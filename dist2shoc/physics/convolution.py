"""Computes Phi, the sum of the mean fields, by Fourier transform. The kernels add it to V, as one more table."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob
from ..backends.kernels import Kernels
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.equation import Equation
from ..case.grid import Grid
from ..case.mean_field import MeanField
from ..case.wave_numbers import doubled, period_shape, wave_numbers
from ..discretization import boxes
from ..discretization.boxes import Box
from ..formulas.expression import Symbol
from ..formulas.pointwise import coordinate_symbols, traced
from .filling import store_in_kernel, storing_job, with_progress
from .fourier import Transform
from .workspace import Workspace


class Convolver:
    """Convolves the total density with the mean fields' kernels, into `table`. All ranks must call each method."""

    def __init__(self, workspace: Workspace, kernels: Kernels, mean_fields: Sequence[MeanField], table: Field) -> None:
        self._backend = backend = workspace.backend
        self._kernels = kernels
        self._table = table
        groups = by_isolation(mean_fields, backend.domain.grid)
        self._filters = [_Filter(workspace, members, is_isolated) for is_isolated, members in groups.items()]
        with backend.world.fail_together(), backend.arrays:
            box = self._filters[0].transform.box
            self._phi = backend.writable_view(table)[boxes.slices(box, backend.domain.patch.box)]

    def update(self, psi: Field, time: float | None, only: str = "") -> None:
        """Set Phi to that of this state: of all mean fields, or of the one whose table is named by `only`.

        With no time, any time factor is left out.
        """
        self._kernels.total_density(psi, self._table)
        with self._backend.arrays:
            first, *others = [each.apply(self._phi, time, only) for each in self._filters if each.holds(only)]
            self._phi[...] = first
            for other in others:
                self._phi += other

    def clear(self) -> None:
        """Set Phi to 0."""
        self._backend.clear(self._table)


def by_isolation(mean_fields: Sequence[MeanField], grid: Grid) -> dict[bool, list[MeanField]]:
    """Return the mean fields that share a transform. Any isolated ones come first, since theirs spares its input."""
    groups = {flag: [each for each in mean_fields if each.is_isolated(grid) == flag] for flag in (True, False)}
    return {is_isolated: members for is_isolated, members in groups.items() if members}


class _Filter:
    """Multiplies the density's modes by the kernels of some mean fields that share a transform."""

    def __init__(self, workspace: Workspace, mean_fields: Sequence[MeanField], is_isolated: bool) -> None:
        self._backend = backend = workspace.backend
        self._report_progress = workspace.report_progress
        self._mean_fields = mean_fields
        # A seam at one end alone would pull a cloud off the centre, ever so slightly, and a search would follow it.
        seams = [axis for axis, kind in enumerate(backend.domain.grid.boundary) if kind == "periodic"]
        self.transform = Transform(backend, is_real=True, is_padded=is_isolated, seams=seams)
        self._u_by_name = {mean_field.table: self._tabulate(mean_field) for mean_field in mean_fields}
        self._steady_u = None
        if not any(mean_field.time_factor for mean_field in mean_fields):
            with backend.world.fail_together(), backend.arrays:
                self._steady_u = self._total_u(None, "")

    def holds(self, only: str) -> bool:
        """Return whether it has the mean field of this name. Any will do for ""."""
        return not only or only in self._u_by_name

    def apply(self, density: Any, time: float | None, only: str) -> Any:
        """Return Phi for a density, which may be overwritten. The other arguments are those of Convolver.update()."""
        modes = self.transform.forward(density)
        modes *= self._total_u(time, only) if only or self._steady_u is None else self._steady_u
        return self.transform.inverse(modes)

    def _total_u(self, time: float | None, only: str) -> Any:
        first, *others = (
            u * each.factor_at(time) if each.time_factor and time is not None else u
            for each, u in zip(self._mean_fields, self._u_by_name.values(), strict=True)
            if only in ("", each.table)
        )
        return sum(others, first)

    def _tabulate(self, mean_field: MeanField) -> Any:
        """Return U on this rank's modes, divided by the number of points as the inverse transform needs."""
        backend, domain, transform = self._backend, self._backend.domain, self.transform
        grid, points = domain.grid, math.prod(transform.shape)
        u_job, *long_range_job = kernel_jobs(type(backend), domain, mean_field)
        k = wave_numbers(doubled(grid) if long_range_job else grid, transform.modes)
        dtype = domain.complex if mean_field.is_complex(grid) else domain.real
        u = self._filled(
            mean_field.table, transform.modes, k, dtype, u_job, lambda box: mean_field.kernel_values(grid, box) / points
        )
        if long_range_job:
            in_numpy = functools.partial(_long_range_samples, mean_field, grid)
            samples = self._filled(
                mean_field.table,
                transform.box,
                _distances(grid, transform.box),
                domain.real,
                long_range_job[0],
                lambda box: in_numpy(_distances(grid, box)),
            )
            with backend.arrays:
                u += Transform(backend, is_real=True, is_padded=True).cosine_sums(samples)
        return u

    def _filled(
        self,
        name: str,
        box: Box,
        mesh: Sequence[np.ndarray],
        dtype: np.dtype,
        job: FormulaJob | None,
        in_numpy: Callable[[Box], np.ndarray],
    ) -> Any:
        """Return a new array on a box with these coordinates, filled by a kernel's job or else by `in_numpy(piece)`."""
        backend = self._backend
        with backend.world.fail_together(), backend.arrays as xp:
            array = xp.empty(boxes.shape_of(box), dtype)
        if store_in_kernel(backend, job, array, [along.ravel() for along in mesh]) is not None:
            return array
        with backend.world.fail_together(), backend.arrays as xp:
            for piece in with_progress(boxes.pieces(box), name, self._report_progress):
                array[boxes.slices(piece, box)] = xp.asarray(np.asarray(in_numpy(piece), dtype))
        return array


def _distances(grid: Grid, box: Box) -> tuple[np.ndarray, ...]:
    """Return how far the points of a box lie from the grid's first, along each axis."""
    return np.ix_(*(h * np.array(indices, float) for h, indices in zip(grid.spacing, box, strict=True)))


def _long_range_samples(mean_field: MeanField, grid: Grid, distances: Sequence[Any]) -> Any:
    """Return a mean field's long-range part, weighted so that its cosine sums are that part of U for each point.

    Along each axis, every sample but the first stands for two.
    """
    weight = math.prod(np.where(along > 0, 2.0, 1.0) for along in distances)
    return mean_field.long_range_part(grid, distances) * weight * (math.prod(grid.spacing) / doubled(grid).points)


def kernel_jobs(backend_type: type[Backend], domain: Domain, mean_field: MeanField) -> Iterator[FormulaJob | None]:
    """Yield the job that stores U over the number of points; and if it is isolated, that for its long-range part.

    Each is None if NumPy is to do it.
    """
    grid = domain.grid

    def per_point() -> Symbol | None:
        u = mean_field.kernel_symbol(grid)
        shape = doubled(grid).shape if mean_field.is_isolated(grid) else period_shape(grid)
        return None if u is None else u / math.prod(shape)

    yield storing_job(backend_type, domain, per_point)
    if mean_field.is_isolated(grid):
        samples = functools.partial(_long_range_samples, mean_field, grid, coordinate_symbols()[: grid.dim])
        yield storing_job(backend_type, domain, lambda: traced(samples))


def frequency_shifts(
    mean_fields: Sequence[MeanField], grid: Grid, equation: Equation, density: float, times: Sequence[float]
) -> tuple[float, float]:
    """Return the most that the mean fields together lower, and raise, a ripple's frequency at any of these times."""
    lowered = raised = 0.0
    for mean_field in mean_fields:
        when = times if mean_field.time_factor else times[:1]
        lower, higher = zip(*(mean_field.frequency_shifts(grid, equation, density, time) for time in when), strict=True)
        lowered, raised = lowered + max(lower), raised + max(higher)
    return lowered, raised


def with_mean_fields(
    bounds: StabilityBounds, mean_fields: Sequence[MeanField], grid: Grid, equation: Equation, times: Sequence[float]
) -> StabilityBounds:
    """Return stability bounds that allow for the mean fields at these times.

    Beside the Phi that V holds already, a small perturbation feels U times the density.
    """
    if not mean_fields:
        return bounds
    density = len(equation.names) * bounds.peak_density
    attraction, repulsion = frequency_shifts(mean_fields, grid, equation, density, times)
    return dataclasses.replace(
        bounds,
        potential_depth=bounds.potential_depth + attraction,
        potential_height=bounds.potential_height + repulsion,
        nonlinear_frequency=bounds.nonlinear_frequency + max(attraction, repulsion),
    )
