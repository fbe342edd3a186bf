"""One case on this rank's back end: the state, its clock, and what can be asked of them."""

import functools
import logging
import math
from collections.abc import Callable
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
from ..parallel.slab import cut
from ..parallel.world import World
from ..stepping.hamiltonian import Hamiltonian, load, potential_bytes
from ..stepping.rk4 import RK4
from ..stepping.workspace import Workspace, field_bytes
from .survey import refuse_vanishing_at_msd, sample_times, survey

log = logging.getLogger("dist2shoc")


def memory_needed(kind: type[Backend], domain: Domain, case: Case, potential: Source, threads: int) -> int:
    """The arrays of one rank at their peak, in bytes."""
    relaxes, layout = case.ground_state is not None, kind.layout_for(domain)
    own_potential = relaxes * layout.field_planes * layout.plane * domain.real.itemsize
    steady = potential_bytes(kind, domain, potential)
    return field_bytes(kind, domain, relaxes) + max(steady, own_potential) + kind.work_bytes(domain, threads)


class Engine:
    """Every method is collective."""

    def __init__(self, case: Case, machine: Machine, world: World) -> None:
        self.case = case
        self.world = world
        self.domain = Domain(case.grid, cut(case.grid, world.size, world.rank), case.solver)
        _refuse_overflow(self.domain, case.equation)
        self.backend = backend = machine.backend_for(world, self.domain)
        # Before any source is touched: even one plane of a mistyped grid may not fit.
        backend.require_memory(field_bytes(type(backend), self.domain))
        self.potential = self.source(case.equation.potential, "equation.potential")
        self.bytes = memory_needed(type(backend), self.domain, case, self.potential, backend.threads)
        backend.require_memory(self.bytes)
        self.space = Workspace(backend)
        self.step = 0
        self.dt = 0.0  # until a run chooses it
        self.has_state = False
        self.needs_relaxing = case.ground_state is not None
        self.edits = 0  # counts changes to psi from outside the time loop
        self.stepping_seconds = 0.0
        self._stepper: RK4 | None = None

    @property
    def time(self) -> float:
        return self.step * self.dt

    @functools.cached_property
    def hamiltonian(self) -> Hamiltonian:
        return Hamiltonian(self.space, self.case.equation, self.potential)

    def source(self, value: Any, key: str) -> Source:
        with self.world.together():
            source = open_source(value, self.case.grid, key, self.domain.slab.planes)
        source.is_complex = bool(self.world.largest(source.is_complex)[0])
        return source

    def load(self, value: Any, key: str) -> None:
        source = self.source(value, key)
        with self.world.together():
            load(self.space, self.space.psi, source, self.time)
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
            self.load(self.case.initial.psi, "initial.psi")

    def edit(self, change: Callable[[range, np.ndarray], np.ndarray]) -> None:
        """Replaces psi by change(global planes, psi), a few planes at a time."""
        with self.world.together():
            for planes in self.space.chunks():
                values = self.backend.read(self.space.psi, planes)
                self.backend.write(self.space.psi, planes, change(self.domain.slab.to_global(planes), values))
        self.edits += 1

    def read(self, planes: range) -> np.ndarray:
        """Not collective. psi on global planes of this slab, or on the one plane beyond an end of it."""
        own = self.domain.slab.planes
        if planes.start not in own:
            return self.space.neighbour_plane(int(planes.start > own.start))
        return self.backend.read(self.space.psi, range(planes.start - own.start, planes.stop - own.start))

    def extremes(self, equation: Equation, potential: Source, end: float, linear: bool = False) -> Extremes:
        """Of the present state, with V from now until `end`."""
        grid, planes = self.case.grid, self.domain.slab.planes
        self.space.refresh_ghosts()
        with self.world.together():
            times = sample_times(grid, potential, self.time, end)
            own = survey(grid, equation, planes, None if linear else self.read, potential, times)
        return Extremes.over(self.world.gather_all(own))

    def bound(self, extremes: Extremes) -> float:
        return step_bound(self.case.grid, self.case.equation, self.domain.scheme, extremes)

    def check_msd(self) -> None:
        if "msd" in self.case.grid.boundary:
            own = max(float(abs(self.backend.read(self.space.psi, planes)).max()) for planes in self.space.chunks())
            (peak,) = self.world.largest(own)
            with self.world.together():
                refuse_vanishing_at_msd(
                    self.case.grid, self.domain.slab.planes, self.read, peak * peak, self.domain.real
                )

    def measure(self) -> dict[str, float]:
        return self.hamiltonian.measure(self.time)

    def advance(self, steps: int) -> None:
        if self._stepper is None or self._stepper.dt != self.dt:
            self._stepper = RK4(self.hamiltonian, self.dt)
        began = perf_counter()
        self._stepper.advance(self.step, steps)
        self.stepping_seconds += perf_counter() - began
        self.step += steps


def _refuse_overflow(domain: Domain, equation: Equation) -> None:
    limit = math.sqrt(float(np.finfo(domain.real).max))
    if not all(1 / limit < equation.a / h**2 < limit for h in domain.grid.spacing):
        raise InputError(
            f"a / h^2 is out of range for {domain.solver.precision} precision; rescale the units",
            "equation.a",
        )
