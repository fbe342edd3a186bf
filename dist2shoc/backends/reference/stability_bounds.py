"""Finds, in NumPy, the extreme values of a state and a potential that limit the time step."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...case.equation import Component, Equation
from ...case.frequencies import kinetic_scales, max_potential_on_wall
from ...case.grid import AXES, WALLS, Grid
from ...discretization import boxes
from ...discretization.boxes import Box
from ...formulas.local_terms import JACOBIAN_BOUNDS, KnownValues
from ..stability_bounds import StabilityBounds, density_overflow, terms_not_finite

# Returns psi in a box, which may reach one point beyond the box that is searched. Its corners are not used.
Reader = Callable[[Box], np.ndarray]


def find_stability_bounds(
    grid: Grid,
    equation: Equation,
    box: Box,
    psi: Sequence[Reader] | None,
    potentials: Callable[[Box], Iterable[tuple[Sequence[np.ndarray], KnownValues]]],
    whole_planes: bool = False,
) -> StabilityBounds:
    """Return the stability bounds over a box of the grid; with no `psi`, those of the linear problem.

    `psi` has a reader for each component. `potentials(box)` yields each component's V and the values that the other
    local terms depend on: first at the present time, and then at any other times.
    """
    bounds: list[StabilityBounds] = []
    for chunk in boxes.pieces(box, whole_planes=whole_planes):
        vacuum = [np.zeros((1,) * grid.dim, complex)] * len(equation.names)
        state = [read(chunk).astype(complex) for read in psi] if psi else vacuum
        for time_index, (potential, known) in enumerate(potentials(chunk)):
            for component, (coefficients, values) in enumerate(zip(equation.coefficients, state, strict=True)):
                rho = density(values)
                counts = potential_mask(grid, equation, potential[component], rho, grid.is_fixed(chunk))
                v = np.where(counts, potential[component], 0)
                with np.errstate(over="ignore", invalid="ignore"):
                    nonlinear = (coefficients.constant_s + coefficients.constant_quintic * rho) * rho
                if not np.isfinite(nonlinear).all():
                    raise density_overflow()
                force, response = _force_and_response(equation, component, state, known)
                # A perturbation feels three times the quintic term. The cubic term is frozen, as in the paper.
                bounds.append(_frequency_bounds(nonlinear, v, response, counts))
                if quintic := coefficients.constant_quintic:
                    bounds.append(_frequency_bounds(nonlinear + 2 * quintic * rho * rho, v, response, counts))
                if not psi or time_index > 0:
                    continue
                wall_density = _wall_density(grid, chunk, rho)
                bounds.append(StabilityBounds(wall_density=wall_density, peak_density=float(rho.max())))
                if "msd" in grid.boundary:
                    local = (nonlinear - v.real) * values - force
                    bounds.append(
                        StabilityBounds(wall_rate=_msd_rate(grid, coefficients, chunk, psi[component], local))
                    )
                    bounds += _msd_densities(grid, chunk, rho)
        bounds = [StabilityBounds.combine(bounds)]
    return bounds[0]


def _frequency_bounds(nonlinear: np.ndarray, v: np.ndarray, response: Any, counts: np.ndarray) -> StabilityBounds:
    """Return the bounds on the local terms' frequency shift, gain and loss. V is ignored where `counts` is False."""
    upper_shift, lower_shift, nonlinear_frequency, _, loss, gain = response
    n = nonlinear - v.real
    _, depth, height = np.broadcast_arrays(counts, n + lower_shift, upper_shift - n)
    return StabilityBounds(
        potential_depth=float(np.max(depth, initial=-math.inf, where=counts)),
        potential_height=float(np.max(height, initial=-math.inf, where=counts)),
        loss=float(np.max(loss - v.imag, initial=0)),
        gain=float(np.max(gain + v.imag, initial=0)),
        nonlinear_frequency=float(np.max(nonlinear_frequency)),
    )


def _force_and_response(
    equation: Equation, component: int, state: Sequence[np.ndarray], known: KnownValues
) -> tuple[Any, Any]:
    """Return the other local terms' force on a component, and their JACOBIAN_BOUNDS."""
    terms = equation.terms
    if not terms:
        return 0.0, [0.0] * len(JACOBIAN_BOUNDS)
    with np.errstate(all="ignore"):
        force, response = terms.force(component, state, known), terms.values(JACOBIAN_BOUNDS, state, known)
    if not np.isfinite(force).all() or not np.isfinite(response).all():
        raise terms_not_finite()
    return force, response


def potential_mask(grid: Grid, equation: Equation, v: np.ndarray, rho: np.ndarray, fixed: Any) -> np.ndarray:
    """Return a mask of the points at which V enters the equation.

    It never does inside a hard wall. On a dirichlet wall (`fixed`) it may be singular, so there it enters only if it
    is moderate and psi is not 0.
    """
    is_moderate = abs(v.real) + abs(v.imag) <= max_potential_on_wall(grid, equation)
    return (v.real != math.inf) & (np.logical_not(fixed) | (is_moderate & (rho > 0)))


def density(psi: np.ndarray) -> np.ndarray:
    """Return |psi|^2, with no warning if it overflows."""
    with np.errstate(over="ignore"):
        return psi.real**2 + psi.imag**2


def _wall_density(grid: Grid, box: Box, rho: np.ndarray) -> float:
    """Return the largest density on the walls that cross the box, or 0 if none does."""
    return max((float(rho.take(index, axis).max()) for axis, index in grid.layers(box, WALLS)), default=0.0)


def _msd_rate(grid: Grid, coefficients: Component, box: Box, psi: Reader, local: np.ndarray) -> float:
    """Return the paper's B: the largest |psi_t / psi| beside an MSD wall, here to second order."""
    block = psi(boxes.shrink(box, -1, [(True, True)] * grid.dim))
    off_walls = []  # by axis, the indices within the box that do not lie on a wall
    for span, kind, size in zip(box, grid.boundary, grid.shape, strict=True):
        off_walls.append(np.array([n - span.start for n in span if kind not in WALLS or 0 < n < size - 1], int))

    def at(indices: list[np.ndarray], axis: int = 0, offset: int = 0) -> np.ndarray:
        in_block = [index + 1 for index in indices]
        in_block[axis] += offset
        return block[np.ix_(*in_block)].astype(complex)

    largest = 0.0
    for normal, index in grid.layers(box, ["msd"], 1):
        indices = list(off_walls)
        indices[normal] = np.array([index])
        here = at(indices)
        if not here.size:
            continue
        scales = enumerate(kinetic_scales(grid, coefficients))
        a_laplacian = sum(scale * (at(indices, axis, 1) + at(indices, axis, -1) - 2 * here) for axis, scale in scales)
        with np.errstate(all="ignore"):
            rate = abs((a_laplacian + local[np.ix_(*indices)]) / here)
        largest = max(largest, float(np.nan_to_num(rate, nan=np.inf, posinf=np.inf).max()))
    return largest


def _msd_densities(grid: Grid, box: Box, rho: np.ndarray) -> Iterator[StabilityBounds]:
    """Yield, for each MSD wall in the box, StabilityBounds with minus the smallest density beside it."""
    for axis, index in grid.layers(box, ["msd"], 1):
        beside = rho.take([index], axis)
        # Points that also lie on another wall are never divided by.
        for other, on_wall in grid.layers(box, WALLS):
            if other != axis:
                np.moveaxis(beside, other, 0)[on_wall] = np.inf
        yield StabilityBounds(**{f"minus_msd_density_{AXES[axis]}": -float(beside.min())})
