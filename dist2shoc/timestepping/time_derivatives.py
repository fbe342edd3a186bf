"""Finds how fast a state changes, from a few Euler steps that are taken in the work fields.

Their differences are psi's time derivatives, with every term and wall in them. psi itself is not touched.
"""

import math

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Stage
from ..discretization import boxes
from ..parallel.exact_sums import limbs_of, to_floats
from ..physics.model import Model
from ..physics.sample import Sample
from .rk4_error import ERROR_ORDER
from .step_builder import StepBuilder

MAX_CHANGE = 0.15  # of psi in one Euler step; beyond it the density would stray
MAX_RETRIES = 20  # each at least halves the step
MAX_SHRINK = 1e6  # the largest change of psi that is believed when the step is shortened
MAX_PIECES = 16  # each is a round of halo exchanges
MIN_MARGINS = 6  # a patch that is thinner than this many margins would gain nothing from pieces

Piece = list[list[range]]  # for each Euler step, the runs of planes that it covers


def time_differences(
    model: Model, builder: StepBuilder, sample: Sample, time: float, interval: float, time_left: float = math.inf
) -> tuple[float, np.ndarray]:
    """Return an interval no longer than the given one, and the norms of psi's 0th to 5th differences over it.

    The norms are relative to the 0th, and V is frozen at `time`. A source or a coupling may build psi up from nothing:
    its size is then what that builds in the `time_left`. All ranks must call it.
    """
    terms = model.equation.terms
    can_grow = model.domain.components > 1 or bool(terms and not terms.conserves_norm)
    rounding = float(np.finfo(model.domain.real).eps) * 2.0 ** np.arange(ERROR_ORDER + 1)
    at_rest = np.array([1, *rounding[1:]])
    if not sample.density.any() and not can_grow:
        return interval, at_rest
    for _ in range(MAX_RETRIES):
        with np.errstate(all="ignore"):
            squares = _squared_differences(model, sample, _euler_steps(model, builder, sample, time, interval))
            if can_grow and not squares.any():
                return interval, at_rest
            if can_grow:
                squares = _against_future_size(squares, time_left / interval)
            totals = squares.sum(axis=1)
            differences = np.sqrt(totals / totals[0])
        if np.isfinite(differences).all() and differences[1] <= MAX_CHANGE:
            break
        change = np.clip(np.nan_to_num(differences[1]), 2 * MAX_CHANGE, MAX_SHRINK)
        interval *= 2.0 ** math.floor(math.log2(MAX_CHANGE / change))
    return interval, np.maximum(np.nan_to_num(differences, nan=1, posinf=1), rounding)


def _squared_differences(model: Model, sample: Sample, values: np.ndarray) -> np.ndarray:
    """Return the weighted squares of the differences of the sampled values, summed, with shape (order, component)."""
    components = model.domain.components
    squares = np.array([abs(np.diff(values, order, axis=0)[0]) ** 2 for order in range(ERROR_ORDER + 1)])
    squares *= sample.weights[sample.is_local(sample.indices)]
    rows = squares.reshape((ERROR_ORDER + 1) * components, squares.shape[1] // components)
    return np.reshape(to_floats(model.world.sum_integers(limbs_of(rows))), (ERROR_ORDER + 1, components))


def _against_future_size(squares: np.ndarray, steps_left: float) -> np.ndarray:
    """Rescale the squared differences, of shape (order, component).

    A component that grows from zero is measured against the size that it will soon reach.
    """
    present, first, second, third = squares[:4]
    future = first * np.fmin(np.fmin(first / second, np.sqrt(first / third)), steps_left**2)
    sizes = np.fmax(present, future)
    return np.vstack([sizes, squares[1:]]) / np.fmax(sizes / (present.max() or sizes.max()), 1)


def _euler_steps(model: Model, builder: StepBuilder, sample: Sample, time: float, interval: float) -> np.ndarray:
    """Return psi at this rank's entries of the sample, now and after each Euler step, with shape (step, entry)."""
    workspace, hamiltonian, backend, domain = model.workspace, model.hamiltonian, model.backend, model.domain
    tables = hamiltonian.potential.at(time)
    is_local = sample.is_local(sample.indices)
    indices, components = sample.indices[is_local], sample.components[is_local]
    values = np.zeros((ERROR_ORDER + 1, len(indices)), complex)
    values[0] = sample.psi[is_local]
    pieces = _pieces(type(backend), domain, backend.threads)
    # Every rank takes part in the exchanges of every piece, if need be with an empty one.
    pieces += [[[]] * ERROR_ORDER] * (int(model.world.maximum(len(pieces))[0]) - len(pieces))
    for piece in pieces:
        in_piece = np.isin(indices[:, 0] - domain.patch.box[0].start, [plane for run in piece[-1] for plane in run])
        before = workspace.psi
        for step, runs in enumerate(piece, 1):
            after = workspace.work[step % 2]
            stage = Stage(hamiltonian.operands(before, tables), start=before, out=after, weight=interval)
            launches = builder.stage(stage, [boxes.with_axis(domain.box, 0, run) for run in runs])
            backend.synchronize()
            for launch in launches:
                launch()
            values[step, in_piece] = sample.read(after, indices[in_piece], components[in_piece])
            before = after
        if backend.has_sparse_stages(domain, backend.threads):
            for field in workspace.work[:2]:
                backend.clear(field)
    return values


def _pieces(backend_type: type[Backend], domain: Domain, threads: int) -> list[Piece]:
    """Return the pieces in which the Euler steps cover the patch. The first is its two ends.

    Where work fields take memory only as they are touched, small pieces keep that low. Each step covers a margin round
    the piece, wide enough for the stencils of those that follow.
    """
    planes = domain.box[0]
    reach = domain.scheme.steps + ("msd" in domain.grid.boundary)
    widest = (ERROR_ORDER - 1) * reach
    if not backend_type.has_sparse_stages(domain, threads) or len(planes) < MIN_MARGINS * widest:
        return [[[planes]] * ERROR_ORDER]
    margins = range(widest, -1, -reach)
    pieces = [[[planes[: widest + margin], planes[-widest - margin :]] for margin in margins]]
    inner = planes[widest:-widest]
    for run in boxes.even_pieces(inner, min(len(inner) // (2 * widest), MAX_PIECES)):
        pieces.append([[range(run.start - margin, run.stop + margin)] for margin in margins])
    return pieces


def euler_step_bytes(backend_type: type[Backend], domain: Domain, threads: int) -> int:
    """Return the memory that the Euler steps touch in two work fields, where a time step leaves those untouched."""
    if not backend_type.has_sparse_stages(domain, threads):
        return 0
    planes = max(sum(map(len, (*piece[0], *piece[1]))) for piece in _pieces(backend_type, domain, threads))
    return planes * backend_type.layer_bytes(domain)
