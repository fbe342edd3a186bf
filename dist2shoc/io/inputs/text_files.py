"""Text tables. In 2-D a row is a plane of x. In 1-D the field is a column or a row, perhaps beside others."""

import numpy as np

from ...errors import InputError
from .stored import Request, Stored, in_memory
from .text_rows import Number, TextRows, number

_PARTS = (("re", "im"), ("real", "imag"))


def open_text(request: Request) -> Stored:
    if request.grid.dim == 3:
        raise InputError(f"{request.path} is text, which does not say how a 3-D field is laid out; use .npy or .mat")
    text, own = TextRows(request.path), request.own
    first_row: list[Number] = []
    kept, labels = [], []
    for index, (line, row) in enumerate(text):
        first_row = first_row or row
        if len(row) != len(first_row):
            raise InputError(f"{request.path}, line {line}: {len(row)} numbers, where rows above have {len(first_row)}")
        labels.append(row[0])
        # One row more, in case the first proves to be a heading.
        if request.grid.dim == 1 or own[0].start <= index <= own[0].stop:
            kept.append(np.array(row))
    if not labels:
        raise InputError(f"{request.path} holds no row of numbers")
    table = np.array(kept).reshape(len(kept), len(first_row))
    if any(isinstance(value, complex) for value in first_row):
        table = table.astype(complex)
    if request.grid.dim == 1:
        stored = _line(request, table, text.heading)
    else:
        stored = _plane(request, table, first_row, labels, text.heading)
    if stored.shape[0] < request.grid.shape[0] and text.passed_over:
        raise InputError(
            f"{request.path} has {len(labels)} rows of numbers, but the grid is {request.grid.shape}. "
            f"A line was taken for a heading: {text.passed_over}"
        )
    return stored


def _is_count(values: object) -> bool:
    """0, 1, 2 and so on, as pandas labels rows and columns."""
    return np.array_equal(values, np.arange(np.size(values)))  # type: ignore[arg-type]


def _plane(
    request: Request, table: np.ndarray, first_row: list[Number], labels: list[Number], heading: list[str]
) -> Stored:
    (rows, columns), shape, own = request.grid.shape, (len(labels), len(first_row)), request.own
    if shape == (rows + 1, columns) and _is_count(first_row):
        return in_memory(table[1:], own, (rows, columns), own[0].start)
    across = [number(cell) for cell in heading[1:]]
    if shape == (rows, columns + 1) and len(across) == columns and None not in across:
        stored = in_memory(table[:, 1:], own, (rows, columns), own[0].start)
        for name, values in (("x", np.real(np.array(labels))), ("y", np.real(np.array(across)))):
            if not _is_count(values):
                stored.ends[name] = values[0], values[-1]
        return stored
    return in_memory(table, own, shape, own[0].start)


def _line(request: Request, table: np.ndarray, heading: list[str]) -> Stored:
    (points,) = request.grid.shape
    if len(table) == points + 1 and _is_count(table[0]):
        table, heading = table[1:], []
    if len(table) != points and table.shape[1] == points:
        table, heading = table.T, []
    if table.shape[1] == 1 and heading[:1] == ["x"]:
        raise InputError(f"{request.path} has numbers in its column x only")
    if len(table) != points or table.shape[1] == 1:
        return in_memory(table.reshape(request.as_vector(table.shape)), request.own)
    numbers = [str(n + 1) for n in range(table.shape[1])]
    names = (
        [name.strip() or n for name, n in zip(heading, numbers, strict=True)]
        if len(heading) == len(numbers)
        else numbers
    )
    columns = dict(zip(numbers, table.T, strict=True)) | dict(zip(names, table.T, strict=True))
    x, h = request.grid.coordinates(0), request.grid.spacing[0]

    def is_label(name: str) -> bool:
        is_first = name == names[0] and (_is_count(columns[name]) or abs(columns[name] - x).max() < h / 4)
        return name == "x" or is_first

    fields = [name for name in names if not is_label(name)]
    chosen = [name.strip() for name in request.dataset.split(",")] if request.dataset else fields
    if not request.dataset and request.role in fields:
        chosen = [request.role]
    is_pair = len(chosen) == 2 and (request.dataset or tuple(map(str.lower, chosen)) in _PARTS)
    if not set(chosen) <= columns.keys() or not (len(chosen) == 1 or is_pair):
        raise InputError(
            f"{request.path} has the columns {', '.join(names)}. Name the field's with "
            f'dataset = "{names[-1]}", or its real and imaginary parts with dataset = "{names[-2]},{names[-1]}".'
            + " If the commas are decimal, save it with points."
            * bool(np.all(table == table.round()))
        )
    stored = in_memory(columns[chosen[0]] + 1j * columns[chosen[1]] if is_pair else columns[chosen[0]], request.own)
    return stored.note_coordinates(dict.fromkeys(names, (points,)), lambda name: columns[name].real)
