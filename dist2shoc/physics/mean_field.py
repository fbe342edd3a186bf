"""Phi, the dipoles' mean field. The kernels add it to V, as one more table."""

import math

import numpy as np

from ..backends.base import Backend
from ..backends.kernels import Kernels
from ..backends.layout import Field
from ..case.dipolar import Dipolar
from ..discretization import boxes
from .fourier import Transform


class Dipoles:
    """Collective throughout."""

    def __init__(self, backend: Backend, kernels: Kernels, dipolar: Dipolar, table: Field) -> None:
        self._backend, self._kernels, self._table, domain = backend, kernels, table, backend.domain
        self._transform = transform = Transform(backend, is_real=True)
        with backend.world.fail_together(), backend.arrays as xp:
            u = np.empty(boxes.shape_of(transform.modes), domain.real)
            for box in boxes.pieces(transform.modes):
                u[boxes.slices(box, transform.modes)] = dipolar.kernel(domain.grid, box) / math.prod(transform.shape)
            self._u = xp.asarray(u)
            self._values = backend.in_place(table)[boxes.slices(transform.box, domain.patch.box)]

    def update(self, psi: Field) -> None:
        self._kernels.total_density(psi, self._table)
        with self._backend.arrays:
            modes = self._transform.forward(self._values)
            modes *= self._u
            self._values[...] = self._transform.back(modes)

    def clear(self) -> None:
        self._backend.clear(self._table)
