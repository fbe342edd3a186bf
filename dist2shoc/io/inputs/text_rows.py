"""Rows of numbers from text, as spreadsheets, NumPy, MATLAB and Fortran write it."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from ...case.case_file import encoding_of
from ...errors import InputError

DELIMITERS = (";", "\t", "|", ",", " ")  # the first that fits as well as any is taken
SAMPLED_LINES = 200
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Number = float | complex


def number(cell: str) -> Number | None:
    with contextlib.suppress(ValueError):
        return None if "_" in cell else float(cell)
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", re.sub(r" *([-+]) *", r"\1", cell.replace(",", ".")))
    with contextlib.suppress(ValueError):
        return float(text)
    with contextlib.suppress(ValueError):
        text = re.sub(r"\*?[iI](?=\)?$)", "j", text.replace("+-", "-"))
        return complex(text) if re.search(r"[\d.]j", text) else None  # to an accountant, (1.5) is negative
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("\"'") for cell in line.split()]
    cells = [cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_numbers(cells: list[str]) -> bool:
    return any(cells) and all(number(cell) is not None for cell in cells if cell)


class TextRows:
    """Lines of words above the numbers are passed over; the last of them may name the columns."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as stream:
            start = stream.read(4096)
        self._encoding = encoding_of(start)
        if self._encoding == "utf-8-sig" and b"\0" in start:
            raise InputError(f"{path} is not a NumPy, HDF5, MATLAB or text file. Save a spreadsheet as CSV.")
        sample = [line for _, line in itertools.islice(self._lines(), SAMPLED_LINES) if not _is_comment(line)]
        self._delimiter = self._find_delimiter(sample)
        self._word_columns = _word_columns([_cells(line, self._delimiter) for line in sample[-3:]])
        rows = [cells for line in sample if _is_numbers(cells := self._cells(line))]
        self._indent = min((next(n for n, cell in enumerate(cells) if cell) for cells in rows), default=0)
        self.heading: list[str] = []
        self.passed_over = ""  # a line that was taken for a heading, though it may be a row with a fault

    def _cells(self, line: str) -> list[str]:
        return [cell for n, cell in enumerate(_cells(line, self._delimiter)) if n not in self._word_columns]

    def _lines(self) -> Iterator[tuple[int, str]]:
        with self._path.open(encoding=self._encoding, errors="replace") as stream:
            for count, raw in enumerate(stream, 1):
                if (line := raw.translate(_PLAIN).rstrip()).strip(" \t,;|\"'"):
                    yield count, line

    def _find_delimiter(self, sample: list[str]) -> str:
        def fitting(delimiter: str) -> tuple[int, int]:
            rows = [_cells(line, delimiter) for line in sample if delimiter in line or delimiter == " "]
            whole = sum(map(_is_numbers, rows))
            return whole, 0 if whole else sum(number(cell) is not None for cells in rows for cell in cells)

        # One column with decimal commas looks like two of whole numbers, but for long or padded fractions.
        pairs = [match for line in sample if (match := re.fullmatch(r"\s*[-+]?\d+,(\d+(?:[eE][-+]?\d+)?)", line))]
        if len(pairs) >= fitting(",")[0] and any(re.match(r"0\d|\d{5}|\d+[eE]", match[1]) for match in pairs):
            return " "
        return max(DELIMITERS, key=fitting)

    def __iter__(self) -> Iterator[tuple[int, list[Number]]]:
        """Each row with its line's number."""
        has_begun, marks = False, _DecimalMarks(self._path)
        for count, line in self._lines():
            is_comment = _is_comment(line)
            cells = self._cells(line.lstrip("#% ") if is_comment else line.partition(" #")[0])
            cells = cells[self._indent * (not any(cells[: self._indent])) :]
            values = [None if is_comment else number(cell) for cell in cells]
            if values and None not in values:
                has_begun = True
                marks.note(count, cells)
                yield count, values  # type: ignore[misc]
            elif has_begun and not is_comment:
                raise InputError(f"{self._path}, {_fault(count, cells)}")
            elif not has_begun:
                names = cells if len(cells) > 1 else line.lstrip("#% ").split()
                # A row of units may follow the names.
                self.heading = self.heading if "x" in self.heading and len(names) == len(self.heading) else names
                self.passed_over = self.passed_over if is_comment else _fault(count, cells)
        marks.refuse_doubt()


def _fault(line: int, cells: list[str]) -> str:
    column, cell = next(((n, cell) for n, cell in enumerate(cells) if number(cell) is None), (0, ""))
    return f"line {line}, column {column + 1}: {f'{cell[:40]!r} is not a number' if cell else 'the cell is empty'}"


def _word_columns(rows: list[list[str]]) -> set[int]:
    """Those that hold words in all of these rows, beside others that hold numbers."""
    words = [
        {n for n, cell in enumerate(cells) if re.match(r"[^\W\d]", cell) and number(cell) is None} for cells in rows
    ]
    has_numbers = all(any(number(cell) is not None for cell in cells) for cells in rows)
    return set.intersection(*words) if len(rows) > 1 and has_numbers else set()


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A and #DIV/0! are none."""
    return bool(re.match(r"\s*[#%!]", line)) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)


class _DecimalMarks:
    """A file has decimal points or decimal commas. The other mark would group thousands."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: dict[str, str] = {}
        self._is_decimal_comma = False

    def note(self, count: int, cells: list[str]) -> None:
        joined = " ".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self._first:
                self._first[mark] = f"line {count} has {next(cell for cell in cells if mark in cell)!r}"
        if "," in joined and not self._is_decimal_comma:
            self._is_decimal_comma = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)

    def refuse_doubt(self) -> None:
        if "," in self._first and ("." in self._first or not self._is_decimal_comma):
            raise InputError(
                f"{self._path} is ambiguous: {' and '.join(self._first.values())}, so a mark may group thousands. "
                "Save it with decimal points and no grouping."
            )
