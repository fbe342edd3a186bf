"""Finds how fast a state changes, from a few Euler steps that are taken aside.

Their differences are psi's time derivatives, with every term and wall in them, and psi itself is not touched.
"""

import functools
import math

import numpy as np

from ..backends.kernels import Operands, Stage
from ..discretization import boxes
from ..parallel.exact_sums import limbs_of, to_floats
from ..physics.compact import compact_stages, in_order
from ..physics.model import System
from ..physics.sample import Sample
from ..physics.workspace import probe_pieces
from .rk4_error import ORDER

LARGEST_CHANGE = 0.15  # of psi in one Euler step; beyond it the density would stray


def time_differences(
    system: System, sample: Sample, time: float, interval: float, longest: float = math.inf
) -> tuple[float, np.ndarray]:
    """Collective. An interval no longer than the given one, and Spectrum.differences for it, with V as at `time`.

    A source or a coupling may feed psi from nothing. Its size is then what that builds within the `longest` time.
    """
    components, terms = system.domain.components, system.equation.terms
    is_fed = components > 1 or bool(terms and not terms.conserves_norm)
    rounding = float(np.finfo(system.domain.real).eps) * 2.0 ** np.arange(ORDER + 1)
    if not sample.density.any() and not is_fed:
        return interval, np.array([1, *rounding[1:]])
    for _ in range(20):
        with np.errstate(all="ignore"):
            values = _euler_steps(system, sample, time, interval)
            parts = np.array([abs(np.diff(values, n, axis=0)[0]) ** 2 for n in range(ORDER + 1)])
            parts *= sample.weights[sample.is_own(sample.indices)]
            rows = parts.reshape((ORDER + 1) * components, parts.shape[1] // components)
            each = np.reshape(to_floats(system.world.sum_integers(limbs_of(rows))), (ORDER + 1, components))
            if is_fed and not each.any():
                return interval, np.array([1, *rounding[1:]])
            squares = (_as_fed(each, longest / interval) if is_fed else each).sum(axis=1)
            differences = np.sqrt(squares / squares[0])
        if np.isfinite(differences).all() and differences[1] <= LARGEST_CHANGE:
            break
        interval *= 2.0 ** math.floor(math.log2(LARGEST_CHANGE / np.clip(np.nan_to_num(differences[1]), 0.3, 1e6)))
    return interval, np.maximum(np.nan_to_num(differences, nan=1, posinf=1), rounding)


def _as_fed(squares: np.ndarray, most_steps: float) -> np.ndarray:
    """By difference and component. Each has the size that it is about to reach, and counts no more than any other."""
    own, first, second, third = squares[:4]
    built = first * np.fmin(np.fmin(first / second, np.sqrt(first / third)), most_steps**2)
    sizes = np.fmax(own, built)
    return np.vstack([sizes, squares[1:]]) / np.fmax(sizes / (own.max() or sizes.max()), 1)


def _euler_steps(system: System, sample: Sample, time: float, interval: float) -> np.ndarray:
    """psi at this rank's sample points, now and after each step."""
    space, kernels, backend = system.space, system.hamiltonian.kernels, system.backend
    tables, is_own = system.hamiltonian.potential.at(time), sample.is_own(sample.indices)
    own, components = sample.indices[is_own], sample.components[is_own]
    values = np.zeros((ORDER + 1, len(own)), complex)
    values[0] = sample.psi[is_own]
    pieces = probe_pieces(type(backend), system.domain, backend.threads)
    # Every rank takes part in the exchanges of every piece.
    for number in range(int(system.world.maximum(len(pieces))[0])):
        piece = pieces[number] if number < len(pieces) else [[]] * ORDER
        within = np.isin(own[:, 0] - system.domain.patch.box[0].start, [plane for part in piece[-1] for plane in part])
        before = space.psi
        for level, parts in enumerate(piece, 1):
            after, operands = space.stages[level % 2], Operands(before, space.d, tables)
            kernel = functools.partial(kernels.stage, Stage(operands, before, after, interval))
            where = [boxes.with_axis(system.domain.box, 0, planes) for planes in parts]
            launches = in_order(space, compact_stages(space, kernels, operands, kernel, where))
            backend.synchronize()
            for launch in (*system.hamiltonian.mean_field_of(before), *launches):
                launch()
            values[level, within], before = sample.read(after, own[within], components[within]), after
        for field in space.stages[:2] if backend.has_sparse_stages(system.domain, backend.threads) else ():
            backend.clear(field)
    return values
