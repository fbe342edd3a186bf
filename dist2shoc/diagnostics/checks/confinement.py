"""Tells whether a potential is a trap, and whether a formula is periodic or localised."""

import functools

import numpy as np

from ...case.sources import FormulaSource, Source
from ...physics.model import Model
from ...physics.sample import scattered_points, values_at
from .faces import Face

LINE_POINTS = 256  # at most, at which V is read from a face to the middle of the box
OUTER_SHARES = (0.25, 0.5)  # of that line, which are compared with the rest; a lattice may have no peak in the first
FAR_LENGTHS = 3  # of the box, beyond a face: a V that has not stopped the gas by then is only a tilt
FELT_RISE = 0.02  # of the energy above V's least value; a smaller rise is only a tilt too
CLEAR_RISE = 0.05  # of V's range on the line: more than a lattice's peaks differ by, when they fall between points
PERIOD_POINTS = 256
VANISHED = 0.03  # of a formula's largest amplitude in the box
VANISHED_NOISE = 1e-9  # likewise, for noise that has an envelope and does not fill the box
SAME_VALUE = 1e-6  # of a formula's range, between one period and the next
KEPT_ANSWERS = 4  # each face asks the same of psi's formula and of V's


def is_trapped(model: Model, potential: Source, face: Face, through: tuple[int, ...], energy: float) -> bool:
    """Return whether V itself would hold back a gas of this energy, if the box went on beyond a face.

    V is read along the line that meets the face at the point `through`. All ranks must call it.
    """
    if potential.is_uniform or repeats_along(potential, face.axis, model.time):
        return False
    if isinstance(potential, FormulaSource) and _rises_beyond(potential, face, through, energy, model.time):
        return True
    grid = model.grid
    depths = np.unique(np.linspace(1, grid.shape[face.axis] // 2, LINE_POINTS).astype(int))
    line = np.tile(through, (len(depths), 1))
    line[:, face.axis] = face.indices(grid, depths)
    v = values_at(model, potential, line).real
    if not np.isfinite(v).all():  # only what lies before a hard wall counts
        v = v[: np.argmin(np.isfinite(v))]
    return len(v) >= 1 / min(OUTER_SHARES) and _rises_toward_start(v, energy)


def _rises_beyond(potential: FormulaSource, face: Face, through: tuple[int, ...], energy: float, time: float) -> bool:
    """Return whether a formula of V is higher beyond a face than before it, and far out is above this energy."""
    grid = potential.grid
    cells = grid.lengths[face.axis] / grid.spacing[face.axis]

    def along_line(lengths: np.ndarray) -> np.ndarray:
        line = np.tile(through, (len(lengths), 1)).astype(float)
        line[:, face.axis] = cells * (1 + lengths if face.side else -lengths)
        return potential.at_points(grid.box, line, np.array([time]))[0].real

    lengths = np.linspace(0, 1, LINE_POINTS)
    outside, mirrored, far = along_line(lengths), along_line(-lengths), along_line(FAR_LENGTHS + lengths)
    if not np.isfinite([outside, mirrored]).all():
        return False
    return bool(np.mean(outside - mirrored) > CLEAR_RISE * np.ptp([outside, mirrored]) and far.min() > energy)


def _rises_toward_start(v: np.ndarray, energy: float) -> bool:
    """Return whether V, from a face to the middle of the box, is that of a trap or of a well's rim."""
    margin = max(CLEAR_RISE * np.ptp(v), FELT_RISE * (energy - v.min()))
    splits = [round(share * len(v)) for share in OUTER_SHARES]
    is_rising = any(v[:split].max() - v[split:].max() > margin for split in splits)
    is_well = v[0] > energy and v[0] > v.min() and v.max() - v[: splits[0]].min() < margin
    return bool(is_rising or is_well)


def repeats_along(source: Source | None, axis: int, time: float) -> bool:
    """Return whether a field is a formula that varies along an axis, and has the box's length as a period."""
    return isinstance(source, FormulaSource) and _repeating_axes(source, time)[axis]


@functools.lru_cache(KEPT_ANSWERS)
def _repeating_axes(source: FormulaSource, time: float) -> list[bool]:
    """Return repeats_along() for each axis. A long formula takes about as long on many points as on a few."""
    grid = source.grid
    periods = np.divide(grid.lengths, grid.spacing)
    shifts = np.vstack([np.zeros(grid.dim), np.eye(grid.dim), np.diag(periods)])
    points = scattered_points(grid.shape, PERIOD_POINTS) + shifts[:, None]
    values = source.at_points(grid.box, points.reshape(-1, grid.dim), np.array([time]))
    here, *shifted = np.nan_to_num(values, posinf=0, neginf=0).reshape(len(shifts), -1)
    next_door, beyond = abs(np.array(shifted) - here).max(axis=1).reshape(2, grid.dim)
    limit = SAME_VALUE * abs(here - here[0]).max()
    return ((beyond <= limit) & (limit < next_door)).tolist()


def dies_away(source: FormulaSource, face: Face, time: float) -> bool:
    """Return whether a formula's density has all but vanished, one box's length beyond a face."""
    grid = source.grid
    points = scattered_points(grid.shape, PERIOD_POINTS)
    shift = (2 if face.side else -2) * grid.shape[face.axis] * np.eye(grid.dim)[face.axis]
    inside, beyond = (abs(source.at_points(grid.box, at, np.array([time]))[0]).max() for at in (points, points + shift))
    return bool(beyond < (VANISHED_NOISE if source.has_noise else VANISHED) * inside)
