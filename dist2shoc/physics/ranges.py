"""Refuses units in which the kernels' products would overflow or vanish. In single precision, SI units can."""

import numpy as np

from ..backends.domain import Domain
from ..case.case import Equation
from ..case.frequencies import kinetic_scales, power_law_frequency, stiffness
from ..errors import InputError

# Room above for sums, and below for the digits of a value and for the thin parts of a cloud.
HEADROOM, FOOTROOM = 1e3, 1e10


def _fault(domain: Domain, sizes: dict[str, float]) -> str:
    limits = np.finfo(domain.real)
    low, high = float(limits.tiny) * FOOTROOM, float(limits.max) / HEADROOM
    cure = "rescale the units" + ', or use precision = "double"' * (domain.solver.precision == "single")
    for name, size in sizes.items():
        if not low < size < high:
            return (
                f"{name} is {size:.2g}, out of range for {domain.solver.precision} precision "
                f"({low:.0e} to {high:.0e}); {cure}"
            )
    return ""


def _refuse(domain: Domain, key: str, sizes: dict[str, float]) -> None:
    if fault := _fault(domain, sizes):
        raise InputError(fault, key)


def _length_squared(domain: Domain) -> float:
    return max(abs(end) for pair in domain.grid.bounds for end in pair) ** 2


def refuse_coefficients(domain: Domain, equation: Equation) -> None:
    for scale in (abs(scale) for own in equation.coefficients for scale in kinetic_scales(domain.grid, own) if scale):
        _refuse(domain, "equation.a", {"a / h^2": scale, "h^2 / a": 1 / scale})
    _refuse(domain, "grid.bounds", {"the largest x^2": _length_squared(domain)})
    limits = np.finfo(domain.real)
    if domain.dipolar and 0 < (size := abs(domain.dipolar.scale) / domain.grid.points) < 1e6 * float(limits.tiny):
        _refuse(domain, "dipolar.strength", {"its share for each point": size})
    numbers = [("equation.s", own.constant_s) for own in equation.coefficients]
    numbers += [("equation.quintic", own.constant_quintic) for own in equation.coefficients]
    numbers += [("equation", constant.value) for constant in equation.terms.constants] if equation.terms else []
    for key, value in numbers:
        if value and not float(limits.tiny) < abs(value) < float(limits.max):
            _refuse(
                domain,
                key,
                {"a coefficient of interaction, source, s or quintic" if key == "equation" else "its size": abs(value)},
            )


def refuse_amplitude(domain: Domain, amplitude: float, key: str) -> None:
    if amplitude:
        _refuse(domain, key, {"its density": amplitude * amplitude})


def state_fault(domain: Domain, equation: Equation, density: float, squares_frequency: bool = False) -> str:
    """Why integrals of a state with this peak density would be wrong; empty if they would not."""
    frequency = stiffness(domain.grid, equation) + power_law_frequency(equation, density)
    sizes = {"the density": density, "the density times x^2": density * _length_squared(domain)}
    if frequency:
        sizes["the density times the highest frequency"] = density * frequency
    if squares_frequency:  # the search's residual falls to the frequency's last digit
        square = density * frequency * frequency
        sizes["the density times the highest frequency squared"] = square
        sizes["the square of the search's last residual"] = square * float(np.finfo(domain.real).eps)
    return _fault(domain, sizes)
