"""A case set up on this rank: its model, its time stepper, and all else that lasts from one run to the next."""

import dataclasses
import functools
from typing import Any

from ..backends.choice import Machine
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case, GroundState, Output, Time
from ..case.field_output import FieldOutput
from ..diagnostics.checks.monitor import Monitor
from ..diagnostics.observables import Observer
from ..diagnostics.user_observables import integral_of
from ..io.archive import Archive
from ..io.case_fields import CaseFields
from ..io.field_files import OutputField, output_field
from ..io.progress import Reporter
from ..parallel.resources import require_memory
from ..parallel.world import World
from ..physics.ground_state import GroundStateSearch, SearchState
from ..physics.memory import workspace_bytes
from ..physics.model import Model
from ..physics.workspace import Workspace
from ..timestepping.adaptive_step import AdaptiveStep
from ..timestepping.checked_step import CheckedStep
from ..timestepping.controller import ControllerState, StepController
from ..timestepping.fixed_step import FixedStep
from ..timestepping.stepper import TimeStepper
from ..timestepping.steppers import stepper_labelled, steppers_for
from ..warning_log import WarningLog
from .setup import array_bytes, domain_for, host_bytes_beside_gpu, programs_for, validated_stepper

MAX_KEPT_INTEGRALS = 64  # a script that writes a number into its formula makes a new one at each call


class Problem:
    """Builds the parts of a case and connects them. All ranks must call each method.

    With `warns=False` it shows no warnings about the result, for a study whose grid is coarse on purpose. A `reporter`
    shows the progress of slow set-up.
    """

    def __init__(
        self, case: Case, machine: Machine, world: World, warns: bool = True, reporter: Reporter | None = None
    ) -> None:
        warnings = WarningLog(is_shown=warns and world.is_root, ignored=case.checks.ignore)
        stepper = validated_stepper(case)
        domain = domain_for(case, stepper, machine.patch_for(world, case.grid, case.solver, bool(case.mean_fields)))
        self.fields = CaseFields(case.grid, stepper, case.time.start, world, domain.patch.box, warnings)
        backend = machine.backend_for(world, domain, lambda: programs_for(case, self.fields, domain))
        # Before any field is opened: even one plane of a mistyped grid may not fit.
        backend.require_memory(workspace_bytes(type(backend), domain, backend.threads))
        potential = self.fields.open_potential(case.equation.potential, "equation.potential")
        case = dataclasses.replace(case, mean_fields=self.fields.open_mean_fields(case.mean_fields, domain))
        self.array_bytes = array_bytes(case, stepper, type(backend), domain, potential, backend.threads)
        self.total_bytes = backend.total_bytes(domain, self.array_bytes)
        backend.require_memory(self.total_bytes)
        if backend.on_device:
            require_memory(world, host_bytes_beside_gpu(case, type(backend), domain))
        workspace = Workspace(backend, reporter.show_set_up) if reporter else Workspace(backend)
        self.model = Model(case, workspace, potential, stepper.derivatives, warnings)
        self.steppers = steppers_for(case, potential)
        self.controller_state = ControllerState()
        self.saved_at: float | None = None  # the time in the state file that the initial state came from
        self._initial_psi = case.initial.psi
        self._set_up_warnings = list(warnings.given)
        # These are kept because making them takes longer than a short run does.
        self.integral_of = functools.lru_cache(MAX_KEPT_INTEGRALS)(
            functools.partial(integral_of, self.model, key="formula")
        )
        self._observer: tuple[Output, Observer] | None = None
        self._reduced_fields: dict[str, tuple[FieldOutput, OutputField]] = {}

    def begin(self, case: Case) -> None:
        """Go back to before the start, for another trajectory that has the same equation."""
        self.model.begin(case)
        self.model.warnings.given = list(self._set_up_warnings)
        self.controller_state.assign(ControllerState())
        self.fields.start, self.saved_at, self._initial_psi = case.time.start, None, case.initial.psi

    def observer(self, output: Output) -> Observer:
        """Return what makes the rows of observables that these settings ask for."""
        if not self._observer or self._observer[0] is not output:
            self._observer = output, Observer(self.model, output, self.fields.open)
        return self._observer[1]

    def reduced_field(self, name: str, settings: FieldOutput) -> OutputField:
        """Return the reduced field with this name and these settings."""
        if name not in self._reduced_fields or self._reduced_fields[name][0] is not settings:
            self._reduced_fields[name] = settings, output_field(self.model, name, settings)
        return self._reduced_fields[name][1]

    @property
    def stepper(self) -> TimeStepper:
        """The time stepper in use."""
        return stepper_labelled(self.steppers, self.controller_state.stepper)

    @property
    def stepping_seconds(self) -> float:
        """The time that this rank has spent in time steps."""
        return sum(stepper.seconds for stepper in self.steppers)

    def compile_for_stepping(self) -> None:
        """Compile the first stepper's kernels and the reductions at the same time, if a run has yet to."""
        model = self.model
        if not model.step and not model.has_hamiltonian:
            model.backend.compile_together(self.steppers[0].step_domain(model.domain), model.equation, model.potential)

    def start_at(self, start: float) -> None:
        """Set the time of step 0."""
        self.model.start_at(start)
        self.fields.start = start

    def load_psi(self, value: Any, key: str) -> None:
        """Replace psi by the field in a setting. `key` names it in any error."""
        self.model.equation.refuse_missing_components(value, key)
        self.model.set_psi(self.fields.open(value, key), key)
        self.saved_at = self.fields.verify_state_files(value)

    def loaded_model(self) -> Model:
        """Return the model, with the initial state in it if it had no psi yet."""
        if not self.model.has_psi:
            self.load_psi(self._initial_psi, "initial.psi")
            self.model.add_initial_noise()
        return self.model

    def advance(self, steps: int, may_stay_open: bool = False) -> None:
        """Take this many steps of the model's dt, with no checks and no output, as TimeStepper.advance() does."""
        self.stepper.advance(self.model, steps, may_stay_open)

    def max_stable_dt(self, end: float = 0.0) -> float:
        """Return the longest stable step for the present state, and for V until the time `end`."""
        return self.stepper.max_stable_dt(self.loaded_model().stability_bounds(end))

    def has_fixed_step(self, time: Time) -> bool:
        """Return whether the user gives the step. A run that has taken steps goes on as it began."""
        began_fixed = self.controller_state.is_fixed if self.model.step else None
        return bool(time.dt) if began_fixed is None else began_fixed

    def monitor(self, bounds: StabilityBounds, end: float) -> Monitor:
        """Return the checks for a run until `end`, with these stability bounds."""
        return Monitor(self.model, bounds, end, lambda: self.stepper.cost)

    def controller(self, case: Case, bounds: StabilityBounds, monitor: Monitor) -> StepController:
        """Return the step controller for a run of the case, with these stability bounds."""
        arguments = self.model, self.steppers, self.controller_state, case.time, bounds, monitor.checked_sums
        if self.has_fixed_step(case.time):
            return FixedStep(*arguments)
        if self.stepper.takes_long_steps:
            return CheckedStep(*arguments)
        return AdaptiveStep(*arguments, shared_periods=case.output.averaged_periods if case.ensemble else ())

    def search(self, settings: GroundState, resumed: SearchState | None = None) -> GroundStateSearch:
        """Return a ground-state search that begins at the present psi, or goes on from a checkpoint's state."""
        self._observer = None  # they would keep the equation's V in memory meanwhile
        self._reduced_fields.clear()
        potential = self.fields.open_search_potential(settings, self.model.potential)
        imprint = None if settings.imprint is None else self.fields.open(settings.imprint, "ground_state.imprint")
        return GroundStateSearch(self.model, settings, potential, imprint, resumed)

    def archive(self, case: Case) -> Archive:
        """Return what saves and restores this problem's state, as that of a run of `case`."""
        return Archive(self.model, self.controller_state, case, has_choice=len(self.steppers) > 1)
