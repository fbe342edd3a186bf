"""Reads fields from text tables. In 2-D each row has one x. In 1-D the field is a column or a row, among others."""

import numpy as np

from ...errors import InputError
from .stored import FieldRequest, StoredArray, in_memory
from .text_rows import Number, TextRows, parse_number

_COMPLEX_COLUMN_NAMES = (("re", "im"), ("real", "imag"))
X_COLUMN_TOLERANCE = 0.25  # in grid spacings: a first column this near to the grid's x is taken for x


def open_text(request: FieldRequest) -> StoredArray:
    """Read a 1-D or 2-D field from a text file, and keep this rank's part of it."""
    if request.grid.dim == 3:
        raise InputError(f"{request.path} is text, which does not say how a 3-D field is laid out; use .npy or .mat")
    text = TextRows(request.path)
    planes = request.local_box[0]
    first_row: list[Number] = []
    kept_rows, first_column = [], []
    for index, (line, row) in enumerate(text):
        first_row = first_row or row
        if len(row) != len(first_row):
            raise InputError(f"{request.path}, line {line}: {len(row)} numbers, where rows above have {len(first_row)}")
        first_column.append(row[0])
        # Keep one row more than this rank's, in case the first proves to be a heading.
        if request.grid.dim == 1 or planes.start <= index <= planes.stop:
            kept_rows.append(np.array(row))
    if not first_column:
        raise InputError(f"{request.path} holds no row of numbers")
    table = np.array(kept_rows).reshape(len(kept_rows), len(first_row))
    if any(isinstance(value, complex) for value in first_row):
        table = table.astype(complex)
    if request.grid.dim == 1:
        stored = _field_1d(request, table, text.heading)
    else:
        stored = _field_2d(request, table, first_row, first_column, text.heading)
    if stored.shape[0] < request.grid.shape[0] and text.skipped_line:
        raise InputError(
            f"{request.path} has {len(first_column)} rows of numbers, but the grid is {request.grid.shape}. "
            f"A line was taken for a heading: {text.skipped_line}"
        )
    return stored


def _is_index(values: object) -> bool:
    """Return whether the values are 0, 1, 2 and so on, as pandas labels rows and columns."""
    return np.array_equal(values, np.arange(np.size(values)))  # type: ignore[arg-type]


def _field_2d(
    request: FieldRequest, table: np.ndarray, first_row: list[Number], first_column: list[Number], heading: list[str]
) -> StoredArray:
    """Return the 2-D field without any row or column of labels. `table` holds this rank's rows and one more."""
    rows, columns = request.grid.shape
    file_shape = (len(first_column), len(first_row))
    box = request.local_box
    if file_shape == (rows + 1, columns) and _is_index(first_row):
        return in_memory(table[1:], box, (rows, columns), box[0].start)
    column_labels = [parse_number(cell) for cell in heading[1:]]
    if file_shape == (rows, columns + 1) and len(column_labels) == columns and None not in column_labels:
        stored = in_memory(table[:, 1:], box, (rows, columns), box[0].start)
        for name, values in (("x", np.real(np.array(first_column))), ("y", np.real(np.array(column_labels)))):
            if not _is_index(values):
                stored.coordinate_ends[name] = values[0], values[-1]
        return stored
    return in_memory(table, box, file_shape, box[0].start)


def _field_1d(request: FieldRequest, table: np.ndarray, heading: list[str]) -> StoredArray:
    """Return the 1-D field in a whole table, whose rows or whose columns may run along x."""
    (points,) = request.grid.shape
    if len(table) == points + 1 and _is_index(table[0]):
        table, heading = table[1:], []
    if len(table) != points and table.shape[1] == points:
        table, heading = table.T, []
    if table.shape[1] == 1 and heading[:1] == ["x"]:
        raise InputError(f"{request.path} has numbers in its column x only")
    if len(table) != points or table.shape[1] == 1:
        return in_memory(table.reshape(request.squeezed_shape(table.shape)), request.local_box)
    numbers = [str(index + 1) for index in range(table.shape[1])]
    names = numbers
    if len(heading) == len(numbers):
        names = [name.strip() or number for name, number in zip(heading, numbers, strict=True)]
    columns = dict(zip(numbers, table.T, strict=True)) | dict(zip(names, table.T, strict=True))
    stored = in_memory(_field_from_columns(request, table, names, columns), request.local_box)
    return stored.with_coordinates(dict.fromkeys(names, (points,)), lambda name: columns[name].real)


def _field_from_columns(
    request: FieldRequest, table: np.ndarray, names: list[str], columns: dict[str, np.ndarray]
) -> np.ndarray:
    """Return the column that holds a 1-D field, or join two that hold its real and imaginary parts.

    `columns` gives each of the table's columns by its name in `names`, and by its number from 1.
    """
    x, h = request.grid.coordinates(0), request.grid.spacing[0]
    label_names = {"x"}
    if _is_index(columns[names[0]]) or abs(columns[names[0]] - x).max() < X_COLUMN_TOLERANCE * h:
        label_names.add(names[0])
    chosen = [name for name in names if name not in label_names]
    if request.dataset:
        chosen = [name.strip() for name in request.dataset.split(",")]
    elif request.setting in chosen:
        chosen = [request.setting]
    is_pair = len(chosen) == 2 and (request.dataset or tuple(map(str.lower, chosen)) in _COMPLEX_COLUMN_NAMES)
    if set(chosen) <= columns.keys() and (len(chosen) == 1 or is_pair):
        return columns[chosen[0]] + 1j * columns[chosen[1]] if is_pair else columns[chosen[0]]
    advice = " If the commas are decimal, save it with points." if np.all(table == table.round()) else ""
    raise InputError(
        f"{request.path} has the columns {', '.join(names)}. Name the field's with "
        f'dataset = "{names[-1]}", or its real and imaginary parts with dataset = "{names[-2]},{names[-1]}".{advice}'
    )
