"""The model: psi on this rank, with its grid, its equation and its clock."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.reductions import OBSERVABLES, Reduction
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case
from ..case.equation import Equation
from ..case.mean_field import MeanField
from ..case.sources import FormulaSource, Sources
from ..discretization import boxes
from ..errors import InputError
from ..formatting import size_text
from ..formulas.formula import Node
from ..parallel.resources import available_memory
from ..warning_log import WarningLog
from . import ranges
from .clock import ConstantStepInterval
from .derivatives import Derivatives
from .hamiltonian import Hamiltonian
from .integrals import Sums
from .noise import NoiseTerm, noise_jobs
from .potential import sample_times
from .workspace import Workspace


class Model:
    """Holds the state and the clock, which only its own methods set. All ranks must call each method.

    It knows nothing of files, of outputs, or of how time steps are taken and chosen.
    """

    def __init__(
        self,
        case: Case,
        workspace: Workspace,
        potential: Sources,
        derivatives_type: type[Derivatives],
        warnings: WarningLog,
    ) -> None:
        self.grid = case.grid
        self.equation = case.equation
        self.mean_fields = case.mean_fields
        self.output_formulas = case.output_formulas
        self.potential = potential
        self.backend = backend = workspace.backend
        self.world = backend.world
        self.domain = backend.domain
        self.warnings = warnings
        self.warn = warnings.warn
        self.check_tolerance = case.checks.tolerance
        self.workspace = workspace

        self.has_random_start = case.has_random_start
        self.noise_formulas = case.noise_formulas
        self.noise_key = f"noise.{'temperature' if case.noise and case.noise.variance is None else 'variance'}"
        seeds = self.equation.per_component(case.noise.seed if case.noise else 0, missing=0)
        self.noise, self.initial_noise = (
            NoiseTerm(backend, job, seeds) if job else None for job in noise_jobs(case, potential.has_walls)
        )

        self.derivatives_type = derivatives_type
        self._hamiltonian: Hamiltonian | None = None
        self.edits = 0  # counts the changes to psi that were no time steps
        self.begin(case)

    def begin(self, case: Case) -> None:
        """Go back to before the start. The case may differ from the model's own in its trajectory and its psi."""
        self.trajectory = case.ensemble.first if case.ensemble else 0
        self.start = case.time.start
        self._select_noise()
        self.step = 0
        self.interval = ConstantStepInterval(start_time=self.start)  # its dt is 0 until a run chooses one
        self._time_within_step: float | None = None
        self.has_psi = False
        self.awaits_ground_state = case.ground_state is not None
        self.edited_step = -1  # the step number at the last of them that this process made
        self.noise_seeds: Sequence[int] = ()  # the components that were given as noise, for something to grow from
        self.has_current_seeds = False  # whether they have been looked for since the last edit
        self.psi_formulas: Sequence[FormulaSource | None] = ()  # by component: any formula that psi was last set from
        self.check_memory: dict[str, Any] = {}  # what each check has found so far, by its name; checkpoints keep it

    def _select_noise(self) -> None:
        for term in filter(None, (self.noise, self.initial_noise)):
            term.select(self.trajectory, self.start)

    # ---- The clock ----

    @property
    def time(self) -> float:
        """The simulated time of the present state."""
        return self.interval.time_at(self.step) if self._time_within_step is None else self._time_within_step

    @property
    def step_fraction(self) -> float:
        """How far through the coming step the present state is. It is 0 except during an output within a step."""
        if self._time_within_step is None:
            return 0.0
        return (self._time_within_step - self.interval.time_at(self.step)) / self.dt

    @property
    def dt(self) -> float:
        """The present time step."""
        return self.interval.dt

    def start_at(self, start: float) -> None:
        """Set the time of step 0, which cannot change once a step has been taken."""
        if start == self.start:
            return
        if self.step:
            raise InputError(f"the run began at {self.start:g}, which cannot change", "time.start")
        self.start = start
        self._select_noise()
        self.interval = ConstantStepInterval(start_time=start)
        if self.edits <= 1:  # psi is still the initial state, whose formula may hold t
            self.has_psi = False

    def set_interval(self, interval: ConstantStepInterval) -> None:
        """Set the length of the coming time steps."""
        self.interval = interval

    def count_steps(self, count: int) -> None:
        """Advance the clock by steps that a time stepper has just taken."""
        self.step += count

    def set_time_within_step(self, time: float | None) -> None:
        """Record that psi is that of a time within the coming step; or, with None, that it is back at its start."""
        self._time_within_step = time

    # ---- The state ----

    def set_psi(self, sources: Sources, key: str) -> None:
        """Replace psi by the sources' values at the present time. `key` names the setting in any error."""
        amplitude = self.workspace.load(self.workspace.psi, sources, self.time)
        ranges.refuse_amplitude(self.domain, self.world.maximum(amplitude)[0], key)
        self.has_psi = True
        self._finish_edit()
        self.psi_formulas = [source if isinstance(source, FormulaSource) else None for source in sources]

    def add_initial_noise(self) -> None:
        """Add any initial noise to a psi that has just been set, unless a ground state is still to come."""
        if self.initial_noise and not self.awaits_ground_state:
            self.initial_noise.add_once(self.workspace.psi, self.time)
            if self.initial_noise.has_been_negative():
                raise InputError("is negative, or not a number, at some point", "noise.initial")

    def refresh_potential(self) -> None:
        """Read the steady parts of V again, after a script has changed the arrays that they come from."""
        self.hamiltonian.potential.refresh()
        self.psi_formulas = ()
        self._finish_edit()

    def has_stale_potential(self) -> bool:
        """Return whether an array that V was read from has changed since."""
        return bool(self._hamiltonian and self._hamiltonian.potential.is_stale())

    def set_noise_seeds(self, components: Sequence[int]) -> None:
        """Record which components of the present psi are noise."""
        self.noise_seeds = components
        self.has_current_seeds = True

    def discard_psi(self) -> None:
        """Mark psi as not set, before a checkpoint that may prove damaged is read over it."""
        self.has_psi = False

    def restore(
        self, step: int, interval: ConstantStepInterval, noise_seeds: Sequence[int], is_edited: bool, is_searching: bool
    ) -> None:
        """Take up a checkpoint's clock, once its psi has been read into the workspace.

        `is_edited` says that its psi had just been set, and `is_searching` that its ground state was unfinished.
        """
        self.step = step
        self.interval = interval
        self.has_psi = True
        self.awaits_ground_state = is_searching
        self.psi_formulas = ()
        self.edits += 1
        self.noise_seeds = noise_seeds
        self.has_current_seeds = not is_edited

    def begin_search(self, equation: Equation, potential: Sources) -> Hamiltonian:
        """Hand psi to a ground-state search, and return the Hamiltonian that it should minimise."""
        self._hamiltonian = None  # so that only one V takes memory
        self.edits += 1
        return self._make_hamiltonian(equation, potential, [each.for_search(self.start) for each in self.mean_fields])

    def end_search(self) -> None:
        """Take psi back from a ground-state search, which must have let go of its Hamiltonian."""
        self.awaits_ground_state = False
        self.psi_formulas = ()
        self._finish_edit()
        self.add_initial_noise()

    def _finish_edit(self) -> None:
        """Record that psi was changed from outside the time stepping, and zero it inside hard walls."""
        if self._time_within_step is not None:  # the step then ends here, as it would on a jump in V
            now, self._time_within_step = self._time_within_step, None
            self.step += 1
            self.interval = ConstantStepInterval(self.dt, now, self.step, latest=now, ends_on_event=True)
        self.edits += 1
        self.edited_step = self.step
        self.has_current_seeds = False
        if self.potential.has_walls and not self.awaits_ground_state:
            self.hamiltonian.zero_inside_walls(self.time)

    def local_psi(self) -> np.ndarray:
        """Return a host copy of this rank's patch, with a first axis for any components. One rank may call it."""
        psi = self.workspace.psi
        components = [self.backend.read(psi.component(n), self.domain.box) for n in range(self.domain.components)]
        return np.stack(components) if self.equation.components else components[0]

    def gather_psi(self) -> np.ndarray | None:
        """Return the whole of psi on rank 0, which must have room for it, and None on the other ranks."""
        domain, psi = self.domain, self.workspace.psi
        whole = None
        with self.world.fail_together():
            if self.world.is_root:
                needed, free = domain.components * self.grid.points * domain.complex.itemsize, available_memory()
                if needed > free:
                    raise InputError(f"the whole field needs {size_text(needed)}, and rank 0 has {size_text(free)}")
                whole = np.empty((domain.components, *self.grid.shape), domain.complex)
        pieces = (
            (number, domain.patch.to_global(box), self.backend.read(psi.component(number), box))
            for number in range(domain.components)
            for box in boxes.pieces(domain.box)
        )
        for number, box, values in self.world.stream_to_root(pieces):
            assert whole is not None
            whole[number][boxes.slices(box)] = values
        return whole if whole is None or self.equation.components else whole[0]

    # ---- The equation ----

    @functools.cached_property
    def is_time_dependent(self) -> bool:
        """Whether V or any other coefficient depends on the time."""
        return depends_on_time(self.equation, self.potential, self.mean_fields)

    @property
    def varying_formulas(self) -> list[Node]:
        """The formulas through which the equation depends on the time."""
        terms = self.equation.terms
        factors = (mean_field.time_factor.tree for mean_field in self.mean_fields if mean_field.time_factor)
        return [
            *(terms.formulas if terms and terms.is_time_dependent else ()),
            *self.potential.varying_terms(),
            *factors,
        ]

    @property
    def hamiltonian(self) -> Hamiltonian:
        """The equation's Hamiltonian. Its kernels are compiled on first use."""
        if self._hamiltonian is None:
            self._hamiltonian = self._make_hamiltonian(self.equation, self.potential, self.mean_fields)
        return self._hamiltonian

    @property
    def has_hamiltonian(self) -> bool:
        """Whether the Hamiltonian, and so the reductions' kernels, have been made."""
        return self._hamiltonian is not None

    def _make_hamiltonian(
        self, equation: Equation, potential: Sources, mean_fields: Sequence[MeanField]
    ) -> Hamiltonian:
        return Hamiltonian(self.workspace, equation, potential, mean_fields, self.derivatives_type)

    def measure(self, reductions: Sequence[Reduction] = (OBSERVABLES,)) -> Sums:
        """Return the totals of these reductions for the present state."""
        return self.hamiltonian.measure(self.time, reductions)

    def stability_bounds(self, end: float, linear: bool = False, dt: float | None = None) -> StabilityBounds:
        """Return the stability bounds of the present state, with V from now until `end`.

        If `linear`, psi is taken as 0. If `dt` is given, V counts only at the times that such steps would see.
        """
        times = sample_times(self.grid, self.is_time_dependent, self.time, end, dt)
        return self.hamiltonian.stability_bounds(times, linear)


def depends_on_time(equation: Equation, potential: Sources, mean_fields: Sequence[MeanField]) -> bool:
    """Return whether the potential or any coefficient of the equation depends on the time."""
    has_varying_terms = bool(equation.terms and equation.terms.is_time_dependent)
    return potential.is_time_dependent or has_varying_terms or any(each.time_factor for each in mean_fields)
