"""Classical RK4, with each stage's update fused into its stencil kernel."""

import functools

from ..backends.base import Launch, Operands, Update
from .compact import compact_stages, in_order
from .hamiltonian import Hamiltonian


class RK4:
    def __init__(self, hamiltonian: Hamiltonian, dt: float) -> None:
        self.hamiltonian = hamiltonian
        self.dt = dt
        # A step is a fixed list of launches, so the loop allocates and decides nothing.
        self._steps = [self._launches(turn) for turn in (0, 1)]

    def _launches(self, turn: int) -> list[Launch]:
        space, kernels, dt = self.hamiltonian.space, self.hamiltonian.kernels, self.dt
        psi, (y2, y3, y4) = space.state(turn), space.stages
        start, middle, end = potentials = self.hamiltonian.potentials(turn)
        stages = [
            (Operands(psi, space.d, start), Update(psi, y2, dt / 2)),
            (Operands(y2, space.d, middle), Update(psi, y3, dt / 2)),
            (Operands(y3, space.d, middle), Update(psi, y4, dt)),
            (Operands(y4, space.d, end), Update(psi, space.state(turn + 1), dt / 6, y2, y3)),
        ]
        planes = space.domain.slab.local
        launches: list[Launch] = []
        for number, (operands, update) in enumerate(stages, 1):
            ranges, core = [planes], []
            if space.uses_wavefront:
                # The core takes all four stages at once; what is left of each is a rim that widens.
                rim = number * space.domain.scheme.reach
                ranges = [planes[:rim], planes[-rim:]]
                if number == 1:
                    core = [kernels.wavefront(psi, potentials, [update for _, update in stages])]
            kernel = functools.partial(kernels.stage, operands, update)
            launches += in_order(space, compact_stages(space, kernels, operands, kernel, ranges, core))
        return launches

    def advance(self, step: int, count: int) -> None:
        """Collective. Takes `count` steps from step number `step`."""
        hamiltonian, space, dt = self.hamiltonian, self.hamiltonian.space, self.dt
        varies = hamiltonian.potential.varies
        space.backend.synchronize()
        for n in range(step, step + count):
            if varies:
                hamiltonian.set_times(n * dt, (n + 0.5) * dt, (n + 1) * dt)
            for launch in self._steps[space.turn]:
                launch()
            space.turn ^= 1
        space.backend.synchronize()
