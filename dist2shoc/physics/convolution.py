"""Computes Phi, the sum of the mean fields, by Fourier transform. The kernels add it to V, as one more table."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob
from ..backends.kernels import Kernels
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.grid import Grid
from ..case.mean_field import MeanField
from ..case.wave_numbers import period_shape, wave_numbers
from ..discretization import boxes
from ..formulas.expression import Symbol
from .filling import store_in_kernel, storing_job, with_progress
from .fourier import Transform
from .workspace import Workspace


class Convolution:
    """Convolves the total density with the mean fields' kernels, into `table`. All ranks must call each method."""

    def __init__(self, workspace: Workspace, kernels: Kernels, mean_fields: Sequence[MeanField], table: Field) -> None:
        self._backend = backend = workspace.backend
        self._report_progress = workspace.report_progress
        self._kernels = kernels
        self._table = table
        self._transform = Transform(backend, is_real=True)
        self._u_by_name = {mean_field.table: self._tabulate(mean_field) for mean_field in mean_fields}
        with backend.world.fail_together(), backend.arrays:
            first, *others = self._u_by_name.values()
            self._total_u = sum(others, first)
            self._phi = backend.writable_view(table)[boxes.slices(self._transform.box, backend.domain.patch.box)]

    def _tabulate(self, mean_field: MeanField) -> Any:
        """Return U on this rank's modes, divided by the number of points as the inverse transform needs."""
        backend, domain, modes = self._backend, self._backend.domain, self._transform.modes
        with backend.world.fail_together(), backend.arrays as xp:
            u = xp.empty(boxes.shape_of(modes), domain.real)
        k = [along.ravel() for along in wave_numbers(domain.grid, modes)]
        if store_in_kernel(backend, kernel_job(type(backend), domain, mean_field), u, k) is not None:
            return u
        with backend.world.fail_together(), backend.arrays as xp:
            for box in with_progress(boxes.pieces(modes), mean_field.table, self._report_progress):
                values = mean_field.kernel(domain.grid, box) / math.prod(self._transform.shape)
                u[boxes.slices(box, modes)] = xp.asarray(np.asarray(values, domain.real))
        return u

    def update(self, psi: Field, only: str = "") -> None:
        """Set Phi to that of this state: of all mean fields, or of the one whose table is named by `only`."""
        self._kernels.total_density(psi, self._table)
        with self._backend.arrays:
            modes = self._transform.forward(self._phi)
            modes *= self._u_by_name[only] if only else self._total_u
            self._phi[...] = self._transform.inverse(modes)

    def clear(self) -> None:
        """Set Phi to 0."""
        self._backend.clear(self._table)


def kernel_job(backend_type: type[Backend], domain: Domain, mean_field: MeanField) -> FormulaJob | None:
    """Return the job that stores a mean field's U over the number of points, if a kernel is to do that."""

    def per_point() -> Symbol | None:
        u = mean_field.kernel_symbol(domain.grid)
        return None if u is None else u / math.prod(period_shape(domain.grid))

    return storing_job(backend_type, domain, per_point)


def kernel_bounds(mean_fields: Sequence[MeanField], grid: Grid) -> tuple[float, float]:
    """Return the largest attraction and the largest repulsion of the mean fields together, per unit density."""
    bounds = [mean_field.bounds(grid) for mean_field in mean_fields]
    return sum(attraction for attraction, _ in bounds), sum(repulsion for _, repulsion in bounds)


def with_mean_fields(
    bounds: StabilityBounds, mean_fields: Sequence[MeanField], grid: Grid, components: int
) -> StabilityBounds:
    """Return stability bounds that allow for the mean fields.

    Beside the Phi that V holds already, a small perturbation feels U times the density.
    """
    if not mean_fields:
        return bounds
    attraction, repulsion = (limit * components * bounds.peak_density for limit in kernel_bounds(mean_fields, grid))
    return dataclasses.replace(
        bounds,
        potential_depth=bounds.potential_depth + attraction,
        potential_height=bounds.potential_height + repulsion,
        nonlinear_frequency=bounds.nonlinear_frequency + max(attraction, repulsion),
    )
