"""V and other coefficients as the kernels take them: a few cheap operations on tables, mostly small ones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .algebra import ZERO
from .boxes import Box, shape_of
from .expression import TESTS, Expression, evaluate, evaluate_all, in_order, operation, real_and_imaginary
from .grid import AXES, Grid
from .local_terms import LocalTerms, place_and_time
from .separation import Separation
from .sources import FormulaSource, Source

# What a kernel may do at every point and stage. Single precision has too little range for squares of lengths.
CHEAP = {
    "single": {"add", "multiply"},
    "double": {"add", "multiply", "divide", "absolute", "minimum", "maximum", "sqrt", "where", *TESTS[:6]},
}
MOST_OPERATIONS = 10
MOST_STEADY_OPERATIONS = 1  # more would cost as much as reading the stored result

# These stand for the parts of a source that the host evaluates. They count as mixed even in 1-D.
GIVEN = tuple(Expression(name, variables=frozenset(AXES)) for name in ("real", "imag"))


@dataclass(frozen=True)
class Table:
    content: Expression
    axes: tuple[int, ...]  # those that it spans: all, the last, or all but the last
    varies: bool

    def shape(self, of_grid: Sequence[int]) -> tuple[int, ...]:
        return tuple(of_grid[axis] for axis in self.axes)

    def box(self, of_patch: Box) -> Box:
        """With one index on each axis that it does not span."""
        return tuple(r if axis in self.axes else r[:1] for axis, r in enumerate(of_patch))


@dataclass(frozen=True)
class Tabulation:
    """Re V and Im V are `parts`, whose leaves are the tables' contents."""

    grid: Grid
    parts: tuple[Expression, ...]
    tables: tuple[Table, ...]
    has_walls: bool
    given: Source | None = None
    terms: LocalTerms | None = None
    coefficients: Mapping[Expression, Expression] = field(default_factory=dict)  # of those terms, made like `parts`

    @property
    def is_compiled(self) -> bool:
        """Whether the tables that vary can be filled by a kernel."""
        return not (self.given and self.given.varies)

    def values(self, tables: Sequence[Table], box: Box, time: float, real: np.dtype) -> Iterator[np.ndarray]:
        """Each table in a box, on the host."""
        known = place_and_time(self.grid.mesh(box), time)
        if self.given and any(table.content in GIVEN for table in tables):
            dtype = np.result_type(real, np.complex64) if self.given.is_complex else real
            given = self.given.values(box, time, dtype)
            known |= dict(zip(GIVEN, (given.real, given.imag), strict=True))
        shape = shape_of(box)
        for table in tables:
            spanned = [points if axis in table.axes else 1 for axis, points in enumerate(shape)]
            with np.errstate(over="ignore"):
                values = np.asarray(evaluate_all([table.content], known)[0], real)
            yield np.broadcast_to(values, spanned).reshape(table.shape(shape))


def stored(source: Source) -> Tabulation:
    """With a value for every point, which the host works out."""
    contents = () if source.is_zero else GIVEN[: 1 + source.is_complex]
    tables = tuple(Table(content, tuple(range(source.grid.dim)), source.varies) for content in contents)
    return Tabulation(source.grid, (*contents, ZERO, ZERO)[:2], tables, source.has_walls, source)


def separated(source: Source, precision: str, terms: LocalTerms | None = None) -> Tabulation:
    """With as little stored as the formulas allow."""
    return with_terms(_separated(source, precision), terms, CHEAP[precision] if precision == "double" else {"add"})


def _separated(source: Source, precision: str) -> Tabulation:
    grid = source.grid
    if not isinstance(source, FormulaSource) or not (varying := real_and_imaginary(source.varying_terms())):
        return stored(source)
    steady_source = source.steady_part()
    steady = real_and_imaginary(steady_source.terms)
    for cheap in (CHEAP[precision], {"add"}):
        cutter = _Cutter(grid, cheap)
        parts = tuple(map(cutter.part, steady or stored(steady_source).parts, varying))
        tables = tuple(map(cutter.table, cutter.leaves(parts)))
        if precision == "double" or all(_is_moderate(table, grid) for table in tables):
            break
    return Tabulation(grid, parts, tables, source.has_walls, None if steady else steady_source)


def with_terms(of_potential: Tabulation, terms: LocalTerms | None, cheap: set[str] | None) -> Tabulation:
    """With no cheap operations, each coefficient is stored at every point."""
    if terms is None:
        return of_potential
    grid = of_potential.grid
    if cheap is None:
        parts = {own: own for own in terms.coefficients}
        tables = [Table(own, tuple(range(grid.dim)), "t" in own.variables) for own in parts]
    else:
        cutter = _Cutter(grid, cheap)
        parts = {own: cutter.part(*(ZERO, own)[:: 1 if "t" in own.variables else -1]) for own in terms.coefficients}
        tables = list(map(cutter.table, cutter.leaves(list(parts.values()))))
    all_tables = tuple(dict.fromkeys([*of_potential.tables, *tables]))
    return replace(of_potential, tables=all_tables, terms=terms, coefficients=parts)


def _is_moderate(table: Table, grid: Grid) -> bool:
    """Whether it can be a factor in single precision. If its partner vanished there, it would be huge itself."""
    if table.content in GIVEN:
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
