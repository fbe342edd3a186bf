"""The interface of a time stepper. A step is a fixed list of kernel launches, so the time loop decides nothing."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case, Time
from ..case.sources import Sources
from ..errors import InputError
from ..physics.clock import ConstantStepInterval
from ..physics.derivatives import Derivatives, StencilDerivatives
from ..physics.model import Model
from ..physics.potential import Tables
from .error_estimate import ErrorModel, linear_phase_error, step_doubling
from .noise_bias import Frequencies
from .prepared_step import PreparedStep, StepLaunches
from .present_state import PresentState
from .step_builder import StepBuilder
from .step_counts import NEW_STEP_SHARE

TRIAL_STEPS = 4  # for step doubling: much of one step's error is undone by the next few


class Traffic(NamedTuple):
    """What one rank sends in a time step."""

    messages: int
    bytes: int


class TimeStepper(ABC):
    """A method that advances psi by one time step, and all that depends on which method it is.

    A subclass sets `name` and `order`, and writes launches(), max_stable_dt() and traffic(). It is made from the case
    alone, so that `check` can plan with it. All ranks must call each method that takes a model.
    """

    name: ClassVar[str]
    order: int  # of accuracy in time
    # The times within a step at which it needs V, as shares of dt. The limit that V(t) puts on an adaptive step assumes
    # that the method integrates V as well as Simpson's rule does.
    stage_times: tuple[float, ...] = (0, 0.5, 1)
    work_fields = 3  # at least 1; step doubling keeps its copy of psi in the first
    kernels: tuple[str, ...] = ("stage",)  # as Domain.step_kernels
    derivatives: type[Derivatives] = StencilDerivatives
    fused_stages = 0  # how many stages it gives to StepBuilder.fused(), if it does
    damps_grid_noise: ClassVar[bool] = False  # if so, a little noise is lost at any step, and is no error of the step
    # Whether its default step may be as long as the state's own time scales. Each step must then be checked before it
    # is taken, by check_next_steps(), and outputs are taken within steps.
    takes_long_steps = False
    checked_steps = 2  # about how many are then checked at a time
    suits_given_step = True  # whether a run may use it, if the user gives dt
    cost = 1.0  # of a step, against that of the other steppers that a case may choose from

    def __init__(self, case: Case) -> None:
        self.grid = case.grid
        self.equation = case.equation
        self.mean_fields = case.mean_fields
        self.scheme = case.solver.laplacian
        self.tuning = ""  # for the log: how the back end laid out the work, if it had a choice
        self.seconds = 0.0  # spent in steps so far
        self._builder: StepBuilder | None = None
        self._prepared: PreparedStep | None = None
        self._edits_seen = -1  # the model's count of edits, at the last step

    @property
    def label(self) -> str:
        """What tells it from the other steppers that a case may choose from, in logs and in checkpoints."""
        return self.name

    # ---- Which cases it takes ----

    @classmethod
    def variants(cls, case: Case, potential: Sources) -> list[Self]:
        """Return the forms of the method among which a run may choose."""
        return [cls(case)]

    @classmethod  # noqa: B027
    def validate(cls, case: Case) -> None:
        """Raise an InputError if the method cannot take this case."""

    @classmethod  # noqa: B027
    def validate_potential(cls, potential: Sources) -> None:
        """Raise an InputError if the method cannot take this potential."""

    def refusal(self, bounds: Callable[[], StabilityBounds], tolerance: float) -> InputError | None:
        """Return the reason why it cannot take a state, or None. `bounds` finds the state's extreme values."""
        return None

    # ---- Taking steps ----

    @abstractmethod
    def launches(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> StepLaunches:
        """Return the launches that advance `psi` in place by dt. `tables` holds V at each of the stage times."""

    def step_domain(self, domain: Domain) -> Domain:
        """Return a rank's part of the problem, with this method's kind of time step."""
        return domain.with_step(self.kernels, self.fused_stages)

    def builder(self, model: Model) -> StepBuilder:
        """Return the pieces of a step for this model. Their kernels are compiled on first use."""
        if self._builder is None or self._builder.hamiltonian is not model.hamiltonian:
            self._builder = StepBuilder(model.hamiltonian, self.step_domain(model.domain))
        return self._builder

    def prepare(self, model: Model) -> PreparedStep:
        """Return the model's present step, whose launches are bound anew only when dt changes."""
        step = self._prepared
        if step is None or step.dt != model.dt or step.hamiltonian is not model.hamiltonian:
            step = self._prepared = PreparedStep(self, self.builder(model), model.workspace.psi, model.dt, model.noise)
        return step

    def advance(self, model: Model, count: int, may_stay_open: bool = False) -> None:
        """Take `count` steps of the model's dt, and move its clock on.

        If the last step `may_stay_open`, close_step() must be called before anything else uses psi or changes dt.
        """
        step = self.prepare(model)
        if self._edits_seen != model.edits:
            step.is_open = False
            self._edits_seen = model.edits
        began = perf_counter()
        step.repeat(model.interval, model.step, count)
        self.seconds += perf_counter() - began
        model.count_steps(count)
        if not may_stay_open:
            self.close_step()

    def close_step(self) -> None:
        """Finish the last step, if it was left open. When this is done changes no bit. All ranks must call it."""
        if self._prepared:
            began = perf_counter()
            self._prepared.close()
            self.seconds += perf_counter() - began

    # ---- Stability ----

    @abstractmethod
    def max_stable_dt(self, bounds: StabilityBounds) -> float:
        """Return the longest stable step for a state and a potential with these stability bounds."""

    def step_limit(self, present: PresentState) -> float:
        """Return the longest step that is stable in the present state. It may know more than max_stable_dt()."""
        return self.max_stable_dt(present.bounds)

    def max_update_interval(self, dt: float, bounds: StabilityBounds) -> float:
        """Return the time for which step_limit() keeps steps of dt stable, if the bounds do not change."""
        return math.inf

    def stability_advice(self, bounds: StabilityBounds) -> str:
        """Return a sentence for the user if the potential is what makes the stable step short, or else ""."""
        return ""

    def refuse_unstable(self, dt: float, time: Time, bounds: StabilityBounds) -> None:
        """Raise an InputError if a step that the user gave is unstable, unless time.allow_unstable is set."""
        limit = self.max_stable_dt(bounds)
        if dt > limit and not time.allow_unstable:
            raise InputError(
                f"{dt:.6g} is above the stability bound {limit:.6g}. Leave dt out for at most {NEW_STEP_SHARE:.0%} of "
                f"the bound, or set time.allow_unstable = true. {self.stability_advice(bounds)}".strip(),
                "time.dt",
            )

    def instability_warning(self, dt: float, time: Time, bounds: StabilityBounds) -> str:
        """Return a warning if a step that refuse_unstable() let pass may still be unstable, or else ""."""
        return ""

    # ---- Accuracy ----

    @property
    def order_for_potential(self) -> int:
        """The order with which the step is taken to follow V(t), and any shift of the state's frequencies by it."""
        return self.order

    def estimate_error(self, present: PresentState, longest_dt: float, negligible: float) -> ErrorModel:
        """Return the error that steps of up to about `longest_dt` would make in the present state.

        A whole run's error may be overstated for as long as it stays below `negligible`. By default it is found by step
        doubling, on a copy of psi.
        """
        steps = self.trial_steps(present.horizon / longest_dt)
        return step_doubling(present, longest_dt, steps, self.order, functools.partial(self._trial, present))

    def wave_error(self, frequencies: Frequencies, dt: float, duration: float) -> float:
        """Return the relative error that steps of dt give the fastest wave of a noisy state, while it lasts."""
        per_step = float(linear_phase_error(np.array(frequencies.highest * dt), self.order))
        return per_step * frequencies.lifetime(frequencies.highest, duration) / dt

    def trial_steps(self, run_steps: float) -> int:
        """Return the number of steps that step doubling compares, in a run of this many."""
        return TRIAL_STEPS

    def _trial(self, present: PresentState, dt: float, count: int) -> np.ndarray:
        """Return psi at this rank's entries of the sample after `count` steps of dt, with V frozen."""
        model, sample, time = present.model, present.sample, present.just_after
        copy = model.workspace.work[0]
        model.backend.copy(copy, model.workspace.psi)
        step = PreparedStep(self, self.builder(model), copy, dt)
        step.repeat(ConstantStepInterval(dt, earliest=time, latest=time), 0, count)
        step.close()
        is_local = sample.is_local(sample.indices)
        values = sample.read(copy, sample.indices[is_local], sample.components[is_local])
        if model.backend.has_sparse_stages(model.domain, model.backend.threads):
            model.backend.clear(copy)  # which gives its memory back
        return values

    def check_next_steps(self, model: Model, max_steps: int) -> tuple[int, ErrorModel]:
        """Measure the error of the coming steps, if it `takes_long_steps`. Return how many those are, and the error."""
        raise NotImplementedError

    def error_bound(self, dt: float, duration: float, bounds: StabilityBounds, nonlinear_frequency: float) -> float:
        """Return a cheap upper limit on a run's relative error, which spares estimate_error(); infinity if none."""
        return math.inf

    def rounding_warning(self, model: Model, time: Time, nonlinear_frequency: float) -> str:
        """Return a warning if rounding errors may add up to more than the tolerance, or else ""."""
        return ""

    # ---- Cost ----

    @abstractmethod
    def traffic(self, backend_type: type[Backend], domain: Domain, potential: Sources) -> Traffic:
        """Return the messages and bytes that a rank sends in one step."""

    def estimate_cost(self, run_steps: float) -> float:
        """Return the cost of estimate_error(), in steps, in a run of this many."""
        return 3 * self.trial_steps(run_steps)

    def estimate_bytes(self, backend_type: type[Backend], domain: Domain, threads: int) -> int:
        """Return the memory that estimate_error() makes resident, beyond what a step does."""
        return backend_type.field_bytes(domain) if backend_type.has_sparse_stages(domain, threads) else 0
