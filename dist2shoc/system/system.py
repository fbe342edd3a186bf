"""A state with its equation and its clock, on this rank's back end. It knows nothing of outputs or of when to stop."""

import logging
import math
from time import perf_counter
from typing import Any

import numpy as np

from ..backends.base import Backend, Domain
from ..backends.choice import Machine
from ..errors import InputError
from ..io.inputs import is_state_file, open_source
from ..io.state_file import DamagedFile, StateFile
from ..model.case import Case, Equation
from ..model.sources import Source
from ..model.stability import Extremes, step_bound
from ..model.survey import sample_times
from ..model.tabulation import GIVEN, Table
from ..parallel.slab import cut
from ..parallel.world import World
from ..stepping.hamiltonian import Hamiltonian
from ..stepping.potential import potential_bytes
from ..stepping.rk4 import RK4
from ..stepping.workspace import Workspace, workspace_bytes

log = logging.getLogger("dist2shoc")


def memory_needed(kind: type[Backend], domain: Domain, potential: Source, threads: int, relaxes: bool) -> int:
    """The arrays of one rank at their peak, in bytes."""
    evolving = workspace_bytes(kind, domain, threads) + potential_bytes(kind, domain, potential)
    if not relaxes:
        return evolving
    stored_potential = kind.field_bytes(domain, Table(GIVEN[0], tuple(range(domain.grid.dim)), varies=False))
    return max(evolving, workspace_bytes(kind, domain, threads, relaxes) + stored_potential)


class System:
    """Every method is collective."""

    def __init__(self, case: Case, machine: Machine, world: World) -> None:
        self.grid, self.equation, self._initial = case.grid, case.equation, case.initial
        self.world = world
        self.domain = Domain(case.grid, cut(case.grid, world.size, world.rank), case.solver)
        _refuse_overflow(self.domain, case.equation)
        self.backend = backend = machine.backend_for(world, self.domain)
        # Before any source is touched: even one plane of a mistyped grid may not fit.
        backend.require_memory(workspace_bytes(type(backend), self.domain, backend.threads))
        self.potential = self.source(case.equation.potential, "equation.potential")
        self.needs_relaxing = case.ground_state is not None
        self.bytes = memory_needed(type(backend), self.domain, self.potential, backend.threads, self.needs_relaxing)
        backend.require_memory(self.bytes)
        self.space = Workspace(backend)
        self.step = 0
        self.dt = 0.0  # until a run chooses it
        self.has_state = False
        self.edits = 0  # counts changes to psi from outside the time loop
        self.stepping_seconds = 0.0
        self._hamiltonian: Hamiltonian | None = None
        self._stepper: RK4 | None = None

    @property
    def time(self) -> float:
        return self.step * self.dt

    @property
    def hamiltonian(self) -> Hamiltonian:
        self._hamiltonian = self._hamiltonian or Hamiltonian(self.space, self.equation, self.potential)
        return self._hamiltonian

    def other_hamiltonian(self, equation: Equation, potential: Source) -> Hamiltonian:
        """For a while. The system's own is let go meanwhile, so that only one V takes memory."""
        self._hamiltonian = self._stepper = None
        return Hamiltonian(self.space, equation, potential)

    @property
    def stepper(self) -> RK4:
        if self._stepper is None or self._stepper.dt != self.dt:
            self._stepper = RK4(self.hamiltonian, self.dt)
        return self._stepper

    def source(self, value: Any, key: str) -> Source:
        with self.world.together():
            source = open_source(value, self.grid, key, self.domain.slab.planes)
        source.is_complex = bool(self.world.largest(source.is_complex)[0])
        return source

    def load(self, value: Any, key: str) -> None:
        source = self.source(value, key)
        with self.world.together():
            self.space.load(self.space.psi, source, self.time)
        if self.world.on_root(lambda: is_state_file(value)):
            self._warn_if_altered(value)
        self.has_state = True
        self.edits += 1

    def _warn_if_altered(self, value: Any) -> None:
        try:
            with self.world.together():
                file = StateFile(value.file)
            with file:
                file.load(self.world, self.domain.slab, "psi", lambda planes, values: None)
        except DamagedFile as error:
            if self.world.is_root:
                log.warning(f"{error}. That is expected if you edited it; it is used as it is.")

    def ensure_state(self) -> None:
        if not self.has_state:
            self.load(self._initial.psi, "initial.psi")

    def own_psi(self) -> np.ndarray:
        """Not collective. A copy of this rank's slab, on the host."""
        return self.backend.read(self.space.psi, self.domain.slab.local)

    def extremes(self, end: float, linear: bool = False) -> Extremes:
        """Of the present state, or of none if `linear`, with V from now until `end`."""
        return self.hamiltonian.extremes(sample_times(self.grid, self.potential, self.time, end), linear)

    def bound(self, extremes: Extremes) -> float:
        return step_bound(self.grid, self.equation, self.domain.scheme, extremes)

    def measure(self) -> dict[str, float]:
        return self.hamiltonian.measure(self.time)

    def advance(self, steps: int) -> None:
        stepper, began = self.stepper, perf_counter()
        stepper.advance(self.step, steps)
        self.stepping_seconds += perf_counter() - began
        self.step += steps


def _refuse_overflow(domain: Domain, equation: Equation) -> None:
    limit = math.sqrt(float(np.finfo(domain.real).max))
    if not all(1 / limit < equation.a / h**2 < limit for h in domain.grid.spacing):
        raise InputError(
            f"a / h^2 is out of range for {domain.solver.precision} precision; rescale the units",
            "equation.a",
        )
