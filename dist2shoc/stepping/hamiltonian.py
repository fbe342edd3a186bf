"""An equation on a workspace: its kernels, its potential, and the integrals that they give."""

import logging
import math
from collections.abc import Callable

import numpy as np

from ..backends.base import SUMS, Array, Backend, Domain, Launch, Operands
from ..model.case import Equation
from ..model.sources import FormulaSource, Source
from .compact import compact_stages, in_order
from .workspace import Workspace

log = logging.getLogger("dist2shoc")


def potential_dtype(domain: Domain, potential: Source) -> np.dtype | None:
    if potential.is_zero:
        return None
    return domain.complex if potential.is_complex else domain.real


def potential_bytes(kind: type[Backend], domain: Domain, potential: Source) -> int:
    dtype, layout = potential_dtype(domain, potential), kind.layout_for(domain)
    arrays = 4 if potential.varies else 1
    return 0 if dtype is None else arrays * layout.field_planes * layout.plane * dtype.itemsize


def load(space: Workspace, field: Array, source: Source, time: float = 0.0) -> None:
    for planes in space.chunks():
        space.backend.write(field, planes, source.values(space.domain.slab.to_global(planes), time, field.dtype))


class Hamiltonian:
    def __init__(self, space: Workspace, equation: Equation, potential: Source) -> None:
        """Collective."""
        self.space = space
        self.equation = equation
        self.potential = potential
        backend, dtype = space.backend, potential_dtype(space.domain, potential)
        self.kernels = backend.kernels(equation, dtype)
        self._exchanges: dict[tuple[int, int], list[Launch]] = {}
        self._fill_kernel: Callable[[Array, float], None] | None = None
        # V at two successive whole steps, which swap roles as the workspace's turn flips, and between them.
        self._slots: list[Array | None] = [None] * 3
        self._times = [math.nan] * 3
        with backend.world.together():
            if potential.varies:
                self._slots = [backend.field(dtype) for _ in range(3)]
            elif dtype is not None:
                self._slots = [backend.field(dtype)] * 3
                load(space, self._slots[0], potential)
        if potential.varies:
            self._move_to_device(dtype)

    def _move_to_device(self, dtype: np.dtype | None) -> None:
        backend = self.space.backend
        if isinstance(self.potential, FormulaSource):
            with backend.world.together():
                steady = backend.field(dtype)
                load(self.space, steady, self.potential.steady_part())
            self._fill_kernel = self.kernels.potential_filler(self.potential.varying_terms(), steady)
        if not self._fill_kernel and backend.name != "numpy" and backend.world.is_root:
            log.warning("V(t) is evaluated by NumPy at every stage, which is slow; elementary formulas are compiled")

    def _fill(self, field: Array, time: float) -> None:
        if self._fill_kernel:
            return self._fill_kernel(field, time)
        with self.space.backend.world.together():
            load(self.space, field, self.potential, time)

    def potentials(self, turn: int) -> tuple[Array | None, Array | None, Array | None]:
        """V at the start, middle and end of a step."""
        return self._slots[turn], self._slots[2], self._slots[1 - turn]

    def set_times(self, *times: float) -> None:
        """Makes potentials() hold V at these times, from the current step's start on."""
        if self.potential.varies:
            for slot, time in zip((self.space.turn, 2, 1 - self.space.turn), times, strict=False):
                if self._times[slot] != time:
                    self._fill(self._slots[slot], time)
                    self._times[slot] = time

    def measure(
        self, time: float, residual: Array | None = None, velocity: Array | None = None, shift: float = 0.0
    ) -> dict[str, float]:
        """Collective. The integrals named in SUMS, over the whole grid; the same on every rank."""
        space = self.space
        self.set_times(time)
        operands = Operands(space.psi, space.d, self.potentials(space.turn)[0])
        key = (id(operands.psi), id(operands.v))
        if key not in self._exchanges:
            self._exchanges[key] = list(
                in_order(space, compact_stages(space, self.kernels, operands, lambda _: [], []))
            )
        space.backend.synchronize()
        for launch in self._exchanges[key]:
            launch()
        rows = np.concatenate(space.backend.world.gather_all(self.kernels.measure(operands, residual, velocity, shift)))
        with np.errstate(all="ignore"):
            sums = dict(zip(SUMS, (rows.sum(axis=0) * math.prod(space.domain.grid.spacing)).tolist(), strict=True))
        return sums | {"max_density": float(rows[:, -1].max())}
