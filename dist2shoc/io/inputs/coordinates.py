"""Compares the coordinates in a file with the grid's."""

import math

import numpy as np

from ...case.grid import AXES, Grid
from ...errors import InputError
from .contents import FieldRequest
from .resample import SavedAxis

RESAMPLE_ADVICE = "To interpolate it onto this grid, add resample = true."
TOLERANCE = 0.05  # in spacings: by this much a coordinate may be off for no reason but how it was printed
MAX_ROUNDING = 1.01  # in spacings: coordinates that were rounded more coarsely would not tell the points apart
MAX_DECIMALS = 15


def is_even(coordinates: np.ndarray) -> bool:
    """Return whether coordinates are evenly spaced, as far as their rounding lets one tell."""
    values = coordinates.astype(float)
    spacing = abs(values[-1] - values[0]) / max(len(values) - 1, 1)
    misfit = abs(values - np.linspace(values[0], values[-1], len(values))).max()
    return bool(misfit <= TOLERANCE * spacing + min(_rounding(coordinates), MAX_ROUNDING * spacing))


def _rounding(coordinates: np.ndarray) -> float:
    """Return the last place of the largest coordinates: in their binary type, or as decimals that are not whole."""
    if coordinates.dtype.kind != "f":
        return 0.0
    largest = float(abs(coordinates).max())
    if not 0 < largest < math.inf or (coordinates % 1 == 0).all():
        return 0.0
    leading = 10.0 ** math.floor(math.log10(largest))
    # With a fixed number of digits, the small ones have more decimals. The decade below counts if few reach this one.
    large = coordinates[abs(coordinates) >= min(leading, largest / 2)].astype(float) / leading
    decimals = next((n for n in range(MAX_DECIMALS) if np.allclose(large.round(n), large, 0, 1e-13)), MAX_DECIMALS)
    return max(leading / 10**decimals, float(np.spacing(coordinates.dtype.type(largest))))


def mismatch(coordinates: np.ndarray, axis: int, request: FieldRequest, tolerance: float = TOLERANCE) -> str:
    """Return a warning if rising coordinates span another range than the grid's, or "". Refuse uneven ones."""
    grid, name = request.grid, AXES[axis]
    if not is_even(coordinates):
        _require_rising(coordinates, name, request)
        gaps = np.diff(coordinates)
        raise InputError(
            f"in {request.path} the points along {name} are unevenly spaced, from {gaps.min():.3g} to {gaps.max():.3g} "
            f"apart. {RESAMPLE_ADVICE}"
        )
    first, last = (grid.coordinates(axis, range(end, end + 1))[0] for end in (0, grid.shape[axis] - 1))
    if max(abs(first - coordinates[0]), abs(last - coordinates[-1])) <= tolerance * grid.spacing[axis]:
        return ""
    other_axis = " If it is another axis, say so with `axes`." if grid.dim > 1 and tolerance == TOLERANCE else ""
    return (
        f"its {name} runs from {coordinates[0]:.9g} to {coordinates[-1]:.9g}, but the grid's from {first:.9g} to "
        f"{last:.9g}. It is taken point for point, and so stretched or moved. {RESAMPLE_ADVICE}{other_axis}"
    )


def _require_rising(coordinates: np.ndarray, name: str, request: FieldRequest) -> None:
    if not (np.diff(coordinates) > 0).all():
        raise InputError(
            f"in {request.path} the coordinates {name} neither rise nor fall throughout, or one is NaN. Save the field "
            "in their order, as fftshift does for an FFT's."
        )


def saved_axis(coordinates: np.ndarray | None, axis: int, request: FieldRequest) -> SavedAxis:
    """Return a file's points along one axis, for resampling. `coordinates` should rise."""
    grid, name = request.grid, AXES[axis]
    if coordinates is None:
        raise InputError(f"resample needs the coordinates {name}, which {request.path} does not hold")
    values, is_regular = coordinates.astype(float), is_even(coordinates)
    if not (is_regular and values[-1] > values[0]):
        _require_rising(values, name, request)
    # Ends that are the grid's but for rounding must not leave its outermost points outside.
    for end in (0, -1):
        nearest = _nearest_end(grid, axis, values[end])
        values[end] = nearest if abs(nearest - values[end]) <= TOLERANCE * grid.spacing[axis] else values[end]
    spacing = (values[-1] - values[0]) / (len(values) - 1)
    spans_period = abs(len(values) * spacing - grid.lengths[axis]) <= TOLERANCE * spacing
    is_periodic = is_regular and spans_period and grid.boundary[axis] == "periodic"
    first, last = grid.coordinates(axis)[[0, -1]]
    if request.setting == "potential" and not is_periodic and (first < values[0] or last > values[-1]):
        raise InputError(
            f"{request.path} gives V from {name} = {values[0]:g} to {values[-1]:g}, but the grid reaches from "
            f"{first:g} to {last:g}"
        )
    return SavedAxis(values[0], spacing, len(values), is_periodic, None if is_regular else values)


def _nearest_end(grid: Grid, axis: int, position: float) -> float:
    return float(min(grid.coordinates(axis)[[0, -1]], key=lambda end: abs(end - position)))
