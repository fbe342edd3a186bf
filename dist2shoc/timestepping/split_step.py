"""Strang's splitting: half a step of the local terms, a whole one of the kinetic term, and the other half.

Neighbouring halves are not merged, so that a step depends on nothing but the state before it.
"""

from collections.abc import Sequence

from ..backends.kernels import Launch, Operands
from ..backends.layout import Field
from ..physics.hamiltonian import Hamiltonian
from .stepper import Stepper


class SplitStep(Stepper):
    def __init__(self, hamiltonian: Hamiltonian, dt: float, psi: Field | None = None) -> None:
        """By default it advances the workspace's own psi."""
        self._psi = psi or hamiltonian.space.psi
        super().__init__(hamiltonian, dt)

    def _launches(self, turn: int) -> list[Launch]:
        kinetic, potential = self.hamiltonian.kinetic, self.hamiltonian.potential
        start, middle, end = potential.through_step(turn)
        # With these shares, V(t) is integrated by Simpson's rule, as in RK4.
        first = [(start, 1 / 6), (middle, 1 / 3)] if potential.is_time_dependent else [(start, 1 / 2)]
        second = [(middle, 1 / 3), (end, 1 / 6)] if potential.is_time_dependent else first
        assert kinetic
        return [*self._half(first), *kinetic.flow(self._psi, self.dt), *self._half(second)]

    def _half(self, shares: Sequence[tuple[Sequence[Field], float]]) -> list[Launch]:
        hamiltonian, psi = self.hamiltonian, self._psi
        local_step, launches = hamiltonian.kernels.local_step, hamiltonian.mean_field_of(psi)
        conserves_density = hamiltonian.equation.conserves_density(hamiltonian.kernels.potential.is_complex)
        if hamiltonian.dipoles and not conserves_density:  # Phi is then taken half way
            aside = hamiltonian.space.stages[2]
            launches += local_step(Operands(psi, tables=shares[0][0]), aside, self.dt / 4)
            launches += hamiltonian.mean_field_of(aside)
        for tables, share in shares:
            launches += local_step(Operands(psi, tables=tables), psi, share * self.dt)
        return launches
