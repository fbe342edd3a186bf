"""Turns a formula's job into the kernel of pointwise.h, and into the struct that it takes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...discretization.stencils import Stencils
from ..domain import Domain
from ..evaluation import Evaluator, FormulaJob, GridArray, Groups, Stored, Summation
from .formula_code import pointwise_function
from .items import ItemKernels
from .records import Lengths, copy_of, fill, kernel_file

KERNEL, KERNEL_FILE = "pointwise", "compiled/pointwise.h"
ACTIONS = ("store", "sum", "histogram")
PLUS_INFINITE, OTHER_FAULT = 1, 2  # as pointwise.h numbers them
_ONE_POINT = Groups(np.zeros((1, 1), int), np.ones((1, 1)))  # along an axis that the grid lacks


def _lengths(job: FormulaJob) -> Lengths:
    """Return the number of arrays that a job's kernel reads and writes."""
    read = max((operand.array + 1 for operand in job.formula.operands), default=1)
    return Lengths(arrays=read + len(job.formula.parts))


def job_source(kind: type[ItemKernels], domain: Domain, job: FormulaJob) -> tuple[str, np.ndarray]:
    """Return the source of a job's kernel, and the constants that it takes."""
    code, constants = pointwise_function(job.formula, domain.grid.dim)
    defines = {name.upper(): number for number, name in enumerate(ACTIONS)} | {
        "ACTION": ACTIONS.index(job.action),
        "LEVELS": job.levels,
        "OPERANDS": len(job.formula.operands),
        "RESULTS": len(job.formula.parts),
        "WIDTH": 2 * domain.scheme.steps + 1 if job.formula.has_derivatives else 1,
    }
    code = kernel_file("compiled/primitives.h") + code + kernel_file(KERNEL_FILE)
    return kind.source(domain, _lengths(job), defines, code), constants


def _spread(groups: Groups, count: int) -> Groups:
    """Deal the points of a single group out to `count` groups, in turn."""
    padding = -groups.indices.size % count
    indices = np.append(groups.indices, np.full(padding, -1))
    return Groups(indices.reshape(-1, count).T, np.append(groups.weights, np.zeros(padding)).reshape(-1, count).T)


class CompiledEvaluator(Evaluator):
    """Does a formula's job in a kernel of its own. All ranks must construct it together."""

    def __init__(
        self,
        kernels: ItemKernels,
        job: FormulaJob,
        coordinates: Sequence[np.ndarray],
        stencils: Sequence[Stencils] = (),
    ) -> None:
        super().__init__(job, coordinates, stencils)
        self._kernels = kernels
        source, constants = job_source(type(kernels), kernels.domain, job)
        self._module = kernels.load(source, KERNEL)
        self._absent = 3 - len(self.shape)  # axes, which come first
        self._uploaded: list[Any] = []  # keeps alive what the records point to
        self._record = fill(
            kernels.record("Pointwise", KERNEL_FILE, _lengths(job)),
            coordinates=[self._table(values) for values in (*[[]] * self._absent, *coordinates)],
            constants=self._table(constants),
            groups=[(0, 0, count, 1) for count in (*[1] * self._absent, *self.shape)],
        )
        for axis, along in enumerate(stencils, self._absent):
            tables = self._table(along.shifts, np.intc), self._table(along.weights)
            self._record["stencils"][axis] = (*tables, len(along.shifts), along.points)

    def _table(self, values: Any, dtype: type = float) -> int:
        """Upload some values, and return their address. One more follows them, so that there always is one."""
        self._uploaded.append(self._kernels.upload(np.append(values, 0), dtype))
        return self._kernels.address(self._uploaded[-1])

    def _run(self, record: np.ndarray, operands: Sequence[GridArray], **members: Any) -> tuple[float, Any]:
        """Launch the kernel. Return the largest finite value, and the workers' array of their worst faults."""
        kernels, groups = self._kernels, record["groups"]
        outer, middle, last = groups["count"].tolist()
        run = max(1, kernels.run // int(groups["members"][2]))
        items = outer * middle * math.ceil(last / run)
        largest, worst_fault = (kernels.zeros(max(1, min(items, kernels.workers))) for _ in range(2))
        for operand in self.job.formula.operands:
            record["arrays"][operand.array] = kernels.part_views(operands[operand.array])[0]
        fill(record, items=items, run=run, **members)
        fill(record, largest=kernels.address(largest), worst_fault=kernels.address(worst_fault))
        if items:
            self._module(KERNEL, record, math.prod((groups["count"] * groups["members"]).tolist()))()
        return self._maximum(largest), worst_fault

    def _maximum(self, values: Any) -> float:
        with self._kernels.arrays:
            return float(self._kernels.arrays.download(values.max()))

    def store(self, operands: Sequence[GridArray], targets: Sequence[GridArray], time: float = 0.0) -> Stored:
        record = copy_of(self._record)
        views = [view for target in targets for view in self._kernels.part_views(target)]
        record["arrays"][-len(self.job.formula.parts) :] = views
        largest, faults = self._run(record, operands, time=time)
        worst = self._maximum(faults)
        return Stored(largest, worst == PLUS_INFINITE, worst == OTHER_FAULT)

    def _spread_over_workers(self, groups: Sequence[Groups]) -> list[Groups]:
        """Return the groups with any that is alone on its axis dealt out to several, until all workers have work."""
        kernels, spread = self._kernels, list(groups)
        for axis in (2, 0, 1):
            wanted = math.ceil(kernels.min_items / math.prod(len(along.indices) for along in spread))
            if axis == 2:  # one worker takes a whole row, unless rows are few
                wanted = max(wanted // (groups[0].indices.size * groups[1].indices.size), kernels.min_row_items)
            if len(groups[axis].indices) == 1:
                spread[axis] = _spread(groups[axis], min(wanted, groups[axis].indices.size))
        return spread

    def sum(self, groups: Sequence[Groups]) -> Summation:
        kernels, given = self._kernels, [*[_ONE_POINT] * self._absent, *groups]
        spread = self._spread_over_workers(given)
        folded_axes = tuple(2 + axis for axis, along in enumerate(given) if len(along.indices) == 1)
        leading = self.job.levels, len(self.job.formula.parts)
        record = copy_of(self._record)
        for axis, along in enumerate(spread):
            tables = self._table(along.indices, np.intc), self._table(along.weights)
            record["groups"][axis] = (*tables, *along.indices.shape)

        def add_up(operands: Sequence[GridArray], time: float, splitters: Sequence[float]) -> tuple[np.ndarray, float]:
            sums = kernels.zeros((*leading, *(len(along.indices) for along in spread)))
            largest, _ = self._run(record, operands, time=time, splitters=list(splitters), sums=kernels.address(sums))
            with kernels.arrays, np.errstate(invalid="ignore"):
                folded = kernels.arrays.download(sums.sum(axis=folded_axes) if folded_axes else sums)
            return folded.reshape(*leading, *(len(along.indices) for along in groups)), largest

        return add_up

    def histogram(self, bins: int) -> Summation:
        kernels = self._kernels
        copies = kernels.histogram_copies()
        record = fill(copy_of(self._record), bins=bins, copies=copies)

        def add_up(operands: Sequence[GridArray], time: float, splitters: Sequence[float]) -> tuple[np.ndarray, float]:
            sums = kernels.zeros((copies, self.job.levels, bins))
            largest, _ = self._run(record, operands, time=time, splitters=list(splitters), sums=kernels.address(sums))
            with kernels.arrays, np.errstate(invalid="ignore"):
                return kernels.arrays.download(sums.sum(axis=0)), largest

        return add_up
