"""The pieces that a time stepper makes its step from, each as a list of kernel launches."""

import functools
from collections.abc import Sequence
from typing import cast

from ..backends.domain import Domain
from ..backends.kernels import Launch, Operands, Region, Stage
from ..backends.layout import Field
from ..discretization.boxes import Box
from ..physics.clock import ConstantStepInterval
from ..physics.compact import with_halos
from ..physics.hamiltonian import Hamiltonian
from ..physics.potential import Tables


class StepBuilder:
    """Holds the kernels of the time step that `domain` names, and binds them to fields. All ranks must construct it."""

    def __init__(self, hamiltonian: Hamiltonian, domain: Domain) -> None:
        self.hamiltonian = hamiltonian
        self.workspace = hamiltonian.workspace
        self.kernels = self.workspace.backend.kernels(domain, hamiltonian.equation, hamiltonian.kernels.potential)
        self._interval, self._step = ConstantStepInterval(), 0

    def begin_step(self, interval: ConstantStepInterval, step: int, stage_times: Sequence[float]) -> None:
        """Note which step is about to be taken, and fill the tables of V(t) for these shares of it."""
        self._interval, self._step = interval, step
        self._fill_potential(*stage_times)

    def _fill_potential(self, *shares: float) -> None:
        self.hamiltonian.potential.set_times([self._interval.time_for_potential(self._step + each) for each in shares])

    def potential_at(self, share: float) -> list[Launch]:
        """Return the launches that refill the first stage time's tables with V(t) at this share of the present step."""
        return [functools.partial(self._fill_potential, share)] if self.hamiltonian.potential.is_time_dependent else []

    def operands(self, psi: Field, tables: Tables) -> Operands:
        """Return what a kernel reads to apply H to this field, with V from these tables."""
        return self.hamiltonian.operands(psi, tables)

    def stage(self, stage: Stage, where: Sequence[Box] | None = None) -> list[Launch]:
        """Return the launches of one Runge-Kutta stage, with its mean fields, on `where` or the whole patch."""
        psi, tables = stage.operands.psi, cast(Tables, stage.operands.tables)
        return [*self.hamiltonian.mean_field_launches(psi, tables), *self.stencil(stage, where)]

    def stencil(
        self, stage: Stage, where: Sequence[Box] | None = None, meanwhile: Sequence[Launch] = ()
    ) -> list[Launch]:
        """Return the launches of a stage's kernel and halo exchanges. `meanwhile` runs while the first halo travels."""
        kernel = functools.partial(self.kernels.stage, stage)
        return with_halos(self.workspace, self.kernels, stage.operands, kernel, self._region(where).boxes, meanwhile)

    def fused(self, stages: Sequence[Stage]) -> list[Launch]:
        """Return the launches of a step's stages, which the back end may take in one pass. No mean field is updated."""
        fused, remaining = self.kernels.fuse_interior(stages)
        launches = self.stencil(stages[0], remaining[0], meanwhile=fused)
        for stage, where in zip(stages[1:], remaining[1:], strict=True):
            launches += self.stencil(stage, where)
        return launches

    def combination(
        self, out: Field, out_weight: float, f: Field, f_weight: float, g: Field, g_weight: float
    ) -> list[Launch]:
        """Return the launches that set out = out_weight out + f_weight f + g_weight g, in every component."""
        combine = self.hamiltonian.kernels.linear_combination
        return [
            functools.partial(combine, out.component(n), out_weight, f.component(n), f_weight, g.component(n), g_weight)
            for n in range(self.workspace.domain.components)
        ] + self._before_halos()

    def mean_fields_for(self, psi: Field, tables: Tables, duration: float) -> list[Launch]:
        """Return the launches that set the mean fields for a local step of this duration.

        Where that step changes the density, they are those of its predicted midpoint, which takes the last work field.
        """
        hamiltonian = self.hamiltonian
        launches = hamiltonian.mean_field_launches(psi, tables)
        if launches and not hamiltonian.equation.conserves_density(self.kernels.potential.is_complex):
            midpoint = self.workspace.work[self.workspace.domain.work_fields - 1]
            launches += self.kernels.local_step(Operands(psi, tables=tables), midpoint, duration / 2, 1, self._region())
            launches += hamiltonian.mean_field_launches(midpoint, tables)
        return launches

    def local_step(
        self,
        psi: Field,
        tables: Tables,
        dt: float,
        repeats: int = 1,
        where: Sequence[Box] | None = None,
        out: Field | None = None,
    ) -> list[Launch]:
        """Return the launches that advance `psi` by `repeats` times dt, under all terms but the kinetic.

        The result is stored in `out`, or else in place.
        """
        launches = self.kernels.local_step(Operands(psi, tables=tables), out or psi, dt, repeats, self._region(where))
        return [*launches, *self._before_halos()]

    def _region(self, where: Sequence[Box] | None = None) -> Region:
        return Region([self.workspace.domain.box] if where is None else where)

    def _before_halos(self) -> list[Launch]:
        """Return what must follow a pointwise kernel, because a halo exchange waits only for kernels on the faces."""
        return [self.workspace.backend.synchronize] if self.workspace.domain.patch.cut_axes else []
