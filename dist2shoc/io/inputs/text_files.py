"""Lists the arrays in a text table: its columns, a matrix with one x to a row, or a list of points and values."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...case.grid import AXES
from ...discretization.boxes import Box
from ...errors import InputError
from .contents import Contents, FieldRequest, Storage, Variable, axis_named, in_memory
from .text_numbers import parse_number
from .text_rows import TextRows

BLOCK_VALUES = 1 << 18  # are parsed at a time; a table that has no more is parsed only once
X_COLUMN_TOLERANCE = 0.25  # in grid spacings: a first column this near to the grid's x is taken for x
MAX_VALUE_COLUMNS = 64  # beside the coordinates, in a list of points: two for each component


class _Table:
    """The numbers in a text file, read again block by block whenever some are wanted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = TextRows(path)
        self._only_block: np.ndarray | None = None
        self.rows, self.is_whole_numbers, self.has_index = 0, True, True
        for start, block in self.blocks():
            self.rows, self.columns = start + len(block), block.shape[1]
            self.is_whole_numbers &= bool((block == block.round()).all())
            self.has_index &= _is_index(block[:, 0] - start)
            if not start:
                self.first_row = block[0].copy()
        if not self.rows:
            cause = f": {self.text.skipped_line}" if self.text.skipped_line else ""
            raise InputError(f"{path} holds no row of numbers{cause}")
        self._only_block = None if start else block

    def refuse_skipped_numbers(self) -> None:
        """Raise InputError if the last line that was taken for a heading looks like a faulty row of numbers."""
        cells = [parse_number(cell) for cell in self.text.heading]
        if self.text.skipped_line and len(cells) == self.columns and cells[0] is not None:
            raise InputError(f"{self.path}, {self.text.skipped_line}")

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield some rows at a time, with the number of the first of them."""
        if self._only_block is not None:
            yield 0, self._only_block
            return
        start, rows, width = 0, [], 0
        for line, row in self.text:
            width = width or len(row)
            if len(row) != width:
                raise InputError(f"{self.path}, line {line}: {len(row)} numbers, where rows above have {width}")
            rows.append(row)
            if len(rows) * width > BLOCK_VALUES:
                yield start, np.array(rows)
                start, rows = start + len(rows), []
        if rows:
            yield start, np.array(rows)

    def read(self, rows: range, columns: range) -> np.ndarray:
        """Return a block of the table."""
        wanted = slice(columns.start, columns.stop)
        pieces = (
            block[max(rows.start - start, 0) : max(rows.stop - start, 0), wanted] for start, block in self.blocks()
        )
        return np.concatenate([piece.copy() for piece in pieces])

    def part(self, first_row: int = 0, first_column: int = 0) -> Variable:
        """Return the table as a matrix, without any rows or columns of labels."""

        def read(box: Box) -> np.ndarray:
            rows, columns = (
                range(span.start + by, span.stop + by) for span, by in zip(box, (first_row, first_column), strict=True)
            )
            return self.read(rows, columns)

        return Variable((self.rows - first_row, self.columns - first_column), read, Storage.WHOLE)


def text_contents(request: FieldRequest) -> Contents:
    """Return the arrays in a text file. Text does not say how it is laid out, so the grid's shape decides that."""
    table, grid = _Table(request.path), request.grid
    if request.given.resample or (grid.dim > 1 and table.rows != grid.points and table.rows != grid.shape[0]):
        table.refuse_skipped_numbers()
    if grid.dim == 1:
        return _line_contents(table, request)
    if (table.rows, table.columns) != grid.shape and (contents := _point_list_contents(table, request)):
        return contents
    if grid.dim == 3:
        raise InputError(
            f"{request.path} is text, which can hold a 3-D field only as a row of x, y, z and the value for each point "
            "of a grid. Or use .npy, .mat or HDF5."
        )
    return _matrix_contents(table, request)


def _is_index(values: np.ndarray) -> bool:
    """Return whether the values are 0, 1, 2 and so on, as pandas labels rows and columns."""
    return np.array_equal(values, np.arange(len(values)))


def _heading_remark(table: _Table, rows_needed: int) -> str:
    """Return why a row that the field lacks may have been skipped, or ""."""
    skipped = table.text.skipped_line
    return f"A line was taken for a heading: {skipped}" if skipped and table.rows < rows_needed else ""


def _column_names(heading: Sequence[str], count: int, has_index: bool) -> list[str]:
    """Return a distinct name for each column: the heading's, or else its number from 1.

    A first column that `has_index`, the rows' numbers, may have no place in the heading.
    """
    heading = ["", *heading] if len(heading) == count - 1 and has_index else heading
    given = [name.strip() for name in heading] if len(heading) == count else [""] * count
    return [name if name and given.count(name) == 1 else str(number) for number, name in enumerate(given, 1)]


def _matrix_contents(table: _Table, request: FieldRequest) -> Contents:
    """Return a 2-D field, and any coordinates that label its rows and columns."""
    name, shape = request.given.dataset or request.setting, request.grid.shape
    shape = shape[::-1] if request.given.axes == ("y", "x") else shape
    if (table.rows - 1, table.columns) == shape and _is_index(table.first_row):
        return Contents({name: table.part(first_row=1)})
    if (table.rows, table.columns - 1) == shape and table.has_index and not table.text.heading:
        return Contents({name: table.part(first_column=1)})
    labels = [parse_number(cell) for cell in table.text.heading[1:]]
    if not 0 < len(labels) == table.columns - 1 or None in labels or (table.rows, table.columns) == shape:
        return Contents({name: table.part()}, remark=_heading_remark(table, shape[0]))
    is_turned = request.given.axes == ("y", "x") or re.match(r"y(?![a-z])", table.text.heading[0], re.IGNORECASE)
    axes = "yx" if is_turned else "xy"  # the corner cell may name what the rows are
    variables = {name: dataclasses.replace(table.part(first_column=1), dimensions=list(axes))}
    row_labels = table.read(range(table.rows), range(1)).real.ravel()
    for axis, values in zip(axes, (row_labels, np.real(np.array(labels))), strict=False):
        if not _is_index(values):
            variables[axis] = in_memory(values)
    return Contents(variables)


def _line_contents(table: _Table, request: FieldRequest) -> Contents:
    """Return the columns of a table for a 1-D grid; or its rows, if those run along x."""
    (points,), heading = request.grid.shape, table.text.heading
    matrix, remark = table.part(), _heading_remark(table, points)
    if table.rows == points + 1 and _is_index(table.first_row):
        matrix, heading = table.part(first_row=1), []
    if not request.given.axes and (matrix.shape[0] != points == matrix.shape[1] or matrix.shape[0] == 1):
        by_rows, heading = matrix, []
        matrix = Variable(by_rows.shape[::-1], lambda box: by_rows.read(box[::-1]).T)
    length, count = matrix.shape
    if count == 1 and heading[:1] == ["x"]:
        raise InputError(f"{request.path} has numbers in its column x only")
    names = _column_names(heading, count, table.has_index)
    has_x = any(axis_named(name) == "x" for name in names)
    if request.given.axes or count == 1 or not (length == points or has_x or request.given.resample):
        variable = Variable(matrix.shape, matrix.read, Storage.WHOLE)
        return Contents({request.given.dataset or request.setting: variable}, remark=remark)

    def read_column(number: int, box: Box) -> np.ndarray:
        return matrix.read((box[0], range(number, number + 1)))[:, 0]

    first = read_column(0, (range(length),))
    x, h = request.grid.coordinates(0), request.grid.spacing[0]
    ends_fit = abs(np.sort(first[[0, -1]]) - x[[0, -1]]).max() < X_COLUMN_TOLERANCE * h
    is_named = {"1", names[0]} & set(map(str.strip, (request.given.dataset or "").split(",")))
    is_x = not is_named and (
        request.given.resample or (ends_fit and abs(np.sign(np.diff(first.real)).sum()) > length / 2)
    )
    is_label = [(is_x and not has_x) or _is_index(first), *[False] * (count - 1)]
    dimensions = names[:1] if is_x and not has_x else ()
    variables = {
        name: Variable((length,), functools.partial(read_column, n), Storage.WHOLE, dimensions, is_label=is_label[n])
        for n, name in enumerate(names)
    }
    if table.is_whole_numbers:
        remark = remark or "If the commas are decimal, save it with points."
    return Contents(variables, names, remark)


def _point_list_contents(table: _Table, request: FieldRequest) -> Contents | None:
    """Return the columns of a table with a row for each point, in any order, as gnuplot takes it; None for another."""
    dim = request.grid.dim
    if not dim < table.columns <= dim + MAX_VALUE_COLUMNS:
        return None
    has_index = table.has_index and table.rows > 2  # no coordinate takes a new value in every row
    names = _column_names(table.text.heading, table.columns, has_index)
    named = sorted((axis_named(name), number) for number, name in enumerate(names) if axis_named(name) in tuple(AXES))
    axis_columns = (
        [number for _, number in named[:dim]] if len(named) >= dim else list(range(has_index, has_index + dim))
    )
    positions = [np.zeros(0)] * dim
    for _, block in table.blocks():
        positions = [np.union1d(known, block[:, n].real) for known, n in zip(positions, axis_columns, strict=True)]
        if math.prod(map(len, positions)) > table.rows:
            break
    shape = tuple(map(len, positions))
    if math.prod(shape) != table.rows:
        if len(named) >= dim or table.rows == request.grid.points:
            raise InputError(
                f"the {table.rows} points in {request.path} are not those of a rectangular grid, each once"
            )
        return None

    def read(number: int, box: Box) -> np.ndarray:
        values = np.full([len(span) for span in box], np.nan, complex)
        for _, block in table.blocks():
            indices = np.array(
                [np.searchsorted(known, block[:, n].real) for known, n in zip(positions, axis_columns, strict=True)]
            )
            indices -= np.array([[span.start] for span in box])
            is_inside = ((indices >= 0) & (indices < np.array(values.shape)[:, None])).all(axis=0)
            values[tuple(indices[:, is_inside])] = block[is_inside, number]
        return values if values.imag.any() else values.real

    dimensions = [names[number] for number in axis_columns]
    variables = {
        name: Variable(shape, functools.partial(read, n), Storage.WHOLE, dimensions) for n, name in enumerate(names)
    }
    variables |= {name: in_memory(values, is_label=True) for name, values in zip(dimensions, positions, strict=True)}
    if has_index:
        variables[names[0]] = dataclasses.replace(variables[names[0]], is_label=True)
    return Contents(variables, names)
