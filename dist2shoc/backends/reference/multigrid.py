"""The multigrid kernels in NumPy, with every operation in the order of the compiled ones."""

import functools

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ..kernels import Launch
from ..multigrid import FLOAT, JACOBI_DAMPING, GhostedArray, MultigridKernels, Sweep, Transfer


class NumpyMultigrid(MultigridKernels):
    """The multigrid kernels of the numpy back end."""

    def sweep(self, sweep: Sweep) -> Launch:
        return functools.partial(_store, sweep.out, functools.partial(_swept, sweep))

    def transfer(self, transfer: Transfer) -> Launch:
        return functools.partial(_store, transfer.out, functools.partial(_transferred, transfer))


def _store(out: GhostedArray, values_on: functools.partial[np.ndarray]) -> None:
    """Fill an array piece by piece, so that temporaries stay small."""
    with np.errstate(all="ignore"):
        for box in boxes.pieces(boxes.from_shape(out.shape)):
            _on(out, box)[...] = values_on(box)


def _on(array: GhostedArray, box: Box, axis: int = 0, by: int = 0) -> np.ndarray:
    """Return a view of a box of an array, shifted along an axis."""
    shifts = [1 + by * (other == axis) for other in range(len(box))]
    return array.with_ghosts[tuple(slice(r.start + n, r.stop + n) for r, n in zip(box, shifts, strict=True))]


def _rows_on(table: np.ndarray, box: Box, axis: int) -> np.ndarray:
    """Return a table's rows for a box, shaped to broadcast along an axis."""
    rows = table[:, box[axis].start : box[axis].stop]
    return rows.reshape(len(table), -1, *[1] * (len(box) - 1 - axis))


def _swept(sweep: Sweep, box: Box) -> np.ndarray:
    stencil = sweep.stencil
    x, b, diagonal = (_on(array, box) for array in (sweep.x, sweep.b, stencil.diagonal))
    is_open, all_weights, differences = np.ones((), FLOAT), np.zeros((), FLOAT), np.zeros((), FLOAT)
    for axis, (scale, table) in enumerate(zip(stencil.scales, stencil.weights, strict=True)):
        rows = _rows_on(table, box, axis)
        below, above = FLOAT.type(scale) * rows[:2]
        is_open, all_weights = is_open * rows[2], all_weights + (below + above)
        if sweep.result in ("residual", "next"):
            to_below, to_above = (x - _on(sweep.x, box, axis, by) for by in (-1, 1))
            differences = differences + (below * to_below + above * to_above)
    damped = diagonal + is_open * (FLOAT.type(1 / JACOBI_DAMPING) * all_weights)
    if sweep.result in ("first", "plus_first"):
        return b / damped if sweep.result == "first" else x + b / damped
    residual = b - (diagonal * x + is_open * differences)
    return residual if sweep.result == "residual" else x + residual / damped


def _transferred(transfer: Transfer, box: Box) -> np.ndarray:
    axis = transfer.axis
    lines = _on(transfer.source, boxes.with_axis(box, axis, range(-1, transfer.source.shape[axis] + 1)))
    first = transfer.first[box[axis].start : box[axis].stop] + 1
    total = np.zeros((), FLOAT)
    for tap, weights in enumerate(_rows_on(transfer.weights, box, axis)):
        total = total + weights * np.minimum(lines[(slice(None),) * axis + (first + tap,)], FLOAT.type(transfer.limit))
    return total
