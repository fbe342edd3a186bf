"""V and other coefficients as the kernels take them: a few cheap operations on tables, mostly small ones."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..case.grid import AXES, Grid
from ..case.sources import FormulaSource, Source, Sources
from ..discretization.boxes import Box, shape_of
from ..formulas.algebra import ZERO
from ..formulas.expression import TESTS, Expression, evaluate, evaluate_all, in_order, operation, real_and_imaginary
from ..formulas.local_terms import LocalTerms, Pair, place_and_time
from ..formulas.separation import Separation

# What a kernel may do at every point and stage. Single precision has too little range for squares of lengths.
CHEAP = {
    "single": {"add", "multiply"},
    "double": {"add", "multiply", "divide", "absolute", "minimum", "maximum", "sqrt", "where", *TESTS[:6]},
}
MOST_OPERATIONS = 10
MOST_STEADY_OPERATIONS = 1  # more would cost as much as reading the stored result

MEAN_FIELD = Expression("mean field", variables=frozenset(AXES))  # the dipoles' Phi, which adds to every V


@functools.cache
def given_parts(number: int) -> Pair:
    """These stand for the parts of a source that the host evaluates. They count as mixed even in 1-D."""
    return Expression("given", variables=frozenset(AXES)), Expression("given", variables=frozenset(AXES))


@dataclass(frozen=True)
class Table:
    content: Expression
    axes: tuple[int, ...]  # those that it spans: all, the last, or all but the last
    is_time_dependent: bool

    def shape(self, of_grid: Sequence[int]) -> tuple[int, ...]:
        return tuple(of_grid[axis] for axis in self.axes)

    def box(self, of_patch: Box) -> Box:
        """With one index on each axis that it does not span."""
        return tuple(r if axis in self.axes else r[:1] for axis, r in enumerate(of_patch))


@dataclass(frozen=True)
class Tabulation:
    """Each component's V is in `parts`, whose leaves are the tables' contents."""

    grid: Grid
    parts: tuple[Pair, ...]
    tables: tuple[Table, ...]
    has_walls: bool
    given: Mapping[Pair, Source]
    terms: LocalTerms | None
    coefficients: Mapping[Expression, Expression]  # of those terms, made like `parts`

    def with_mean_field(self) -> "Tabulation":
        return replace(
            self, tables=(*self.tables, Table(MEAN_FIELD, tuple(range(self.grid.dim)), is_time_dependent=False))
        )

    @property
    def has_mean_field(self) -> bool:
        """If so, it is the last table."""
        return any(table.content is MEAN_FIELD for table in self.tables)

    @property
    def is_complex(self) -> bool:
        return any(imaginary is not ZERO for _, imaginary in self.parts)

    @property
    def is_compiled(self) -> bool:
        """Whether the tables that vary can be filled by a kernel."""
        return not any(source.is_time_dependent for source in self.given.values())

    def values(self, tables: Sequence[Table], box: Box, time: float, real: np.dtype) -> Iterator[np.ndarray]:
        """Each table in a box, on the host."""
        known = place_and_time(self.grid.mesh(box), time)
        for parts, source in self.given.items():
            if any(table.content in parts for table in tables):
                given = source.values(box, time, np.result_type(real, np.complex64) if source.is_complex else real)
                known |= dict(zip(parts, (given.real, given.imag), strict=True))
        shape = shape_of(box)
        for table in tables:
            spanned = [points if axis in table.axes else 1 for axis, points in enumerate(shape)]
            with np.errstate(over="ignore"):
                values = np.asarray(evaluate_all([table.content], known)[0], real)
            yield np.broadcast_to(values, spanned).reshape(table.shape(shape))


class _Cut(NamedTuple):
    """Of one V."""

    parts: Pair
    tables: Sequence[Table]
    given: Mapping[Pair, Source]


def _stored(source: Source, number: int) -> _Cut:
    contents = () if source.is_zero else given_parts(number)[: 1 + source.is_complex]
    real, imaginary = (*contents, ZERO, ZERO)[:2]
    tables = [Table(content, tuple(range(source.grid.dim)), source.is_time_dependent) for content in contents]
    return _Cut((real, imaginary), tables, {given_parts(number): source})


def _separated(source: Source, number: int, precision: str) -> _Cut:
    if not isinstance(source, FormulaSource) or not (varying := real_and_imaginary(source.varying_terms())):
        return _stored(source, number)
    steady = real_and_imaginary(source.steady_part().terms)
    stored = _stored(source.steady_part(), number)
    for cheap in (CHEAP[precision], {"add"}):
        cutter = _Cutter(source.grid, cheap)
        real, imaginary = map(cutter.part, steady or stored.parts, varying)
        tables = list(map(cutter.table, cutter.leaves([real, imaginary])))
        if precision == "double" or all(_is_moderate(table, source.grid) for table in tables):
            break
    return _Cut((real, imaginary), tables, {} if steady else stored.given)


def tabulated(potential: Sources, terms: LocalTerms | None, precision: str | None) -> Tabulation:
    """With as little stored as the formulas allow in this precision; or, given none, with a value for every point."""
    grid, wanted = potential[0].grid, terms.coefficients if terms else []
    cuts = {
        source: _separated(source, number, precision) if precision else _stored(source, number)
        for number, source in enumerate(potential.distinct)
    }
    tables = [table for cut in cuts.values() for table in cut.tables]
    if precision:
        cutter = _Cutter(grid, CHEAP[precision] if precision == "double" else {"add"})
        coefficients = {
            own: cutter.part(ZERO, own) if "t" in own.variables else cutter.part(own, ZERO) for own in wanted
        }
        tables += map(cutter.table, cutter.leaves(list(coefficients.values())))
    else:
        coefficients = {own: own for own in wanted}
        tables += [Table(own, tuple(range(grid.dim)), "t" in own.variables) for own in wanted]
    given = {parts: source for cut in cuts.values() for parts, source in cut.given.items()}
    parts = tuple(cuts[source].parts for source in potential)
    return Tabulation(grid, parts, tuple(dict.fromkeys(tables)), potential.has_walls, given, terms, coefficients)


def _is_moderate(table: Table, grid: Grid) -> bool:
    """Whether it can be a factor in single precision. If its partner vanished there, it would be huge itself."""
    if table.content.name == "given":
        return True
    variables = dict(zip(AXES, np.ix_(*(np.linspace(*pair, 12) for pair in grid.bounds)), strict=False))
    values = np.abs(evaluate(table.content, variables | {"t": 0.0}))
    largest = np.max(values, initial=0, where=np.isfinite(values))
    return not largest or 1e-15 < largest < 1e15


class _Cutter:
    """Decides which operations the kernels do, and which are tabulated."""

    def __init__(self, grid: Grid, cheap: set[str]) -> None:
        self._axes = tuple(range(grid.dim))
        self._last = AXES[grid.dim - 1]
        self._separation = Separation(self._last, roots="sqrt" in cheap)
        self._cheap = cheap
        self._kept_whole: set[Expression] = set()

    def _is_leaf(self, expression: Expression) -> bool:
        in_kernel = self._separation.is_mixed(expression) and expression.name in self._cheap
        return expression in self._kept_whole or not in_kernel

    def leaves(self, roots: Sequence[Expression]) -> list[Expression]:
        found = in_order([root for root in roots if root is not ZERO], self._is_leaf)
        return list(filter(self._is_leaf, found))

    def table(self, content: Expression) -> Table:
        axes = self._axes
        if not self._separation.is_mixed(content) and len(axes) > 1:
            axes = axes[-1:] if self._last in content.variables else axes[:-1]
        return Table(content, axes, "t" in content.variables)

    def _separated(self, original: Expression, most_operations: int) -> Expression:
        """`original` becomes one table if separating it costs too many operations, or saves no whole table."""
        result = self._separation.of(original)
        operations = sum(not self._is_leaf(part) for part in in_order([result], self._is_leaf))
        whole = [leaf for leaf in self.leaves([result]) if self._separation.is_mixed(leaf)]
        is_steady = "t" not in original.variables
        if operations > most_operations or len(whole) > 1 or any(is_steady or "t" in leaf.variables for leaf in whole):
            self._kept_whole.add(original)
            return original
        return result

    def part(self, steady: Expression, varying: Expression) -> Expression:
        terms = self._separated(steady, MOST_STEADY_OPERATIONS), self._separated(varying, MOST_OPERATIONS)
        total = operation("add", *terms)
        return self._separation.of(total) if self._kept_whole.isdisjoint(terms) else total
