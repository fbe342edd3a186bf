"""The leapfrog method: a symplectic splitting that takes one compact Laplacian a step, where RK4 takes four.

With psi = q + i p, three parts of the equation are each solved on their own:

    A(s): q -= s a Lap p        B(s): p += s a Lap q        C(s): the local terms

A step is A(dt/2) C(dt/2) B(dt) C(dt/2) A(dt/2). One step's last A and the next one's first read the same p, so they
share one Laplacian. They still round one after the other, so a step that is closed for an output changes no bit.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Kick, Launch, Stage
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case
from ..case.frequencies import power_law_frequency
from ..case.sources import Sources
from ..discretization.boxes import Box
from ..errors import InputError
from ..physics.eigenvalues import eigenvalue_range
from ..physics.potential import Tables
from .error_estimate import ErrorModel, PowerLawError, step_doubling
from .pieces import TrialStage, sampled_stages
from .prepared_step import OpenStep
from .present_state import PresentState
from .runge_kutta import potential_advice
from .step_builder import StepBuilder
from .step_counts import NEW_STEP_SHARE
from .stepper import TRIAL_STEPS, TimeStepper, Traffic
from .traffic import halo_traffic, mean_field_traffic, total_traffic

# The cost of a step against one of RK4, as measured on a CPU. Terms that mix components take iterations.
PLAIN_COST, MEAN_FIELD_COST, MIXING_COST = 0.4, 0.5, 1.0
# Most of the first steps' error is undone later, so step doubling takes this share of the run, within these limits.
TRIAL_SHARE, MAX_TRIAL_STEPS = 1 / 24, 32
MAX_COPIED_POINTS = 1 << 18  # on such a grid a copy of psi is small, and a trial on it is faster than one in pieces
_CURE = 'use solver.integrator = "rk4" or "auto"'


class Leapfrog(TimeStepper):
    """Takes a step in two stages, A C and B C, and leaves the last A to the next step."""

    name = "leapfrog"
    order = 2
    kernels = ("leapfrog",)
    fused_stages = 2
    stage_times = (0.5 - 12**-0.5, 0.5 + 12**-0.5)  # Gauss's, which integrate V(t) as well as Simpson's rule does

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.work_fields = 2 if case.mean_fields else 1
        terms = case.equation.terms
        self.cost = max(
            MIXING_COST if terms and not terms.conserves_each_norm else PLAIN_COST,
            MEAN_FIELD_COST * bool(case.mean_fields),
        )

    @classmethod
    def validate(cls, case: Case) -> None:
        equation = case.equation
        for kind in ("msd", "laplacian-zero"):
            if kind in case.grid.boundary:
                raise InputError(f"leapfrog cannot take {kind} walls; {_CURE}", "grid.boundary")
        terms = {
            "rotation": equation.rotation,
            "spin_orbit": equation.spin_orbit_matrices(case.grid.dim).any(),
            "damping": any(component.damping for component in equation.coefficients),
            "source": any(component.source for component in equation.coefficients),
        }
        for key, is_present in terms.items():
            if is_present:
                raise InputError(f"leapfrog cannot take this term; {_CURE}", f"equation.{key}")
        if case.has_noise_in_time:  # each wave's norm would be off by the order of (its frequency dt)^2
            raise InputError(f"leapfrog cannot take noise; {_CURE}", "noise")
        may_push_walls = equation.interaction and equation.terms and not equation.terms.conserves_norm
        if may_push_walls and "dirichlet" in case.grid.boundary:
            message = f"may drive psi on a dirichlet wall, where leapfrog needs it to rest; {_CURE}"
            raise InputError(message, "equation.interaction")

    def refusal(self, bounds: Callable[[], StabilityBounds], tolerance: float) -> InputError | None:
        # Leapfrog takes the Laplacian on a wall as 0, which is right only where psi vanishes.
        if "dirichlet" not in self.grid.boundary:
            return None
        extremes = bounds()
        if extremes.wall_density <= tolerance**2 * extremes.peak_density:
            return None
        share = math.sqrt(extremes.wall_density / extremes.peak_density)
        return InputError(
            "leapfrog needs psi to vanish on a dirichlet wall, to within time.tolerance of its peak, but there it is "
            f"{share:.1g} times the peak. Widen the box, or {_CURE}.",
            "grid.boundary",
        )

    def launches(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> OpenStep:
        return OpenStep(
            first=self._step(builder, psi, dt, tables, closing_weight=0),
            following=self._step(builder, psi, dt, tables, closing_weight=dt / 2),
            closing=_unfused(builder, psi, psi, tables[0], dt / 2, Kick(), local_dt=0),
        )

    def _step(
        self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables], closing_weight: float
    ) -> list[Launch]:
        """Return the launches of A C B C, which first make an A of the time `closing_weight` for the step before."""
        kicks = [(dt / 2, Kick(closing_weight=closing_weight)), (dt, Kick(is_imaginary=True))]
        between = builder.workspace.work[0]
        if builder.hamiltonian.mean_fields or psi is between:
            launches = []
            for (weight, kick), level in zip(kicks, tables, strict=True):
                launches += builder.stencil(Stage(builder.operands(psi, level), psi, between, weight, kick=kick))
                launches += builder.mean_fields_for(between, level, dt / 2)
                launches += builder.local_step(between, level, dt / 2, out=psi)
            return launches
        stages = [
            Stage(
                builder.operands(source, level), start=psi, out=out, weight=weight, kick=kick._replace(local_dt=dt / 2)
            )
            for (weight, kick), level, source, out in zip(kicks, tables, (psi, between), (between, psi), strict=True)
        ]
        if not self.tuning:
            self.tuning = builder.kernels.tune(stages)
        return builder.fused(stages)

    def max_stable_dt(self, bounds: StabilityBounds) -> float:
        low, high = eigenvalue_range(self.grid, self.equation, self.scheme, StabilityBounds(0, 0))
        potential = max(bounds.potential_depth, bounds.potential_height, 0) + max(bounds.loss, bounds.gain)
        nonlinear = power_law_frequency(self.equation, bounds.peak_density) + bounds.nonlinear_frequency
        fastest = max(-low, high) + potential + nonlinear
        return 2 / fastest if fastest > 0 else math.inf

    def stability_advice(self, bounds: StabilityBounds) -> str:
        return potential_advice(self, bounds)

    def trial_steps(self, run_steps: float) -> int:
        return round(min(max(TRIAL_SHARE * run_steps, TRIAL_STEPS), MAX_TRIAL_STEPS))

    def estimate_error(self, present: PresentState, longest_dt: float, negligible: float) -> ErrorModel:
        """Return the error from step doubling. One step overstates it, but needs no whole copy of psi, and may do."""
        dt, frequency = NEW_STEP_SHARE * longest_dt, present.mean_frequency
        trial = self._trial if self.grid.points <= MAX_COPIED_POINTS else self._trial_in_pieces
        one_step = step_doubling(present, dt, 1, self.order, functools.partial(trial, present))
        errors = _with_hidden_error(one_step, frequency)
        if present.model.world.broadcast(errors.error(longest_dt, present.time.duration) <= negligible):
            return errors
        return _with_hidden_error(cast(PowerLawError, super().estimate_error(present, dt, negligible)), frequency)

    def _trial_in_pieces(self, present: PresentState, dt: float, count: int) -> np.ndarray:
        """Return psi at this rank's entries of the sample after one or two steps of dt, with V frozen."""
        model = present.model
        builder, tables = self.builder(model), model.hamiltonian.potential.at(present.just_after)
        source, out = model.workspace.psi, model.workspace.work[0]
        kicks = [(dt / 2, Kick()), (dt, Kick(is_imaginary=True))]
        kicks += [(dt, Kick()), (dt, Kick(is_imaginary=True))] * (count - 1)
        stages: list[TrialStage] = []
        for weight, kick, local_dt in [*((*each, dt / 2) for each in kicks), (dt / 2, Kick(), 0)]:
            stages.append((functools.partial(_unfused, builder, source, out, tables, weight, kick, local_dt), out))
            source = out
        return sampled_stages(model, present.sample, stages)[-1]

    def traffic(self, backend_type: type[Backend], domain: Domain, potential: Sources) -> Traffic:
        updates = 2 if self.equation.conserves_density(potential.is_complex) else 4
        halos = [halo_traffic(backend_type, domain, self.equation)] * 2
        return total_traffic(halos + [mean_field_traffic(domain, self.mean_fields)] * updates)


def typical_error(angle: float) -> float:
    """Return the usual error of a step that turns psi by this angle."""
    return angle**3 / 12


def _with_hidden_error(errors: PowerLawError, frequency: float) -> PowerLawError:
    """Add the error that a trial's rounding may hide. In single precision it can add up to more than the tolerance."""
    hidden = min(errors.rounding_per_step, typical_error(frequency * errors.dt))
    return dataclasses.replace(errors, error_per_step=errors.error_per_step + hidden)


def _unfused(
    builder: StepBuilder,
    psi: Field,
    out: Field,
    tables: Tables,
    weight: float,
    kick: Kick,
    local_dt: float,
    where: Sequence[Box] | None = None,
) -> list[Launch]:
    """Return the launches of a kick and then, in a pass of their own, of the local terms.

    `out` may be `psi`, because a kick reads only the part that it does not change.
    """
    launches = builder.stencil(Stage(builder.operands(psi, tables), psi, out, weight, kick=kick), where)
    if local_dt:
        launches += builder.mean_fields_for(out, tables, local_dt)
        launches += builder.local_step(out, tables, local_dt, where=where)
    return launches
