"""What RK4 and split-step share: a step is a fixed list of launches, so the loop decides nothing."""

from abc import ABC, abstractmethod

from ..backends.kernels import Launch
from ..parallel import watchdog
from ..physics.hamiltonian import Hamiltonian
from .intervals import ConstantStepInterval


class Stepper(ABC):
    """Collective throughout."""

    tuning = ""  # how its work is laid out, if there was a choice

    def __init__(self, hamiltonian: Hamiltonian, dt: float) -> None:
        self.hamiltonian = hamiltonian
        self.dt = dt
        with watchdog.paused(), hamiltonian.space.backend.world.fail_together():
            self._steps = [self._launches(turn) for turn in range(1 + hamiltonian.potential.is_time_dependent)]

    @abstractmethod
    def _launches(self, turn: int) -> list[Launch]:
        """Of one step, with the tables of Potential.through_step(turn)."""

    def advance(self, leg: ConstantStepInterval, step: int, count: int) -> None:
        """Takes `count` steps from step number `step`."""
        potential, backend = self.hamiltonian.potential, self.hamiltonian.space.backend
        backend.synchronize()
        for n in range(step, step + count):
            if potential.is_time_dependent:
                potential.set_times(*map(leg.time_for_potential, (n, n + 0.5, n + 1)))
            for launch in self._steps[potential.turn]:
                launch()
            potential.turn ^= potential.is_time_dependent
        backend.synchronize()
