"""The leapfrog method: a symplectic splitting that takes one compact Laplacian a step, where RK4 takes four.

With psi = q + i p, three parts of the equation are each solved on their own:

    A(s): q -= s a Lap p        B(s): p += s a Lap q        C(s): the local terms

A step is A(dt/2) C(dt/2) B(dt) C(dt/2) A(dt/2). One step's last A and the next one's first read the same p, so they
share one Laplacian. They still round one after the other, so a step that is closed for an output changes no bit.
"""

import math
from collections.abc import Sequence

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Kick, Launch, Stage
from ..backends.layout import Field
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case
from ..case.frequencies import power_law_frequency
from ..case.sources import Sources
from ..errors import InputError
from ..physics.eigenvalues import eigenvalue_range
from ..physics.model import Model
from ..physics.potential import Tables
from .runge_kutta import potential_advice
from .step_builder import StepBuilder
from .stepper import OpenStep, TimeStepper, Traffic
from .traffic import halo_traffic, mean_field_traffic, total_traffic

# Of the peak density. Leapfrog takes the Laplacian on a wall as 0, which is right only where psi vanishes.
MAX_WALL_DENSITY = 1e-6
_CURE = 'use solver.integrator = "rk4"'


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
        may_push_walls = equation.interaction and equation.terms and not equation.terms.conserves_norm
        if may_push_walls and "dirichlet" in case.grid.boundary:
            message = f"may drive psi on a dirichlet wall, where leapfrog needs it to rest; {_CURE}"
            raise InputError(message, "equation.interaction")

    def validate_state(self, bounds: StabilityBounds) -> None:
        if bounds.wall_density > MAX_WALL_DENSITY * bounds.peak_density:
            raise InputError(
                f"a dirichlet wall holds {bounds.wall_density / bounds.peak_density:.1g} of the peak density, and "
                f"leapfrog needs it empty. Widen the box, or {_CURE}.",
                "grid.boundary",
            )

    def validate_edit(self, model: Model) -> None:
        if "dirichlet" in self.grid.boundary:
            self.validate_state(model.stability_bounds(model.time))

    def launches(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> list[Launch]:
        return self._step(builder, psi, dt, tables, closing_weight=0)

    def open_step(self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables]) -> OpenStep:
        closing = Stage(builder.operands(psi, tables[0]), start=psi, out=psi, weight=dt / 2, kick=Kick())
        return OpenStep(self._step(builder, psi, dt, tables, closing_weight=dt / 2), builder.stencil(closing))

    def _step(
        self, builder: StepBuilder, psi: Field, dt: float, tables: Sequence[Tables], closing_weight: float
    ) -> list[Launch]:
        """Return the launches of A C B C, which first make an A of the time `closing_weight` for the step before."""
        kicks = [(dt / 2, Kick(closing_weight=closing_weight)), (dt, Kick(is_imaginary=True))]
        between = builder.workspace.work[0]
        if builder.hamiltonian.mean_fields or psi is between:
            # A kick alone can be made in place, because it reads the part that it does not change.
            launches = []
            for (weight, kick), level in zip(kicks, tables, strict=True):
                launches += builder.stencil(Stage(builder.operands(psi, level), psi, psi, weight, kick=kick))
                launches += builder.mean_fields_for(psi, level, dt / 2)
                launches += builder.local_step(psi, level, dt / 2)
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

    def traffic(self, backend_type: type[Backend], domain: Domain, potential: Sources) -> Traffic:
        updates = 2 if self.equation.conserves_density(potential.is_complex) else 4
        halos = [halo_traffic(backend_type, domain, self.equation)] * 2
        return total_traffic(halos + [mean_field_traffic(domain)] * updates)
