"""The part of a splitting method that integrates the terms without derivatives."""

from collections.abc import Sequence

from ..backends.kernels import Launch, Operands
from ..backends.layout import Field
from ..physics.hamiltonian import Hamiltonian
from ..physics.potential import Tables


def local_launches(
    hamiltonian: Hamiltonian, psi: Field, substeps: Sequence[tuple[Tables, float]], duration: float
) -> list[Launch]:
    """Return the launches that advance `psi` in place under its local terms and mean fields.

    Each substep has its V and its length, and together they last for `duration`. Where the density changes under a
    mean field, the third work field is used.
    """
    local_step = hamiltonian.kernels.local_step
    launches = hamiltonian.mean_field_launches(psi)
    conserves_density = hamiltonian.equation.conserves_density(hamiltonian.kernels.potential.is_complex)
    if hamiltonian.mean_fields and not conserves_density:
        # Phi is then taken from a prediction of the midpoint.
        midpoint = hamiltonian.workspace.work[2]
        launches += local_step(Operands(psi, tables=substeps[0][0]), midpoint, duration / 2)
        launches += hamiltonian.mean_field_launches(midpoint)
    for tables, length in substeps:
        launches += local_step(Operands(psi, tables=tables), psi, length)
    return launches
