"""Refuses units in which the kernels' products would overflow or underflow. In single precision, SI units can."""

import numpy as np

from ..backends.domain import Domain
from ..case.equation import Equation
from ..case.frequencies import kinetic_scales, power_law_frequency, stiffness
from ..case.mean_field import MeanField
from ..errors import InputError

HEADROOM = 1e3  # below the largest float, for sums
FOOTROOM = 1e10  # above the smallest, for the digits of a value and for the thin parts of a cloud
KERNEL_FOOTROOM = 1e6  # the same for a mean field's U, which needs only its digits


def refuse_coefficients(domain: Domain, equation: Equation) -> None:
    """Raise an InputError if the grid's lengths or the equation's coefficients are out of the precision's range."""
    for component in equation.coefficients:
        for scale in map(abs, kinetic_scales(domain.grid, component)):
            if scale:
                _refuse(domain, "equation.a", {"a / h^2": scale, "h^2 / a": 1 / scale})
    _refuse(domain, "grid.bounds", {"the largest x^2": _largest_x_squared(domain)})
    numbers = [("equation.s", "its size", component.constant_s) for component in equation.coefficients]
    numbers += [("equation.quintic", "its size", component.constant_quintic) for component in equation.coefficients]
    if equation.terms:
        name = "a coefficient of interaction, source, s or quintic"
        numbers += [("equation", name, constant.value) for constant in equation.terms.constants]
    limits = np.finfo(domain.real)
    for key, name, value in numbers:
        if value and not float(limits.tiny) < abs(value) < float(limits.max):
            _refuse(domain, key, {name: abs(value)})


def refuse_mean_field(domain: Domain, mean_field: MeanField) -> None:
    """Raise an InputError if a mean field's U would underflow when it is divided by the number of points."""
    size = mean_field.typical_strength(domain.grid) / domain.grid.points
    if 0 < size < KERNEL_FOOTROOM * float(np.finfo(domain.real).tiny):
        _refuse(domain, mean_field.table, {"its strength for each point": size})


def refuse_amplitude(domain: Domain, amplitude: float, key: str) -> None:
    """Raise an InputError, for the setting `key`, if the density of this amplitude is out of range."""
    if amplitude:
        _refuse(domain, key, {"its density": amplitude * amplitude})


def state_fault(domain: Domain, equation: Equation, density: float, in_search: bool = False) -> str:
    """Return why the integrals of a state with this peak density would be out of range, or "" if they would not."""
    frequency = stiffness(domain.grid, equation) + power_law_frequency(equation, density)
    sizes = {"the density": density, "the density times x^2": density * _largest_x_squared(domain)}
    if frequency:
        sizes["the density times the highest frequency"] = density * frequency
    if in_search:  # a ground-state search squares its residual, which falls to the frequency's last digit
        square = density * frequency * frequency
        sizes["the density times the highest frequency squared"] = square
        sizes["the square of the search's last residual"] = square * float(np.finfo(domain.real).eps)
    return _first_fault(domain, sizes)


def _first_fault(domain: Domain, sizes: dict[str, float]) -> str:
    """Return a message for the first of these named sizes that is out of range, or "" if none is."""
    limits, precision = np.finfo(domain.real), domain.solver.precision
    low, high = float(limits.tiny) * FOOTROOM, float(limits.max) / HEADROOM
    cure = 'rescale the units, or use precision = "double"' if precision == "single" else "rescale the units"
    for name, size in sizes.items():
        if not low < size < high:
            return f"{name} is {size:.2g}, out of range for {precision} precision ({low:.0e} to {high:.0e}); {cure}"
    return ""


def _refuse(domain: Domain, key: str, sizes: dict[str, float]) -> None:
    """Raise an InputError about `key` if any of the named sizes is out of range for the precision."""
    if fault := _first_fault(domain, sizes):
        raise InputError(fault, key)


def _largest_x_squared(domain: Domain) -> float:
    return max(abs(end) for pair in domain.grid.bounds for end in pair) ** 2
