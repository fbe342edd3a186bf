"""Classical RK4, with each stage's update fused into its stencil kernel."""

import functools

from ..backends.base import Launch, Operands, Stage
from ..model.timeline import Leg
from ..parallel import watchdog
from .compact import compact_stages, in_order
from .hamiltonian import Hamiltonian


class RK4:
    def __init__(self, hamiltonian: Hamiltonian, dt: float) -> None:
        """Collective."""
        self.hamiltonian = hamiltonian
        self.dt = dt
        with watchdog.patient(), hamiltonian.space.backend.world.together():
            if hamiltonian.tuning is None:
                hamiltonian.tuning = hamiltonian.kernels.tune(self._stages(0))
            self.tuning = hamiltonian.tuning
            # A step is a fixed list of launches, so the loop allocates and decides nothing.
            self._steps = [self._launches(turn) for turn in range(1 + hamiltonian.potential.varies)]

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
        ahead, left = kernels.head_start(stages)
        launches: list[Launch] = []
        for stage, boxes in zip(stages, left, strict=True):
            kernel, meanwhile = functools.partial(kernels.stage, stage), ahead if stage is stages[0] else []
            launches += in_order(space, compact_stages(space, kernels, stage.operands, kernel, boxes, meanwhile))
        return launches

    def advance(self, leg: Leg, step: int, count: int) -> None:
        """Collective. Takes `count` steps from step number `step`."""
        potential, backend = self.hamiltonian.potential, self.hamiltonian.space.backend
        backend.synchronize()
        for n in range(step, step + count):
            if potential.varies:
                potential.set_times(*map(leg.time_for_potential, (n, n + 0.5, n + 1)))
            for launch in self._steps[potential.turn]:
                launch()
            potential.turn ^= potential.varies
        backend.synchronize()
