"""Evaluates a formula of the fields, and reduces it along each axis: first on each rank's device, then across ranks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob
from ..backends.layout import join_real_and_imaginary
from ..case.case import Case
from ..case.field_output import INTEGRATE, AxisRule, FieldOutput
from ..case.output_formulas import OutputFormulas
from ..discretization import boxes
from ..discretization.boxes import Box
from ..formulas.pointwise import PointwiseFormula
from ..parallel.reproducible_sums import Splitting, joined, levels_for
from ..physics.derivatives import Derivatives
from ..physics.model import Model
from .selection import Selection
from .spaces import MomentumSpace, RealSpace, Space

MESSAGE_POINTS = 1 << 18  # sent to rank 0 at a time


class _Piece(NamedTuple):
    """One rank's sums for a box of the values."""

    box: Box
    sums: np.ndarray  # of shape (levels, parts, ...)
    members: int  # the points that it has added to each value, of `all_members`
    all_members: int


class ReductionPlan:
    """What a formula with a rule for each axis gives and needs, found without allocating. `key` is its setting."""

    def __init__(
        self, domain: Domain, formula: PointwiseFormula, rules: Sequence[AxisRule], space: type[Space], key: str
    ) -> None:
        self.domain, self.formula, self.space, self.key = domain, formula, space, key
        interpolates = space.is_smooth and not formula.may_jump
        self.selections = [Selection(*pair, interpolates) for pair in zip(space.axes(domain), rules, strict=True)]
        self.terms = math.prod(selection.max_members for selection in self.selections)  # in one value, at most
        self.job = FormulaJob(formula, "sum", levels_for(self.terms))

    @classmethod
    def of_integral(cls, domain: Domain, formula: PointwiseFormula, key: str) -> "ReductionPlan":
        """Return the plan for a formula's integral over the grid."""
        return cls(domain, formula, [AxisRule(INTEGRATE)] * domain.grid.dim, RealSpace, key)

    @classmethod
    def of_field(cls, domain: Domain, formulas: OutputFormulas, name: str, settings: FieldOutput) -> "ReductionPlan":
        """Return the plan for one of a case's reduced fields."""
        key, is_in_momentum_space = f"output.fields.{name}", settings.is_in_momentum_space
        formula = formulas.parse(settings.formula, f"{key}.formula", is_in_momentum_space)
        return cls(
            domain, formula, settings.rules(domain.grid.dim), MomentumSpace if is_in_momentum_space else RealSpace, key
        )

    @property
    def is_complex(self) -> bool:
        """Whether the values are complex."""
        return len(self.formula.parts) == 2

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values along each axis that is kept."""
        return tuple(selection.size for selection in self.selections if selection.rule.is_kept)

    def jobs(self, derivatives: type[Derivatives]) -> list[FormulaJob]:
        """Return the jobs whose kernels it needs."""
        return self.space.jobs(self.job, derivatives)

    @property
    def _local_values(self) -> int:
        """The most values to which a rank contributes."""
        return math.prod(min(len(each.axis.own) // each.block + 2, each.size) for each in self.selections)

    @property
    def host_bytes(self) -> int:
        """The host memory that a rank's sums take."""
        return Backend.sum_bytes(self.job, self._local_values, self.terms)

    def memory_bytes(self, backend_type: type[Backend], derivatives: type[Derivatives]) -> int:
        """Return the memory that a rank needs, where its fields are, while it computes the values."""
        sums = backend_type.sum_bytes(self.job, self._local_values, self.terms)
        return sums + self.space.memory_bytes(backend_type, self.domain, self.formula, derivatives)


def output_plans(case: Case, domain: Domain) -> Iterator[ReductionPlan]:
    """Yield the plan for each of a case's own observables, and for each of its reduced fields."""
    for name, text in (case.output.observables or {}).items():
        key = f"output.observables.{name}"
        yield ReductionPlan.of_integral(domain, case.output_formulas.parse(text, key), key)
    for name, settings in (case.output.fields or {}).items():
        yield ReductionPlan.of_field(domain, case.output_formulas, name, settings)


class ReducedField:
    """Carries out a plan on a model. The values have the same bits on any ranks. All ranks must call each method."""

    def __init__(self, model: Model, plan: ReductionPlan) -> None:
        self.plan = plan
        self._model = model
        self._space = plan.space(model)
        self._splitting = Splitting(model.world, plan.terms)
        groups, self._runs = zip(*(selection.local_groups() for selection in plan.selections), strict=True)
        self._local_shape = plan.job.levels, len(plan.formula.parts), *(len(along.indices) for along in groups)
        evaluator = self._space.evaluator(plan.job)
        self._add_up = evaluator.sum(groups) if all(along.indices.size for along in groups) else None

    def _local_sums(self) -> np.ndarray:
        """Return this rank's sums, of shape (levels, parts, ...), and warn if any rank's are not finite."""
        model = self._model
        operands = self._space.operands(self.plan.formula)

        def add_up(splitters: Sequence[float]) -> tuple[np.ndarray, float]:
            with model.world.fail_together():
                result = (
                    self._add_up(operands, model.time, splitters) if self._add_up else (np.zeros(self._local_shape), 0)
                )
            return result

        sums = self._splitting.run(add_up)
        if model.world.maximum(not np.isfinite(sums).all())[0]:
            model.warn(
                "output",
                f"{self.plan.key} is not finite at some points. If it divides by psi or takes its logarithm, "
                "guard it, as in where(abs(psi) > 0, ..., 0).",
            )
        return sums

    def _local_pieces(self) -> Iterator[_Piece]:
        """Return this rank's pieces, once each integral along a cut axis has been completed on the first rank there."""
        model, sums, has_sums = self._model, self._local_sums(), True
        for selection in self.plan.selections:
            if selection.rule.kind == INTEGRATE and selection.axis.cut_by is not None:
                ranks = model.world.ranks_along(model.domain.patch.split, selection.axis.cut_by)
                sums = ranks.sum_on_root(sums)
                has_sums &= ranks.is_root
        return self._cut_up(sums) if has_sums else iter(())

    def _cut_up(self, sums: np.ndarray) -> Iterator[_Piece]:
        for runs in itertools.product(*self._runs):
            box, of_runs = tuple(run.values for run in runs), sums[:, :, *(run.local for run in runs)]
            counts = math.prod(run.members for run in runs), math.prod(run.all_members for run in runs)
            for piece in boxes.pieces(box, MESSAGE_POINTS):
                part = of_runs[:, :, *boxes.slices(piece, box)]
                yield _Piece(piece, joined(part)[None] if counts[0] == counts[1] else part, *counts)

    def pieces(self) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """Yield the present values on rank 0, piece by piece, with their slices of the kept axes.

        All ranks must iterate to the end.
        """
        unfinished: dict[Box, _Piece] = {}
        kept = [axis for axis, selection in enumerate(self.plan.selections) if selection.rule.is_kept]
        for piece in self._model.world.stream_to_root(self._local_pieces()):
            if earlier := unfinished.pop(piece.box, None):
                with np.errstate(invalid="ignore"):
                    piece = piece._replace(sums=piece.sums + earlier.sums, members=piece.members + earlier.members)
            if piece.members < piece.all_members:
                unfinished[piece.box] = piece
                continue
            box = tuple(piece.box[axis] for axis in kept)
            yield boxes.slices(box), join_real_and_imaginary(joined(piece.sums)).reshape(boxes.shape_of(box))

    def number(self) -> float | complex:
        """Return, on every rank, the present value of a field that keeps no axis."""
        return self._model.world.broadcast([values.item() for _, values in self.pieces()])[0]
