"""Rewrites V and other coefficients for the kernels, as a few cheap operations on tables that are mostly small.

For example, x^2 + y^2 + z^2 becomes the sum of a table over (x, y) and a table over z.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..case.grid import AXES, Grid
from ..case.sources import FormulaSource, Source, Sources
from ..discretization.boxes import Box, shape_of
from ..formulas.algebra import ZERO
from ..formulas.expression import (
    TESTS,
    Expression,
    Symbol,
    evaluate,
    evaluate_all,
    operation,
    real_and_imaginary,
    topological_order,
)
from ..formulas.local_terms import LocalTerms, Pair, coordinate_values
from ..formulas.separation import Separation

# What a kernel may do at every point and stage. Single precision has too little range for squares of lengths.
CHEAP = {
    "single": {"add", "multiply"},
    "double": {"add", "multiply", "divide", "absolute", "minimum", "maximum", "sqrt", "where", *TESTS[:6]},
}
MAX_OPERATIONS = 10  # at each point, for a time-dependent formula; beyond this it is stored whole
MAX_STEADY_OPERATIONS = 1  # more would cost as much as reading the stored result
# The sizes that a factor may have in single precision: the product of two is then neither 0 nor infinite.
MIN_FACTOR, MAX_FACTOR = 1e-15, 1e15
SAMPLES_PER_AXIS = 12  # enough to find a factor's order of magnitude

MEAN_FIELD = Expression("mean field", variables=frozenset(AXES))  # stands for the table that adds to every V


@functools.cache
def _placeholders(number: int) -> Pair:
    """Return the symbols for the real and imaginary part of source `number`, which the host evaluates.

    They depend on x, y and z even in 1-D, so that they are never taken for a function of one axis.
    """
    return Expression("given", variables=frozenset(AXES)), Expression("given", variables=frozenset(AXES))


@dataclass(frozen=True)
class Table:
    """An expression whose values are stored in an array, over some or all of the axes."""

    content: Expression
    axes: tuple[int, ...]  # those that it spans: all, the last, or all but the last
    is_time_dependent: bool

    def shape(self, full_shape: Sequence[int]) -> tuple[int, ...]:
        """Return the table's shape, given that of the grid or box that it covers."""
        return tuple(full_shape[axis] for axis in self.axes)

    def box(self, full_box: Box) -> Box:
        """Return the box with only its first index left on each axis that the table does not span."""
        return tuple(indices if axis in self.axes else indices[:1] for axis, indices in enumerate(full_box))


@dataclass(frozen=True)
class Tabulation:
    """Each component's V, and the local terms' coefficients, as expressions whose leaves are tables."""

    grid: Grid
    parts: tuple[Pair, ...]  # by component, the real and imaginary part of V
    tables: tuple[Table, ...]
    has_walls: bool  # whether V is infinite anywhere, which makes a hard wall
    host_sources: Mapping[Pair, Source]  # the sources that the host evaluates, by the symbols that stand for them
    terms: LocalTerms | None
    coefficients: Mapping[Expression, Expression]  # each coefficient of `terms`, rewritten in terms of tables

    def with_mean_field(self) -> "Tabulation":
        """Return a copy with one more table, over the whole grid, to hold the mean field."""
        table = Table(MEAN_FIELD, tuple(range(self.grid.dim)), is_time_dependent=False)
        return replace(self, tables=(*self.tables, table))

    @property
    def has_mean_field(self) -> bool:
        """Whether the last table holds a mean field."""
        return any(table.content is MEAN_FIELD for table in self.tables)

    @property
    def is_complex(self) -> bool:
        """Whether any component's V has an imaginary part."""
        return any(imaginary is not ZERO for _, imaginary in self.parts)

    @property
    def is_filled_by_kernel(self) -> bool:
        """Whether a kernel, rather than the host, can refill all the time-dependent tables."""
        return not any(source.is_time_dependent for source in self.host_sources.values())

    def symbol(self, table: Table) -> Symbol | None:
        """Return the values of a steady table as an expression of the place, or None if only NumPy can give them."""
        for (real, imaginary), source in self.host_sources.items():
            if table.content in (real, imaginary):
                whole = source.symbol(0.0)
                return None if whole is None else whole.real if table.content is real else whole.imag
        return Symbol(table.content)

    def values(self, tables: Sequence[Table], box: Box, time: float, real: np.dtype) -> Iterator[np.ndarray]:
        """Yield each table's values in a box of the grid at this time, as a host array of type `real`."""
        known = coordinate_values(self.grid.mesh(box), time)
        for parts, source in self.host_sources.items():
            if any(table.content in parts for table in tables):
                given = source.values(box, time, np.result_type(real, np.complex64) if source.is_complex else real)
                known |= dict(zip(parts, (given.real, given.imag), strict=True))
        shape = shape_of(box)
        for table in tables:
            spanned = [points if axis in table.axes else 1 for axis, points in enumerate(shape)]
            with np.errstate(over="ignore"):
                values = np.asarray(evaluate_all([table.content], known)[0], real)
            yield np.broadcast_to(values, spanned).reshape(table.shape(shape))


class _TabulatedSource(NamedTuple):
    """One source's share of a Tabulation."""

    parts: Pair
    tables: Sequence[Table]
    given: Mapping[Pair, Source]


def _stored(source: Source, number: int) -> _TabulatedSource:
    """Tabulate a source with a value at every point, which the host evaluates."""
    contents: tuple[Expression, ...] = ()
    if not source.is_zero:
        contents = _placeholders(number) if source.is_complex else _placeholders(number)[:1]
    real, imaginary = (*contents, ZERO, ZERO)[:2]
    tables = [Table(content, tuple(range(source.grid.dim)), source.is_time_dependent) for content in contents]
    return _TabulatedSource((real, imaginary), tables, {_placeholders(number): source})


def _separated(source: Source, number: int, precision: str) -> _TabulatedSource:
    """Tabulate a source in small tables if it is a formula that separates, and otherwise at every point."""
    if not isinstance(source, FormulaSource):
        return _stored(source, number)
    varying = real_and_imaginary(source.varying_terms())
    if not varying:
        return _stored(source, number)
    steady = real_and_imaginary(source.steady_part().terms)
    stored = _stored(source.steady_part(), number)
    for cheap in (CHEAP[precision], {"add"}):  # only sums, if a product's factors are out of range
        tabulator = _Tabulator(source.grid, cheap)
        real, imaginary = map(tabulator.rewrite_sum, steady or stored.parts, varying)
        tables = list(map(tabulator.table, tabulator.leaves([real, imaginary])))
        if precision == "double" or all(_fits_single_precision(table, source.grid) for table in tables):
            break
    return _TabulatedSource((real, imaginary), tables, {} if steady else stored.given)


def tabulated(potential: Sources, terms: LocalTerms | None, precision: str | None) -> Tabulation:
    """Return V and the terms' coefficients in the smallest tables that suit a precision; with None, at all points."""
    grid = potential[0].grid
    originals = terms.coefficients if terms else []
    by_source = {
        source: _separated(source, number, precision) if precision else _stored(source, number)
        for number, source in enumerate(potential.distinct)
    }
    tables = [table for share in by_source.values() for table in share.tables]
    if precision:
        tabulator = _Tabulator(grid, CHEAP[precision] if precision == "double" else {"add"})
        coefficients = {original: tabulator.rewrite(original) for original in originals}
        tables += map(tabulator.table, tabulator.leaves(list(coefficients.values())))
    else:
        coefficients = {original: original for original in originals}
        tables += [Table(original, tuple(range(grid.dim)), "t" in original.variables) for original in originals]
    given = {parts: source for share in by_source.values() for parts, source in share.given.items()}
    parts = tuple(by_source[source].parts for source in potential)
    return Tabulation(grid, parts, tuple(dict.fromkeys(tables)), potential.has_walls, given, terms, coefficients)


def _fits_single_precision(table: Table, grid: Grid) -> bool:
    """Return whether a table's size, sampled at t = 0, lets it be a factor of a product in single precision."""
    if table.content.name == "given":
        return True
    samples = [np.linspace(low, high, SAMPLES_PER_AXIS) for low, high in grid.bounds]
    variables = dict(zip(AXES, np.ix_(*samples), strict=False))
    values = np.abs(evaluate(table.content, variables | {"t": 0.0}))
    largest = np.max(values, initial=0, where=np.isfinite(values))
    return not largest or MIN_FACTOR < largest < MAX_FACTOR


class _Tabulator:
    """Decides which operations of a formula the kernels do, and which subexpressions are stored in tables."""

    def __init__(self, grid: Grid, cheap: set[str]) -> None:
        self._axes = tuple(range(grid.dim))
        self._last = AXES[grid.dim - 1]
        self._separation = Separation(self._last, roots="sqrt" in cheap)
        self._cheap = cheap
        self._kept_whole: set[Expression] = set()

    def _is_leaf(self, expression: Expression) -> bool:
        """Return whether an expression is stored in a table, rather than computed by the kernels."""
        in_kernel = self._separation.is_mixed(expression) and expression.name in self._cheap
        return expression in self._kept_whole or not in_kernel

    def leaves(self, roots: Sequence[Expression]) -> list[Expression]:
        """Return the subexpressions of `roots` that are stored in tables."""
        subexpressions = topological_order([root for root in roots if root is not ZERO], self._is_leaf)
        return list(filter(self._is_leaf, subexpressions))

    def table(self, content: Expression) -> Table:
        """Return a table for an expression. It spans fewer axes if it depends on the last alone, or not on it."""
        axes = self._axes
        if not self._separation.is_mixed(content) and len(axes) > 1:
            axes = axes[-1:] if self._last in content.variables else axes[:-1]
        return Table(content, axes, "t" in content.variables)

    def _separated(self, original: Expression, max_operations: int) -> Expression:
        """Return the separated form of an expression, or mark it as one table if that form saves nothing."""
        result = self._separation.regroup(original)
        operations = sum(not self._is_leaf(node) for node in topological_order([result], self._is_leaf))
        full_tables = [leaf for leaf in self.leaves([result]) if self._separation.is_mixed(leaf)]
        # One full table is a gain only if it is steady where the original is not, and so is never refilled.
        is_steady = "t" not in original.variables
        saves_nothing = len(full_tables) > 1 or any(is_steady or "t" in leaf.variables for leaf in full_tables)
        if operations > max_operations or saves_nothing:
            self._kept_whole.add(original)
            return original
        return result

    def rewrite(self, expression: Expression) -> Expression:
        """Return an expression as cheap operations on tables."""
        if "t" in expression.variables:
            return self.rewrite_sum(ZERO, expression)
        return self.rewrite_sum(expression, ZERO)

    def rewrite_sum(self, steady: Expression, varying: Expression) -> Expression:
        """Return the sum of a steady and a time-dependent term, as cheap operations on tables."""
        terms = self._separated(steady, MAX_STEADY_OPERATIONS), self._separated(varying, MAX_OPERATIONS)
        total = operation("add", *terms)
        return self._separation.regroup(total) if self._kept_whole.isdisjoint(terms) else total
