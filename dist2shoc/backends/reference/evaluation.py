"""Evaluates a formula at each point in NumPy, piece by piece. It reads any layout in host memory."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ...discretization.stencils import Stencils
from ...formulas.expression import evaluate_all
from ...formulas.local_terms import coordinate_values
from ...formulas.pointwise import Operand
from ...parallel.reproducible_sums import split
from ..evaluation import Evaluator, FormulaJob, GridArray, Groups, Stored, Summation
from ..layout import Field, join_real_and_imaginary

_quiet = np.errstate(all="ignore")  # the callers look for values that are not finite


def _take(array: GridArray, indices: Sequence[np.ndarray]) -> np.ndarray:
    """Return an array's values at every combination of one index for each axis."""
    if not isinstance(array, Field):
        return array[np.ix_(*indices)].astype(complex)
    points = np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1)
    values = join_real_and_imaginary(array.memory[array.layout.offsets(points.reshape(-1, len(indices)))])
    return values.reshape(points.shape[:-1]).astype(complex)


def _largest_finite(values: np.ndarray) -> float:
    return float(np.max(abs(values), initial=0, where=np.isfinite(values)))


class NumpyEvaluator(Evaluator):
    """Does a formula's job with NumPy."""

    def __init__(self, job: FormulaJob, coordinates: Sequence[np.ndarray], stencils: Sequence[Stencils] = ()) -> None:
        super().__init__(job, coordinates, stencils)
        self._coordinates = coordinates
        self._stencils = stencils

    def _operand(self, operand: Operand, array: GridArray, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return an array's values or derivative at every combination of the indices."""
        terms_by_axis = []
        for axis, own in enumerate(indices):
            terms = [(own, np.ones(len(own)))]
            if order := operand.orders[axis]:
                stencils = self._stencils[axis]
                rows = stencils.rows_of(own)
                terms = list(zip(own + stencils.shifts[rows].T, stencils.weights[order - 1, rows].T, strict=True))
            terms_by_axis.append(terms)
        total = np.zeros((), complex)
        for combination in itertools.product(*terms_by_axis):
            neighbours, weights = zip(*combination, strict=True)
            total = total + math.prod(np.ix_(*weights)) * _take(array, neighbours)
        return total

    def _values(self, operands: Sequence[GridArray], indices: Sequence[np.ndarray], time: float) -> np.ndarray:
        """Return the formula's parts, along a first axis, at every combination of the indices."""
        mesh = np.ix_(*(along[own] for along, own in zip(self._coordinates, indices, strict=True)))
        known = coordinate_values(mesh, time)
        for operand in self.job.formula.operands:
            values = self._operand(operand, operands[operand.array], indices)
            known |= dict(zip(operand.parts, (values.real, values.imag), strict=True))
        shape = tuple(map(len, indices))
        return np.array([np.broadcast_to(part, shape) for part in evaluate_all(self.job.formula.parts, known)])

    def _everywhere(self, operands: Sequence[GridArray], time: float) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield each piece of the box, with the formula's parts on it."""
        for box in boxes.pieces(boxes.from_shape(self.shape)) if all(self.shape) else ():
            yield box, self._values(operands, list(map(np.array, box)), time)

    @_quiet
    def store(self, operands: Sequence[GridArray], targets: Sequence[GridArray], time: float = 0.0) -> Stored:
        largest, has_plus_infinity, has_other_faults = 0.0, False, False
        for box, values in self._everywhere(operands, time):
            largest = max(largest, _largest_finite(values))
            is_plus_infinity = np.isposinf(values[0])
            has_plus_infinity |= bool(is_plus_infinity.any())
            has_other_faults |= bool((~np.isfinite(values)).sum() > is_plus_infinity.sum())
            parts = iter(values)
            for target in targets:
                is_complex = target.layout.parts > 1 if isinstance(target, Field) else target.dtype.kind == "c"
                joined = join_real_and_imaginary(np.array(list(itertools.islice(parts, 1 + is_complex))))
                if isinstance(target, Field):
                    target.layout.write(target.memory, box, joined)
                else:
                    target[boxes.slices(box)] = joined
        return Stored(largest, has_plus_infinity, has_other_faults)

    def sum(self, groups: Sequence[Groups]) -> Summation:
        members = [np.nonzero(along.indices >= 0) for along in groups]  # the group and the place of each point

        @_quiet
        def add_up(operands: Sequence[GridArray], time: float, splitters: Sequence[float]) -> tuple[np.ndarray, float]:
            sums = np.zeros((len(splitters), len(self.job.formula.parts), *(len(along.indices) for along in groups)))
            largest = 0.0
            for box in boxes.pieces(boxes.from_shape([len(group) for group, _ in members])):
                chosen = [
                    (group[cut], place[cut]) for (group, place), cut in zip(members, boxes.slices(box), strict=True)
                ]
                indices = [along.indices[where] for along, where in zip(groups, chosen, strict=True)]
                weights = [along.weights[where] for along, where in zip(groups, chosen, strict=True)]
                terms = math.prod(np.ix_(*weights)) * self._values(operands, indices, time)
                largest = max(largest, _largest_finite(terms))
                parts, touched = split(terms, splitters), []
                for axis, (group, _) in enumerate(chosen):
                    parts = np.add.reduceat(parts, np.flatnonzero(np.diff(group, prepend=-1)), axis=2 + axis)
                    touched.append(slice(group[0], group[-1] + 1))
                sums[:, :, *touched] += parts
            return sums, largest

        return add_up

    def histogram(self, bins: int) -> Summation:
        @_quiet
        def add_up(operands: Sequence[GridArray], time: float, splitters: Sequence[float]) -> tuple[np.ndarray, float]:
            sums, largest = np.zeros((len(splitters), bins)), 0.0
            for _, (terms, numbers) in self._everywhere(operands, time):
                largest = max(largest, _largest_finite(terms))
                for level, parts in zip(sums, split(terms, splitters), strict=True):
                    level += np.bincount(numbers.astype(int).ravel(), parts.ravel(), bins)
            return sums, largest

        return add_up
