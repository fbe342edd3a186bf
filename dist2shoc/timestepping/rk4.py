"""The classical fourth-order Runge-Kutta method, with each stage's update fused into its stencil kernel."""

import math
from collections.abc import Sequence

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Launch, Stage
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.frequencies import power_law_frequency
from ..physics.potential import Tables
from .error_estimate import ErrorModel
from .pieces import piece_bytes
from .present_state import PresentState
from .rk4_error import RK4ErrorModel, error_at_most
from .runge_kutta import RungeKutta
from .step_builder import StepBuilder
from .time_derivatives import time_differences

EULER_STEPS_A_RADIAN = 10  # of the state's mean frequency: enough for their differences to be derivatives


class RK4(RungeKutta):
    """With stage values Y2, Y3 and Y4, a step ends in (Y2 + 2 Y3 + Y4 - psi) / 3 + dt / 6 F(Y4)."""

    name = "rk4"
    order = 4
    imaginary_limit = math.sqrt(8)
    radius_range = (2.5, 3.0)
    fused_stages = 4
    damps_grid_noise = True

    def launches(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> list[Launch]:
        y2, y3, y4 = builder.workspace.work
        start, middle, end = tables
        stages = [
            Stage(builder.operands(psi, start), start=psi, out=y2, weight=dt / 2),
            Stage(builder.operands(y2, middle), start=psi, out=y3, weight=dt / 2),
            Stage(builder.operands(y3, middle), start=psi, out=y4, weight=dt),
            Stage(builder.operands(y4, end), start=psi, out=psi, weight=dt / 6, y2=y2, y3=y3),
        ]
        if not self.tuning:
            self.tuning = builder.kernels.tune(stages)
        if builder.hamiltonian.mean_fields:
            return [launch for stage in stages for launch in builder.stage(stage)]
        return builder.fused(stages)

    def estimate_error(self, present: PresentState, longest_dt: float, negligible: float) -> ErrorModel:
        """Return the error that follows from psi's time derivatives. Unlike step doubling, it needs no copy."""
        model, sample = present.model, present.sample
        halvings = max(1, math.ceil(math.log2(EULER_STEPS_A_RADIAN * longest_dt * present.mean_frequency or 1)))
        interval, differences = time_differences(
            model, self.builder(model), sample, present.just_after, longest_dt / 2**halvings, present.time_left
        )
        nonlinear = power_law_frequency(self.equation, sample.density) + sample.nonlinear_frequency()
        return RK4ErrorModel(interval, differences, math.sqrt(sample.shares @ nonlinear**2))

    def estimate_cost(self, run_steps: float) -> float:
        return 2  # five Euler steps, which are not fused

    def error_bound(self, dt: float, duration: float, bounds: StabilityBounds, nonlinear_frequency: float) -> float:
        # What the kinetic term adds to the error of a stable step is less than the grid's own error.
        potential = max(bounds.potential_depth, bounds.potential_height, 0) + max(bounds.loss, bounds.gain)
        return error_at_most(potential + nonlinear_frequency, nonlinear_frequency, dt, duration)

    def estimate_bytes(self, backend_type: type[Backend], domain: Domain, threads: int) -> int:
        return 2 * piece_bytes(backend_type, domain, threads)
