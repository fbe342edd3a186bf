"""Bounds how fast the local terms can turn, damp or amplify a small perturbation, by Gershgorin's discs."""

import functools
from collections.abc import Sequence

from .algebra import derivative_along, gradient, gradient_bound, minus, plus, power, squares, times
from .expression import Expression, operation

# The largest upward and downward frequency shift of a small perturbation, the nonlinear and the attractive part of
# that shift, and the largest rates of decay and growth.
JACOBIAN_BOUNDS = ("upper_shift", "lower_shift", "nonlinear_frequency", "attractive_frequency", "loss", "gain")
MAX_EXACT_COMPONENTS = 6  # with more, the Jacobian's entries would far outnumber the terms of the equation

Pair = tuple[Expression, Expression]  # the real and imaginary part


def jacobian_bounds(
    forces: Sequence[Pair], dissipation: Sequence[Pair], fields: Sequence[Pair]
) -> tuple[dict[str, Expression], list[Expression]]:
    """Return the JACOBIAN_BOUNDS, and the growth rate of a small perturbation of each component.

    The whole force shifts the frequency, but only `dissipation`, its part that has no energy, gives loss or gain.
    """
    find_shifts = _exact_shifts if len(fields) <= MAX_EXACT_COMPONENTS else _bounded_shifts
    bounds, repulsion = find_shifts(forces, fields)
    density = plus(*(squares(*field) for field in fields))
    bounds["attractive_frequency"] = times(-1, repulsion, power(density, -1))
    rates, radii = [], []
    for component, force in enumerate(dissipation):
        a, b = _jacobian(force, fields)
        rates.append(a.pop(component)[1])
        radii.append(plus(*map(_modulus, (*a, *b))))
    bounds["loss"] = _largest(list(map(minus, radii, rates)))
    bounds["gain"] = _largest(list(map(plus, radii, rates)))
    return bounds, rates


def complex_product(a: Pair, b: Sequence[Expression | float]) -> Pair:
    """Return the real and imaginary part of the product of two complex numbers."""
    return minus(times(a[0], b[0]), times(a[1], b[1])), plus(times(a[0], b[1]), times(a[1], b[0]))


def _modulus(z: Pair) -> Expression:
    return power(squares(*z), 0.5)


def _largest(values: Sequence[Expression]) -> Expression:
    return functools.reduce(functools.partial(operation, "maximum"), dict.fromkeys(values))


def _jacobian(force: Pair, fields: Sequence[Pair]) -> tuple[list[Pair], list[Pair]]:
    """Return A and B for each field, such that a small change u in that field changes the force by A u + B conj(u)."""
    variables = tuple(part for field in fields for part in field)
    d_real = gradient(force[0], variables, 0.5)
    d_imaginary = gradient(force[1], variables, 0.5)
    # re_im is half the derivative of the force's real part with respect to the field's imaginary part, and so on.
    blocks = list(zip(d_real[::2], d_real[1::2], d_imaginary[::2], d_imaginary[1::2], strict=True))
    a = [(plus(re_re, im_im), minus(im_re, re_im)) for re_re, re_im, im_re, im_im in blocks]
    b = [(minus(re_re, im_im), plus(im_re, re_im)) for re_re, re_im, im_re, im_im in blocks]
    return a, b


def _exact_shifts(forces: Sequence[Pair], fields: Sequence[Pair]) -> tuple[dict[str, Expression], Expression]:
    """Return the bounds on the frequency shifts, and the sum of Re(conj(B_jk) psi_j psi_k), which is the repulsion."""
    upper, lower, nonlinear, repulsion = [], [], [], []
    for component, force in enumerate(forces):
        a, b = _jacobian(force, fields)
        # The diagonal entry is the centre of the disc, and the moduli of all other entries add up to its radius.
        shift = a.pop(component)[0]
        nonlinear.append(plus(*map(_modulus, b)))
        radius = plus(nonlinear[-1], *map(_modulus, a))
        upper.append(plus(radius, shift))
        lower.append(minus(radius, shift))
        terms = []
        for (b_real, b_imaginary), field in zip(b, fields, strict=True):
            real, imaginary = complex_product(fields[component], field)
            terms += [times(b_real, real), times(b_imaginary, imaginary)]
        repulsion.append(plus(*terms))
    shifts = {"upper_shift": upper, "lower_shift": lower, "nonlinear_frequency": nonlinear}
    return {name: _largest(rows) for name, rows in shifts.items()}, plus(*repulsion)


def _bounded_shifts(forces: Sequence[Pair], fields: Sequence[Pair]) -> tuple[dict[str, Expression], Expression]:
    """Return the same as _exact_shifts() without forming the Jacobian. One looser bound then stands for all three."""
    parts, variables = ([part for pair in pairs for part in pair] for pairs in (forces, fields))
    bound = _largest(gradient_bound(parts, variables))
    # A change u = psi feels A + B, and u = i psi feels A - B.
    turned = [part for real, imaginary in fields for part in (times(-1, imaginary), real)]
    responses = [
        plus(*map(times, direction, derivative_along(parts, dict(zip(variables, direction, strict=True)))))
        for direction in (variables, turned)
    ]
    return dict.fromkeys(("upper_shift", "lower_shift", "nonlinear_frequency"), bound), times(0.5, minus(*responses))
