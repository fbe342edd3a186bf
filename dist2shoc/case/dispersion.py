"""Evaluates equation.dispersion, D(k), on Fourier modes, and finds the scales by which the rest of a run knows it."""

import math

import numpy as np

from ..errors import InputError
from ..formulas.formula import Formula
from .equation import DispersionScales, Equation
from .grid import Grid
from .wave_numbers import (
    ModeNumbers,
    first_mode_in,
    period_shape,
    refuse_other_variables,
    sampled_mode_numbers,
    values_on_modes,
    wave_numbers_of,
    with_nyquist_reversed,
)

KEY = "equation.dispersion"
MAX_ASYMMETRY = 1e-12  # of the largest entry; it forgives rounding in the formulas
RESOLVED_SHARE = 1 / 8  # of the grid's highest wave number: about where the spectrum of a well-resolved state lies


def dispersion_matrices(equation: Equation, grid: Grid, numbers: ModeNumbers) -> np.ndarray:
    """Return D at these mode numbers, with two last axes for the components, or raise an InputError."""
    count = len(equation.names)
    if not equation.has_dispersion_matrix:
        diagonal = np.stack([own_dispersion(equation, n, grid, numbers) for n in range(count)], axis=-1)
        return diagonal[..., None] * np.eye(count)
    rows = [np.stack([_values(entry, grid, numbers) for entry in row], axis=-1) for row in equation.dispersion_rows]
    matrices = np.stack(rows, axis=-2)
    asymmetry = abs(matrices - matrices.swapaxes(-1, -2).conj()).max(axis=(-1, -2))
    if (faults := asymmetry > MAX_ASYMMETRY * abs(matrices).max(initial=0)).any():
        message = "should be a Hermitian matrix, or else the norm is not conserved"
        raise InputError(f"{message}; at {first_mode_in(faults, grid, numbers)} it is not", KEY)
    return matrices


def own_dispersion(equation: Equation, component: int, grid: Grid, numbers: ModeNumbers) -> np.ndarray:
    """Return one component's D at these mode numbers, where D is no matrix. It is a k^2 if none was given."""
    formula = equation.per_component(equation.dispersion)[component]
    if formula is None:
        a = equation.coefficients[component].a_along(grid.dim)
        return np.asarray(sum(a_i * k**2 for a_i, k in zip(a, wave_numbers_of(grid, numbers), strict=True)))
    values = _values(formula, grid, numbers)
    if (faults := abs(values.imag) > MAX_ASYMMETRY * abs(values).max(initial=0)).any():
        raise InputError(
            f"should be real, or else the norm is not conserved; at {first_mode_in(faults, grid, numbers)} it is not. "
            "For loss, use equation.damping or a complex V.",
            KEY,
        )
    return values.real


def _values(formula: Formula, grid: Grid, numbers: ModeNumbers) -> np.ndarray:
    """Return one formula's values. The Nyquist mode has no sign, so it gets the mean of both."""
    refuse_other_variables(formula, grid.dim, KEY)
    one, other = (values_on_modes(formula, grid, each, KEY) for each in (numbers, with_nyquist_reversed(grid, numbers)))
    with np.errstate(all="ignore"):
        values = (one + other) / 2
    if not np.isfinite(values).all():
        raise InputError(f"is not finite at {first_mode_in(~np.isfinite(values), grid, numbers)}", KEY)
    return values


def relative_frequencies(matrices: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
    """Return, by mode and component, a bound on how far D's eigenvalues lie from that component's own at k = 0."""
    return abs(matrices - np.diag(at_zero.diagonal())).sum(axis=-1)


def dispersion_at_zero(equation: Equation, grid: Grid) -> np.ndarray:
    """Return the matrix D at k = 0."""
    return dispersion_matrices(equation, grid, [np.zeros(1, int)] * grid.dim)[(0,) * grid.dim]


def dispersion_scales(equation: Equation, grid: Grid) -> DispersionScales:
    """Return the scales of D, from a sample of the grid's modes. Any fault there is refused."""
    for component in equation.coefficients:
        if len(a := component.a_along(grid.dim)) != grid.dim:
            raise InputError(f"has {len(a)} values, but the grid is {grid.dim}-D", "equation.a")
    numbers = sampled_mode_numbers(grid, len(equation.names) ** 2)
    matrices, at_zero = dispersion_matrices(equation, grid, numbers), dispersion_at_zero(equation, grid)
    energies, spinors = np.linalg.eigh(matrices)
    least = np.unravel_index(_longest_of_least(energies[..., 0], numbers), energies.shape[:-1])
    lowest = [along[n] for along, n in zip(numbers, least, strict=True)]
    # If D is least among the shortest waves, it goes on falling beyond them.
    is_bounded = all(abs(n) < _highest_signed(points) for n, points in zip(lowest, period_shape(grid), strict=True))
    opposite = dispersion_matrices(equation, grid, [np.array([-n]) for n in lowest])[(0,) * grid.dim]
    k = 2 * math.pi * np.array(lowest) / grid.lengths

    lines = [_along_axis(equation, grid, axis, at_zero) for axis in range(grid.dim)]
    speeds, resolved_a, line_peaks = (np.array(each).T for each in zip(*lines, strict=True))  # by component and axis
    line_peaks[~line_peaks.any(axis=1)] = 1  # as for kx ky, which is 0 along both axes
    peaks = relative_frequencies(matrices, at_zero).reshape(-1, len(equation.names)).max(axis=0)
    shortest_a = line_peaks * (peaks / line_peaks.sum(axis=1))[:, None] * (np.array(grid.spacing) / math.pi) ** 2
    resolved_a = np.where(resolved_a, abs(resolved_a) if is_bounded else resolved_a, shortest_a)
    return DispersionScales(
        grid,
        resolved_a=tuple(map(tuple, resolved_a.tolist())),
        shortest_a=tuple(map(tuple, np.copysign(shortest_a, resolved_a).tolist())),
        speeds=tuple(map(tuple, speeds.tolist())),
        is_bounded_below=is_bounded,
        lowest_waves=tuple(
            (tuple(at.tolist()), tuple(spinor.tolist()))
            for at, spinor in ((k, spinors[least][:, 0]), (-k, np.linalg.eigh(opposite)[1][:, 0]))
        ),
    )


def _longest_of_least(energies: np.ndarray, numbers: ModeNumbers) -> int:
    """Return the flat index of the longest wave among those of the least energy."""
    distances = sum(np.ix_(*map(abs, numbers)))
    return int(np.argmin(np.where(energies == energies.min(), distances, np.inf)))


def _highest_signed(points: int) -> int:
    """Return the highest mode number below the Nyquist mode's, but at least 1."""
    return max((points - 1) // 2, 1)


def _along_axis(equation: Equation, grid: Grid, axis: int, at_zero: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return by component the group velocity at k = 0, the a of a resolved wave, and the most that D changes."""
    highest = _highest_signed(period_shape(grid)[axis])
    sizes = np.array([1, math.ceil(RESOLVED_SHARE * highest), highest])
    numbers = [np.append(sizes, -sizes) if each == axis else np.zeros(1, int) for each in range(grid.dim)]
    changes = (dispersion_matrices(equation, grid, numbers) - at_zero).reshape(2, len(sizes), *at_zero.shape)
    k = 2 * math.pi * sizes / grid.lengths[axis]
    by_size = abs(changes).sum(axis=-1).max(axis=0)
    speeds = abs(changes[0, 0] - changes[1, 0]).sum(axis=-1) / (2 * k[0])
    curvature = changes[:, 1].sum(axis=0).diagonal().real
    return speeds, np.where(curvature < 0, -1, 1) * by_size[1] / k[1] ** 2, by_size.max(axis=0)
