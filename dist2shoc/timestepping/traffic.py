"""Counts what a rank sends for each of the operations that a time step is made of."""

from collections.abc import Sequence

from ..backends.base import Backend
from ..backends.domain import Domain
from ..case.equation import Equation
from ..case.mean_field import MeanField
from ..physics.convolution import by_isolation
from ..physics.fourier import TransformPlan
from .stepper import Traffic


def halo_traffic(backend_type: type[Backend], domain: Domain, equation: Equation) -> Traffic:
    """Return the traffic of the halo exchanges in one right-hand side."""
    scheme = domain.scheme
    faces = sum(map(sum, domain.halos))
    layer_bytes = sum(sum(sides) * backend_type.layer_bytes(domain, axis) for axis, sides in enumerate(domain.halos))
    has_first_derivatives = any(equation.has_first_derivatives(domain.grid.dim)[axis] for axis in domain.patch.cut_axes)
    values = scheme.face_values(has_first_derivatives and scheme.exchanges > 1)
    return Traffic(scheme.exchanges * faces, (1 + (scheme.steps - 1) * values) * layer_bytes)


def transform_traffic(domain: Domain, is_real: bool = False, is_padded: bool = False) -> Traffic:
    """Return the traffic of one Fourier transform and its inverse."""
    sizes = TransformPlan(domain, is_real, is_padded).message_sizes()
    return Traffic(len(sizes), sum(sizes) * domain.complex.itemsize)


def mean_field_traffic(domain: Domain, mean_fields: Sequence[MeanField]) -> Traffic:
    """Return the traffic of one update of the mean fields, if there are any."""
    return total_traffic(
        [transform_traffic(domain, True, is_padded) for is_padded in by_isolation(mean_fields, domain.grid)]
    )


def total_traffic(operations: Sequence[Traffic]) -> Traffic:
    """Return the traffic of all these operations together."""
    return Traffic(sum(each.messages for each in operations), sum(each.bytes for each in operations))
