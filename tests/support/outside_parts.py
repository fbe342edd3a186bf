"""One part of each kind, written outside the package. docs/development.md explains them."""

import contextlib
import math
from typing import ClassVar

import numpy as np

from dist2shoc.backends.kernels import Stage
from dist2shoc.case.case import MEAN_FIELDS
from dist2shoc.case.mean_field import MeanField
from dist2shoc.case.section import Number, setting
from dist2shoc.case.wave_numbers import wave_numbers
from dist2shoc.diagnostics.checks.check import Check
from dist2shoc.diagnostics.checks.monitor import CHECKS
from dist2shoc.diagnostics.diagnostic import Columns, Diagnostic
from dist2shoc.diagnostics.observables import DIAGNOSTICS
from dist2shoc.parallel.exact_sums import limbs_of, to_floats
from dist2shoc.timestepping.runge_kutta import RungeKutta
from dist2shoc.timestepping.steppers import INTEGRATORS


class Heun3(RungeKutta):
    """Heun's third-order method: psi' = (psi + 3 Y2) / 4 + 3 dt / 4 F(Y3)."""

    name = "heun3"
    order = 3
    stage_times = (0, 1 / 3, 2 / 3)
    imaginary_limit = math.sqrt(3)

    def launches(self, builder, psi, dt, tables):
        _, y2, y3 = builder.workspace.work

        def stage(field, level, start, out, weight):
            return builder.stage(Stage(builder.operands(field, tables[level]), start, out, weight))

        return [
            *stage(psi, 0, start=psi, out=y2, weight=dt / 3),
            *stage(y2, 1, start=psi, out=y3, weight=2 * dt / 3),
            *builder.combination(y2, 0.75, psi, 0.25, psi, 0),
            *stage(y3, 2, start=y2, out=psi, weight=3 * dt / 4),
        ]


class Screened(MeanField):
    """A screened attraction, U(k) = -depth / (1 + k^2), or -depth exp(-k^2)."""

    table: ClassVar[str] = "screened"

    depth: Number = setting("-U(0), which is positive.")
    profile: str = setting("`lorentzian` or `gaussian`.", "lorentzian")

    def kernel_values(self, grid, modes):
        k_squared = sum(k**2 for k in wave_numbers(grid, modes))
        return -self.depth * (np.exp(-k_squared) if self.profile == "gaussian" else 1 / (1 + k_squared))

    def bounds(self, grid):
        return self.depth, 0.0


class DensitySquared(Diagnostic):
    """The integral of |psi|^4, for one field that vanishes on any walls."""

    def compute(self, sums):
        model = self._model
        # Whole rows, added exactly, give the same bits on any ranks.
        rows = (abs(model.local_psi()) ** 4).sum(axis=-1).reshape(1, -1)
        (total,) = to_floats(model.world.sum_integers(limbs_of(np.asarray(rows, float))))
        return Columns({"density_squared": total * math.prod(model.grid.spacing)})


class SpreadingCheck(Check):
    """Warns when the peak density has fallen by a fifth."""

    def restart(self, sums):
        self._peak = sums["max_density"]

    def check(self, sums):
        return f"the cloud has spread by t = {self._model.time:g}" if sums["max_density"] < 0.8 * self._peak else ""


@contextlib.contextmanager
def registered():
    """Add each part to its list, as one line in the package would, and take it out again."""
    entries = [(INTEGRATORS, Heun3), (MEAN_FIELDS, Screened), (DIAGNOSTICS, DensitySquared), (CHECKS, SpreadingCheck)]
    for parts, part in entries:
        parts.append(part)
    try:
        yield
    finally:
        for parts, part in entries:
            parts.remove(part)
