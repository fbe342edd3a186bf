"""The launches of one time step, bound once to a field and a dt, and then repeated."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..backends.kernels import Launch
from ..backends.layout import Field
from ..parallel import watchdog
from ..physics.clock import ConstantStepInterval
from ..physics.noise import NoiseTerm
from ..physics.potential import Tables
from .step_builder import StepBuilder


class OpenStep(NamedTuple):
    """The launches of a step that leaves its last part undone, to merge it with the next step's first."""

    first: list[Launch]  # a step without that part
    following: list[Launch]  # the same after that part of the step before, with the bits of `closing` and then `first`
    closing: list[Launch]  # that part alone


StepLaunches = list[Launch] | OpenStep


class Method(Protocol):
    """The part of a TimeStepper that describes its step."""

    stage_times: tuple[float, ...]

    def launches(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> StepLaunches: ...


class PreparedStep:
    """Advances one field in place, by steps of one length, with any `noise`. All ranks must construct it."""

    def __init__(
        self, stepper: Method, builder: StepBuilder, psi: Field, dt: float, noise: NoiseTerm | None = None
    ) -> None:
        self.hamiltonian = hamiltonian = builder.hamiltonian
        self.dt = dt
        self.is_open = False  # whether the last step's last part is still undone
        self._builder = builder
        self._psi = psi
        self._noise = noise
        self._reached = ConstantStepInterval(), 0  # the interval of the last step, and the number of the next
        self._stage_times = stepper.stage_times
        potential = hamiltonian.potential
        parities = (0, 1) if potential.is_time_dependent else (0,)
        with watchdog.extended_limit(), hamiltonian.workspace.backend.world.fail_together():
            levels = [potential.levels(parity)[: len(stepper.stage_times)] for parity in parities]
            steps = [stepper.launches(builder, psi, dt, tables) for tables in levels]
        self._steps = [step if isinstance(step, OpenStep) else OpenStep(step, step, []) for step in steps]
        if noise:  # it comes between two steps, so they cannot merge; but its own halves do
            self._steps = [OpenStep(whole := [*step.first, *step.closing], whole, []) for step in self._steps]

    def repeat(self, interval: ConstantStepInterval, first_step: int, count: int) -> None:
        """Take `count` steps, from the step number `first_step`. All ranks must call it."""
        potential, backend = self.hamiltonian.potential, self.hamiltonian.workspace.backend
        backend.synchronize()
        for step in range(first_step, first_step + count):
            if potential.is_time_dependent:
                self._builder.begin_step(interval, step, self._stage_times)
            if self._noise:
                self._noise.add_halves(self._psi, interval, step, closes=self.is_open, opens=True)
            launches = self._steps[potential.parity]
            for launch in launches.following if self.is_open else launches.first:
                launch()
            self.is_open = True
            if potential.is_time_dependent:
                potential.parity ^= 1
        self._reached = interval, first_step + count
        backend.synchronize()

    def close(self) -> None:
        """Finish the last step, if its last part is still undone. All ranks must call it."""
        if self.is_open:
            for launch in self._steps[0].closing:
                launch()
            if self._noise:
                self._noise.add_halves(self._psi, *self._reached, closes=True, opens=False)
            self.hamiltonian.workspace.backend.synchronize()
            self.is_open = False
