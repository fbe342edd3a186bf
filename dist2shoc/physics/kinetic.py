"""What split-step does in Fourier space: the kinetic term's exact flow, and the derivatives that measuring needs."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.kernels import Kernels, Launch
from ..backends.layout import Field
from ..case.equation import Component
from ..case.wave_numbers import wave_numbers
from .fourier import Transform

TAIL_POWER = 16  # of k: it leaves only the modes near the grid's highest


class Kinetic:
    """Collective throughout."""

    def __init__(self, backend: Backend, kernels: Kernels) -> None:
        self._backend, self._kernels, self._domain = backend, kernels, backend.domain
        self._transform = Transform(backend)
        self._k = wave_numbers(self._domain.grid, self._transform.modes)
        self._per_point = 1 / self._domain.grid.points

    def _uploaded(self, values: Sequence[Any], dtype: np.dtype) -> list[Any]:
        with self._backend.arrays as xp:
            return [xp.asarray(np.asarray(own, dtype)) for own in values]

    def _frequencies(self, own: Component) -> list[np.ndarray]:
        """They add up to a k^2."""
        return [a * k**2 for a, k in zip(own.a_along(len(self._k)), self._k, strict=True)]

    def flow(self, field: Field, dt: float) -> list[Launch]:
        launches: list[Launch] = []
        for number, own in enumerate(self._kernels.equation.coefficients):
            along_x, *across = (np.exp(-(1j + own.damping) * dt * part) for part in self._frequencies(own))
            if any(own.a_along(1)):
                factors = [along_x * self._per_point, *([math.prod(across)] if across else [])]
                array, before, after = self._kernels.as_array(field.component(number))
                turn = functools.partial(self._multiply, array, self._uploaded(factors, self._domain.complex))
                launches += [*before, turn, *after]
        return launches

    def _multiply(self, array: Any, factors: Sequence[Any]) -> None:
        with self._backend.arrays as xp:
            modes = self._transform.forward(array)
            for factor in factors:
                modes *= factor
            if not xp.may_share_memory(result := self._transform.back(modes), array):
                array[...] = result

    def differentiate(self, psi: Field, fields: Sequence[Field]) -> None:
        """Stores a Lap psi; and, given more fields, Lz psi and what is near the grid's scale."""
        grid = self._domain.grid
        slopes = wave_numbers(grid, self._transform.modes, for_first_derivative=True)
        tails = [(k * h / math.pi) ** TAIL_POWER for k, h in zip(self._k, grid.spacing, strict=True)]
        for number, own in enumerate(self._kernels.equation.coefficients):
            with self._backend.arrays:
                array, before, _ = self._kernels.as_array(psi.component(number))
                _run(before)
                modes = self._transform.forward(array.copy())
                self._store(
                    fields[0].component(number), self._filtered(modes, [-part for part in self._frequencies(own)])
                )
                if len(fields) == 1:
                    continue
                felt = [tail * bool(a) for tail, a in zip(tails, own.a_along(grid.dim), strict=True)]
                self._store(fields[2].component(number), self._filtered(modes, felt))
                if grid.dim > 1:
                    x, y = self._uploaded(grid.mesh(self._domain.patch.box)[:2], self._domain.real)
                    array, _, after = self._kernels.as_array(fields[1].component(number))
                    array[...] = self._filtered(modes, slopes[1:2], x)
                    array -= self._filtered(modes, slopes[:1], y)
                    _run(after)

    def _filtered(self, modes: Any, terms: Sequence[np.ndarray], then: Any = None) -> Any:
        """Back from the modes times the sum of some terms; and then times a factor."""
        first, *others = self._uploaded(terms, self._domain.real)
        values = self._transform.back(modes * sum(others, first))
        values *= self._per_point if then is None else then * self._per_point
        return values

    def _store(self, field: Field, values: Any) -> None:
        array, _, after = self._kernels.as_array(field)
        array[...] = values
        _run(after)


def _run(launches: Sequence[Launch]) -> None:
    for launch in launches:
        launch()
