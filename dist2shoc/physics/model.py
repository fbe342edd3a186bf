"""A state with its equation and its clock, on this rank's back end. It knows nothing of outputs or of when to stop."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import numpy as np

from ..backends.base import Backend, Program
from ..backends.choice import Machine
from ..backends.domain import Domain
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case, Equation, GroundState
from ..case.section import FileInput
from ..case.sources import RealSnapshot, Sources
from ..discretization import boxes
from ..errors import InputError
from ..formatting import size_text
from ..io.inputs.opening import is_state_file, open_sources
from ..io.state_file import DamagedFile, StateFile
from ..parallel.resources import available_memory
from ..parallel.world import World
from ..timestepping.intervals import ConstantStepInterval, Review
from ..timestepping.rk4 import RK4
from ..timestepping.split_step import SplitStep
from ..timestepping.stability import potential_advice, step_bound
from ..timestepping.stepper import Stepper
from . import ranges
from .hamiltonian import Hamiltonian, Sums
from .memory import fourier_bytes
from .potential import potential_bytes, sample_times
from .workspace import Workspace, workspace_bytes

log = logging.getLogger("dist2shoc")

Opener = Callable[[Any, str], Sources]  # of a setting's value and key


def memory_needed(kind: type[Backend], domain: Domain, case: Case, potential: Sources, threads: int) -> int:
    """The arrays of one rank at their peak, in bytes."""
    probes = case.time.dt is None and case.time.duration > 0
    evolving = workspace_bytes(kind, domain, threads, probes=probes)
    evolving += potential_bytes(kind, domain, potential, case.equation.terms)
    fourier = fourier_bytes(kind, domain, bool(case.output.spectrum_every))
    if case.ground_state is None:
        return evolving + fourier
    terms = case.ground_state.equation_from(case.equation).terms
    stored = potential.real_at(case.time.start)
    if case.ground_state.potential is not None:  # at most, each component has a V of its own
        stored = Sources(RealSnapshot(source, 0) for source in potential)
        for source in stored:
            source.is_zero = False
    return fourier + max(
        evolving, workspace_bytes(kind, domain, threads, relaxes=True) + potential_bytes(kind, domain, stored, terms)
    )


def search_potential(search: GroundState, equation: Equation, own: Sources, potential_source: Opener) -> Sources:
    """A component for which the search has no V keeps its own."""
    if search.potential is None:
        return own
    each = zip(
        equation.per_component(search.potential),
        potential_source(search.potential, "ground_state.potential"),
        own,
        strict=True,
    )
    return Sources(kept if value is None else given for value, given, kept in each)


def programs(case: Case, source: Opener, potential_source: Opener) -> list[Program]:
    """All that a run of the case compiles."""
    potential = potential_source(case.equation.potential, "equation.potential")
    exact = None if case.output.exact is None else source(case.output.exact, "output.exact")
    found = [Program(case.equation, potential, exact)]
    if search := case.ground_state:
        potential = search_potential(search, case.equation, potential, potential_source)
        found.append(Program(search.equation_from(case.equation), potential.real_at(case.time.start)))
    return found


class System:
    """Every method is collective."""

    def __init__(self, case: Case, machine: Machine, world: World) -> None:
        self.grid, self.equation, self._initial = case.grid, case.equation, case.initial
        self.world, self.warns = world, world.is_root
        self.domain = Domain.of(case, machine.patch_for(world, case.grid, case.solver))
        ranges.refuse_coefficients(self.domain, case.equation)
        self.start, self.step = case.time.start, 0
        sources = functools.partial(programs, case, self.source, self.potential_source)
        self.backend = backend = machine.backend_for(world, self.domain, sources)
        # Before any source is touched: even one plane of a mistyped grid may not fit.
        backend.require_memory(workspace_bytes(type(backend), self.domain, backend.threads))
        self.leg, self.review = ConstantStepInterval(origin=self.start), Review()  # until a run chooses the step
        self.potential = self.potential_source(case.equation.potential, "equation.potential")
        self.needs_relaxing = case.ground_state is not None
        self.bytes = memory_needed(type(backend), self.domain, case, self.potential, backend.threads)
        backend.require_memory(self.bytes + backend.working_bytes(self.domain))
        self.space = Workspace(backend)
        self.has_state = False
        self.saved_at: float | None = None  # the time in the state file that psi came from
        self.edits = 0  # counts changes to psi from outside the time loop
        self.stepping_seconds = 0.0
        self._hamiltonian: Hamiltonian | None = None
        self._stepper: Stepper | None = None

    @property
    def time(self) -> float:
        return self.leg.time_at(self.step)

    @property
    def dt(self) -> float:
        return self.leg.dt

    @property
    def is_time_dependent(self) -> bool:
        """Whether V or any other coefficient depends on the time."""
        return self.potential.is_time_dependent or bool(self.equation.terms and self.equation.terms.is_time_dependent)

    def warn(self, text: str) -> None:
        """Not collective. For what all ranks know."""
        if self.warns:
            log.warning(text)

    def start_at(self, start: float) -> None:
        if start == self.start:
            return
        if self.step:
            raise InputError(f"the run began at {self.start:g}, which cannot change", "time.start")
        self.start, self.leg = start, ConstantStepInterval(origin=start)
        self.has_state &= self.edits > 1  # else it is still the initial state, whose formula may hold t

    @property
    def hamiltonian(self) -> Hamiltonian:
        self._hamiltonian = self._hamiltonian or Hamiltonian(self.space, self.equation, self.potential)
        return self._hamiltonian

    def other_hamiltonian(self, equation: Equation, potential: Sources) -> Hamiltonian:
        """For a while. The system's own is let go meanwhile, so that only one V takes memory."""
        self._hamiltonian = self._stepper = None
        return Hamiltonian(self.space, equation, potential)

    @property
    def stepper(self) -> Stepper:
        if self._stepper is None or self._stepper.dt != self.dt:
            self._stepper = (SplitStep if self.domain.scheme.is_spectral else RK4)(self.hamiltonian, self.dt)
        return self._stepper

    def source(self, value: Any, key: str) -> Sources:
        with self.world.fail_together():
            sources = open_sources(value, self.equation, self.grid, key, self.domain.patch.box, self.start)
        for source in sources:
            source.is_complex = bool(self.world.maximum(source.is_complex)[0])
        for warning in dict.fromkeys(f"{source.key}: {source.warning}" for source in sources if source.warning):
            self.warn(warning)
        return sources

    def potential_source(self, value: Any, key: str) -> Sources:
        sources = self.source(value, key)
        for source in sources.distinct:
            with self.world.fail_together():
                source.take_as_potential(self.domain.patch.box)
            source.has_walls = bool(self.world.maximum(source.has_walls)[0])
        sources.refuse_walls(self.equation)
        if self.domain.scheme.is_spectral and sources.has_walls:
            raise InputError("has a hard wall, round which split-step's Fourier series would ring; use 2shoc", key)
        return sources

    def load(self, value: Any, key: str) -> None:
        self.equation.refuse_missing_components(value, key)
        sources = self.source(value, key)
        with self.world.fail_together():
            amplitude = self.space.load(self.space.psi, sources, self.time)
        ranges.refuse_amplitude(self.domain, self.world.maximum(amplitude)[0], key)
        self.saved_at = None
        files = {item.file: item for item in self.equation.per_component(value) if isinstance(item, FileInput)}
        for item in files.values():
            if self.world.on_root(functools.partial(is_state_file, item)):
                self._inspect_state_file(item)
        self.has_state = True
        self.note_edit()

    def note_edit(self) -> None:
        self.edits += 1
        self.review = dataclasses.replace(self.review, is_edited=True)
        if self.potential.has_walls and not self.needs_relaxing:
            self.hamiltonian.zero_inside_walls(self.time)

    def _inspect_state_file(self, value: Any) -> None:
        try:
            with self.world.fail_together():
                file = StateFile(value.file)
            with file:
                # Its grid may be another, with too few planes for every rank to have one.
                planes = boxes.even_pieces(range(file.grid.shape[0]), self.world.size)[self.world.rank]
                file.load(self.world, boxes.with_axis(file.grid.box, 0, planes), "psi")
                self.saved_at = None if self.step else file.header.time
        except DamagedFile as error:
            self.warn(f"{error}. That is expected if you edited it; it is used as it is.")

    def ensure_state(self) -> None:
        if not self.has_state:
            self.load(self._initial.psi, "initial.psi")

    def own_psi(self) -> np.ndarray:
        """Not collective. A copy of this rank's patch, on the host."""
        each = [self.backend.read(self.space.psi.component(n), self.domain.box) for n in range(self.domain.components)]
        return np.stack(each) if self.equation.components else each[0]

    def whole_psi(self) -> np.ndarray | None:
        """On rank 0; the others get None."""
        domain, whole = self.domain, None
        needed = domain.components * self.grid.points * domain.complex.itemsize
        with self.world.fail_together():
            if self.world.is_root and needed > (free := available_memory()):
                raise InputError(f"the whole field needs {size_text(needed)}, and rank 0 has {size_text(free)}")
            if self.world.is_root:
                whole = np.empty((domain.components, *self.grid.shape), domain.complex)
        pieces: Iterator[tuple[Any, np.ndarray]] = (
            (
                (number, *boxes.slices(domain.patch.to_global(box))),
                self.backend.read(self.space.psi.component(number), box),
            )
            for number in range(domain.components)
            for box in boxes.pieces(domain.box)
        )
        for where, values in self.world.collected(pieces):
            assert whole is not None
            whole[where] = values
        return whole if whole is None or self.equation.components else whole[0]

    def extremes(self, end: float, linear: bool = False, dt: float | None = None) -> StabilityBounds:
        """Of the present state, or of none if `linear`, with V from now until `end`, as any given dt sees it."""
        return self.hamiltonian.extremes(sample_times(self.grid, self.is_time_dependent, self.time, end, dt), linear)

    def bound(self, extremes: StabilityBounds) -> float:
        return step_bound(self.grid, self.equation, self.domain.scheme, extremes)

    def potential_advice(self, extremes: StabilityBounds) -> str:
        return potential_advice(self.grid, self.equation, self.domain.scheme, extremes)

    def measure(self) -> Sums:
        return self.hamiltonian.measure(self.time)

    def advance(self, steps: int) -> None:
        stepper, began = self.stepper, perf_counter()
        stepper.advance(self.leg, self.step, steps)
        self.stepping_seconds += perf_counter() - began
        self.step += steps
