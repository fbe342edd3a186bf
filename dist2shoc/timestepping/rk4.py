"""Classical RK4, with each stage's update fused into its stencil kernel."""

import functools

from ..backends.kernels import Launch, Operands, Stage
from ..physics.compact import compact_stages, in_order
from .stepper import Stepper


class RK4(Stepper):
    def _stages(self, turn: int) -> list[Stage]:
        space, dt = self.hamiltonian.space, self.dt
        psi, (y2, y3, y4) = space.psi, space.stages
        start, middle, end = self.hamiltonian.potential.through_step(turn)
        return [
            Stage(Operands(psi, space.d, start), psi, y2, dt / 2),
            Stage(Operands(y2, space.d, middle), psi, y3, dt / 2),
            Stage(Operands(y3, space.d, middle), psi, y4, dt),
            Stage(Operands(y4, space.d, end), psi, psi, dt / 6, y2, y3),
        ]

    def _launches(self, turn: int) -> list[Launch]:
        space, kernels, stages = self.hamiltonian.space, self.hamiltonian.kernels, self._stages(turn)
        if self.hamiltonian.tuning is None:
            self.hamiltonian.tuning = kernels.tune(stages)
        self.tuning = self.hamiltonian.tuning
        ahead, left = kernels.fuse_interior(stages)
        launches: list[Launch] = []
        for stage, boxes in zip(stages, left, strict=True):
            kernel, meanwhile = functools.partial(kernels.stage, stage), ahead if stage is stages[0] else []
            launches += self.hamiltonian.mean_field_of(stage.operands.psi)
            launches += in_order(space, compact_stages(space, kernels, stage.operands, kernel, boxes, meanwhile))
        return launches
