"""The memory of what goes through Fourier space."""

from ..backends.base import Backend
from ..backends.domain import Domain
from .fourier import transform_bytes

# Arrays of modes that each holds at once.
DIPOLE_ARRAYS = 2.5  # of half the modes: U, the density's, and Phi as it comes back
KINETIC_ARRAYS = 3.5  # the kernels' own; and, in measuring, psi's modes and their product with a real factor
SPECTRUM_ARRAYS = 2.5  # the divergence, and a slope with its real part


def fourier_bytes(kind: type[Backend], domain: Domain, takes_spectra: bool) -> int:
    uses = [
        (domain.dipolar, DIPOLE_ARRAYS, True),
        (domain.scheme.is_spectral, KINETIC_ARRAYS, False),
        (takes_spectra, SPECTRUM_ARRAYS, False),
    ]
    return sum(transform_bytes(kind, domain, arrays, is_real) for is_used, arrays, is_real in uses if is_used)
