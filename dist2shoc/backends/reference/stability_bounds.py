"""Looks over a state and a potential for the extremes that the stability bound needs, in NumPy."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...case.equation import Component, Equation
from ...case.frequencies import kinetic_scales, wall_limit
from ...case.grid import AXES, WALLS, Grid
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.local_terms import RESPONSE, Known
from ..stability_bounds import StabilityBounds, density_overflow, terms_not_finite

Reader = Callable[[Box], np.ndarray]  # of a box, which may reach one point beyond that surveyed; corners are unused


def find_stability_bounds(
    grid: Grid,
    equation: Equation,
    own: Box,
    psi: Sequence[Reader] | None,
    potentials: Callable[[Box], Iterable[tuple[Sequence[np.ndarray], Known]]],
    whole_planes: bool = False,
) -> StabilityBounds:
    """With no `psi`, of the linear problem. `psi` and V come by component.

    `potentials` gives V in a box, and what the other local terms need to know: first now, and then at other times.
    """
    parts: list[StabilityBounds] = []
    for chunk in boxes.pieces(own, whole_planes=whole_planes):
        nothing = [np.zeros((1,) * grid.dim, complex)] * len(equation.names)
        state = [read(chunk).astype(complex) for read in psi] if psi else nothing
        for number, (given, known) in enumerate(potentials(chunk)):
            for component, (coefficients, values) in enumerate(zip(equation.coefficients, state, strict=True)):
                rho, s, quintic = density(values), coefficients.constant_s, coefficients.constant_quintic
                counts = potential_counts(grid, equation, given[component], rho, grid.is_fixed(chunk))
                v = np.where(counts, given[component], 0)
                with np.errstate(over="ignore", invalid="ignore"):
                    nonlinear = (s + quintic * rho) * rho
                if not np.isfinite(nonlinear).all():
                    raise density_overflow()
                force, (upper_shift, lower_shift, nonlinear_frequency, _, loss, gain) = _response(
                    equation, component, state, known
                )
                loss, gain = (float(np.max(rate, initial=0)) for rate in (loss - v.imag, gain + v.imag))
                # A ripple feels three times the quintic term. The cubic term is frozen, as in the paper.
                for n in (nonlinear - v.real, nonlinear + 2 * quintic * rho * rho - v.real)[: 1 + bool(quintic)]:
                    sides = np.broadcast_arrays(counts, n + lower_shift, upper_shift - n)[1:]
                    highest, lowest = (float(np.max(side, initial=-math.inf, where=counts)) for side in sides)
                    parts.append(
                        StabilityBounds(
                            highest, lowest, loss, gain, nonlinear_frequency=float(np.max(nonlinear_frequency))
                        )
                    )
                if psi and number == 0:
                    parts.append(
                        StabilityBounds(wall_density=_wall_density(grid, chunk, rho), peak_density=float(rho.max()))
                    )
                if psi and number == 0 and "msd" in grid.boundary:
                    local = (nonlinear - v.real) * values - force
                    parts.append(StabilityBounds(wall_rate=_msd_rate(grid, coefficients, chunk, psi[component], local)))
                    parts += _msd_densities(grid, chunk, rho)
        parts = [StabilityBounds.over(parts)]
    return parts[0]


def _response(equation: Equation, component: int, state: Sequence[np.ndarray], known: Known) -> tuple[Any, Any]:
    """The other local terms' force, and their RESPONSE."""
    if not (terms := equation.terms):
        return 0.0, [0.0] * len(RESPONSE)
    with np.errstate(all="ignore"):
        force, response = terms.force(component, state, known), terms.values(RESPONSE, state, known)
    if not np.isfinite(force).all() or not np.isfinite(response).all():
        raise terms_not_finite()
    return force, response


def potential_counts(grid: Grid, equation: Equation, v: np.ndarray, rho: np.ndarray, fixed: Any) -> np.ndarray:
    """Never within a hard wall. On a dirichlet wall it may be singular, and counts if moderate and psi is not 0."""
    is_moderate = abs(v.real) + abs(v.imag) <= wall_limit(grid, equation)
    return (v.real != math.inf) & (np.logical_not(fixed) | (is_moderate & (rho > 0)))


def density(psi: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return psi.real**2 + psi.imag**2


def _wall_density(grid: Grid, box: Box, rho: np.ndarray) -> float:
    return max(
        (float(rho.take(index, axis).max()) for axis, index in grid.layers(box, WALLS)),
        default=0.0,
    )


def _msd_rate(grid: Grid, own_terms: Component, box: Box, psi: Reader, local: np.ndarray) -> float:
    """The paper's B: the largest |psi_t / psi| beside an MSD wall, here to second order."""
    block = psi(boxes.shrink(box, -1, [(True, True)] * grid.dim))
    inside = [
        np.array([n - own.start for n in own if kind not in WALLS or 0 < n < size - 1], int)
        for own, kind, size in zip(box, grid.boundary, grid.shape, strict=True)
    ]

    def at(indices: list[np.ndarray], axis: int = 0, offset: int = 0) -> np.ndarray:
        return block[np.ix_(*(index + 1 + offset * (a == axis) for a, index in enumerate(indices)))].astype(complex)

    largest = 0.0
    for normal, index in grid.layers(box, ["msd"], 1):
        indices = [np.array([index]) if axis == normal else own for axis, own in enumerate(inside)]
        here = at(indices)
        if not here.size:
            continue
        scales = enumerate(kinetic_scales(grid, own_terms))
        a_laplacian = sum(scale * (at(indices, axis, 1) + at(indices, axis, -1) - 2 * here) for axis, scale in scales)
        with np.errstate(all="ignore"):
            rate = abs((a_laplacian + local[np.ix_(*indices)]) / here)
        largest = max(largest, float(np.nan_to_num(rate, nan=np.inf, posinf=np.inf).max()))
    return largest


def _msd_densities(grid: Grid, box: Box, rho: np.ndarray) -> Iterator[StabilityBounds]:
    for axis, index in grid.layers(box, ["msd"], 1):
        beside = rho.take([index], axis)
        # Points that also lie on another wall are never divided by.
        for other, on_wall in grid.layers(box, WALLS):
            if other != axis:
                np.moveaxis(beside, other, 0)[on_wall] = np.inf
        yield StabilityBounds(**{f"minus_msd_density_{AXES[axis]}": -float(beside.min())})
