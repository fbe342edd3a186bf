"""The shape and wave numbers of the grid's Fourier transform, and formulas of those wave numbers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.expression import Symbol
from ..formulas.formula import VARIABLES, Formula, names_in
from ..formulas.pointwise import coordinate_symbols
from .grid import AXES, Grid

WAVE_NUMBERS = ("kx", "ky", "kz", "k")
SAMPLED_MODES = 1 << 17  # that stand for all of a larger grid's; NumPy takes milliseconds over so many

# For each axis, some whole numbers of wavelengths in the box. The Nyquist mode's is positive.
ModeNumbers = Sequence[np.ndarray]


def period_shape(grid: Grid) -> tuple[int, ...]:
    """Return the points in one period of each axis. A walled axis leaves out its upper wall."""
    return tuple(points - (kind != "periodic") for points, kind in zip(grid.shape, grid.boundary, strict=True))


def doubled(grid: Grid) -> Grid:
    """Return the periodic grid with the same spacing, whose period is twice the box."""
    return Grid([2 * points for points in period_shape(grid)], [(0, 2 * side) for side in grid.lengths], "periodic")


def mode_numbers(grid: Grid, modes: Box) -> ModeNumbers:
    """Return the mode numbers of a box of Fourier modes."""
    axes = zip(period_shape(grid), (np.array(indices, int) for indices in modes), strict=True)
    return [np.where(2 * indices > points, indices - points, indices) for points, indices in axes]


def sampled_mode_numbers(grid: Grid, values_at_each: int = 1) -> ModeNumbers:
    """Return all mode numbers of a small grid; or of a large one, the longest waves and an even choice of the rest."""
    count = max(int((SAMPLED_MODES / values_at_each) ** (1 / grid.dim)) // 4, 2)
    sample = []
    for points in period_shape(grid):
        highest = points // 2
        sizes = np.union1d(np.arange(min(count, highest)), np.linspace(0, highest, count).round().astype(int))
        sizes = np.union1d(sizes, (points - 1) // 2)  # the shortest wave that has a sign
        sample.append(np.union1d(sizes, -sizes[2 * sizes < points]))
    return sample


def with_nyquist_reversed(grid: Grid, numbers: ModeNumbers) -> ModeNumbers:
    """Return the mode numbers with the other sign for each Nyquist mode, which on the grid is the same wave."""
    return [
        np.where(2 * along == points, -along, along) for along, points in zip(numbers, period_shape(grid), strict=True)
    ]


def wave_numbers_of(grid: Grid, numbers: ModeNumbers) -> tuple[np.ndarray, ...]:
    """Return the angular wave numbers of these mode numbers: an array for each axis, shaped to broadcast."""
    return np.ix_(*(2 * math.pi / length * along for length, along in zip(grid.lengths, numbers, strict=True)))


def wave_numbers(grid: Grid, modes: Box, for_first_derivative: bool = False) -> tuple[np.ndarray, ...]:
    """Return the angular wave numbers of a box of Fourier modes: an array for each axis, shaped to broadcast.

    The Nyquist mode has no sign, so for a first derivative its wave number is 0.
    """
    numbers = mode_numbers(grid, modes)
    if for_first_derivative:
        numbers = [(one + other) // 2 for one, other in zip(numbers, with_nyquist_reversed(grid, numbers), strict=True)]
    return wave_numbers_of(grid, numbers)


def wave_number_symbols(grid: Grid, for_first_derivative: bool = False) -> list[Symbol]:
    """Return the same as stand-ins, for a formula whose coordinates are the wave numbers."""
    k = coordinate_symbols()[: grid.dim]
    if not for_first_derivative:
        return k
    # This limit lies between the Nyquist mode and the highest other, whether the number of points is even or odd.
    limits = (
        math.pi / length * (points - 0.5) for points, length in zip(period_shape(grid), grid.lengths, strict=True)
    )
    return [k_i * (k_i < limit) for k_i, limit in zip(k, limits, strict=True)]


def wave_number_formula(text: str, names: Mapping[str, Any], fields: Sequence[str] = ()) -> Formula:
    """Return a formula of the wave numbers, and not of the place. `names` are the case's constants and definitions."""
    if taken := names_in(text, [name for name in WAVE_NUMBERS if name in names or name in fields]):
        raise InputError(
            f"uses {taken[0]}, which is a wave number here, and also a name of the case's own. Rename that."
        )
    formula = Formula(text, names, (*fields, *WAVE_NUMBERS))
    if place := sorted(formula.variables & set(AXES)):
        raise InputError(f"uses {place[0]}, but is a formula of the wave numbers kx, ky, kz and k")
    return formula


def refuse_other_variables(formula: Formula, dim: int, key: str) -> None:
    """Raise an InputError if a formula of the wave numbers alone uses the time, or an axis that the grid lacks."""
    if others := sorted(formula.variables & set(VARIABLES)):
        raise InputError(f"uses {others[0]}, but is a formula of the wave numbers kx, ky, kz and k alone", key)
    if missing := sorted(formula.variables & set(WAVE_NUMBERS[dim:-1])):
        raise InputError(f"uses {missing[0]}, but the grid is {dim}-D", key)


def wave_number_values(k: Sequence[Any]) -> dict[str, Any]:
    """Return the value of each name in WAVE_NUMBERS, given the wave numbers along the grid's axes."""
    return dict(zip(WAVE_NUMBERS, k, strict=False)) | {"k": np.sqrt(sum(k_i * k_i for k_i in k))}


def values_on_modes(formula: Formula, grid: Grid, numbers: ModeNumbers, key: str) -> np.ndarray:
    """Return a formula's values at every combination of the mode numbers. `key` names it in any error."""
    try:
        values = formula.tree.evaluate(wave_number_values(wave_numbers_of(grid, numbers)))
    except InputError as error:
        raise InputError(error.message, key) from None
    return np.broadcast_to(values, tuple(map(len, numbers)))


def first_mode_in(mask: np.ndarray, grid: Grid, numbers: ModeNumbers) -> str:
    """Return the wave numbers of the first mode in a mask, in words."""
    index = np.unravel_index(np.argmax(mask), mask.shape)
    axes = zip(WAVE_NUMBERS, wave_numbers_of(grid, numbers), index, strict=False)
    return ", ".join(f"{name} = {k.ravel()[n]:.6g}" for name, k, n in axes)
