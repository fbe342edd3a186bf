"""Kernels between fields and plain arrays of values or of Fourier modes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.evaluation import FormulaJob
from ..backends.layout import Field
from ..case.wave_numbers import wave_numbers
from ..discretization import boxes
from ..formulas.expression import Symbol
from ..formulas.pointwise import Operand, PointwiseFormula, coordinate_symbols
from ..parallel.reproducible_sums import Splitting, joined, levels_for
from .fourier import Transform

COPY = FormulaJob(PointwiseFormula.of(Operand(0).symbol()), "store")


def local_wave_numbers(backend: Backend, transform: Transform) -> list[np.ndarray]:
    """Return the wave numbers of this rank's modes, for each axis."""
    return [k.ravel() for k in wave_numbers(backend.domain.grid, transform.modes)]


def local_positions(backend: Backend, transform: Transform) -> list[np.ndarray]:
    """Return the positions of this rank's points of a transform, for each axis."""
    return [backend.domain.grid.coordinates(axis, indices) for axis, indices in enumerate(transform.box)]


def squared_size(value: Symbol) -> Symbol:
    """Return |value|^2."""
    return value.real * value.real + value.imag * value.imag


def shell_job(points: int, value: Symbol, k_scales: Sequence[float]) -> FormulaJob:
    """Return the job that sums a value of the modes by shell: the nearest whole number to the length of scale k."""
    scaled = [k * scale for k, scale in zip(coordinate_symbols(), k_scales, strict=False)]
    shell = np.rint(np.sqrt(sum(k * k for k in scaled)))
    return FormulaJob(PointwiseFormula.of(value, shell), "histogram", levels_for(points))


class FieldCopier:
    """Copies a field to a plain array, on this rank's box of a transform. All ranks must create it together."""

    def __init__(self, backend: Backend, transform: Transform) -> None:
        self._backend = backend
        self._shape = boxes.shape_of(transform.box)
        self._evaluator = backend.evaluator(COPY, local_positions(backend, transform))

    def __call__(self, field: Field) -> Any:
        """Return a new array with one component of a field."""
        with self._backend.arrays as xp:
            values = xp.empty(self._shape, self._backend.domain.complex)
        self._evaluator.store([field], [values])
        return values


class ShellSums:
    """Does a shell_job() on arrays of modes, with the same bits on any ranks. All ranks must call each method."""

    def __init__(self, backend: Backend, transform: Transform, job: FormulaJob, shells: int) -> None:
        self._backend = backend
        self._add_up = backend.evaluator(job, local_wave_numbers(backend, transform)).histogram(shells)
        self._splittings: dict[object, Splitting] = {}

    def __call__(self, modes: Any, quantity: object) -> np.ndarray:
        """Return the sum over each shell. It is fastest if this `quantity` was of a like size the last time."""
        world = self._backend.world
        splitting = self._splittings.setdefault(quantity, Splitting(world, self._backend.domain.grid.points))
        return joined(world.sum_floats(splitting.run(lambda splitters: self._add_up([modes], 0.0, splitters))))
