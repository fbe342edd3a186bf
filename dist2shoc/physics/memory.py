"""Counts the memory of one rank's arrays, before any is allocated."""

from collections.abc import Sequence

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.multigrid import FLOAT, GhostedArray
from ..case.case import Equation, Grid, GroundState
from ..case.frequencies import kinetic_scales
from ..case.mean_field import MeanField
from ..case.sources import Sources
from ..formulas.local_terms import LocalTerms
from .convolution import by_isolation
from .derivatives import Derivatives
from .fourier import mode_bytes, transpose_bytes
from .multigrid.levels import multigrid_bytes
from .workspace import face_buffer_shape

SEARCH_FIELDS = 2  # the work fields that a ground-state search fills: its direction and its gradient
# The arrays of Fourier modes that each user of the transform holds at once. A real array counts as a half.
CONVOLUTION_ARRAYS = 2  # of half the modes, beside U: the density's modes, and Phi as it comes back
SPECTRUM_ARRAYS = 2.5  # the divergence, and a first derivative with its real part


def workspace_bytes(backend_type: type[Backend], domain: Domain, threads: int = 1, search_fields: int = 0) -> int:
    """Return the resident memory of a Workspace while it takes time steps, or fills `search_fields` work fields."""
    field = backend_type.field_bytes(domain)
    faces = sum(
        face_buffer_shape(domain, axis)[axis] * backend_type.layer_bytes(domain, axis) for axis in domain.stepped_axes
    )
    if 1 in domain.patch.cut_axes:
        # Halos across y are packed, into a buffer each way.
        faces += 2 * sum(domain.halos[1]) * domain.exchanged_layers * backend_type.layer_bytes(domain, 1)
    work = max(backend_type.stepping_bytes(domain, threads), search_fields * field)
    return (1 + domain.scheme.d_arrays(domain.grid.dim)) * field + faces + work


def search_work_fields(settings: GroundState, derivatives: type[Derivatives]) -> int:
    """Return how many work fields a search fills. One for the lowest state so far comes last, where it is safe."""
    return max(SEARCH_FIELDS, derivatives.work_fields) + settings.seeks_lowest


def preconditioner_bytes(domain: Domain, equation: Equation) -> int:
    """Return the memory of a search's preconditioner: an array for each real part of psi, and the multigrid's own."""
    couplings = multigrid_couplings(domain.grid, equation).max(axis=0)
    parts = domain.parts * GhostedArray.size_for(domain.patch.shape) * FLOAT.itemsize
    return parts + multigrid_bytes(domain, couplings.tolist())


def multigrid_couplings(grid: Grid, equation: Equation) -> np.ndarray:
    """Return a / h^2, by component and by axis."""
    return np.array([kinetic_scales(grid, component) for component in equation.coefficients])


def potential_bytes(backend_type: type[Backend], domain: Domain, potential: Sources, terms: LocalTerms | None) -> int:
    """Return the memory of the tables that hold V and the other coefficients."""
    return sum(
        (domain.time_levels if table.is_time_dependent else 1) * backend_type.field_bytes(domain, table)
        for table in backend_type.tabulate(domain, potential, terms).tables
    )


def convolution_bytes(backend_type: type[Backend], domain: Domain, mean_fields: Sequence[MeanField]) -> int:
    """Return the memory that the mean fields take. Where U is a sum, or depends on the time, its terms are kept too."""
    total = 0
    for is_padded, members in by_isolation(mean_fields, domain.grid).items():
        sizes = [1 if each.is_complex(domain.grid) else 0.5 for each in members]
        has_terms = len(members) > 1 or members[0].time_factor
        arrays = CONVOLUTION_ARRAYS + max(sizes) + (sum(sizes) if has_terms else 0)
        total += mode_bytes(domain, arrays, True, is_padded) + transpose_bytes(backend_type, domain, True, is_padded)
    return total
