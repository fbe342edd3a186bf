"""Parses rows of numbers from text, whatever its encoding, its delimiter and its heading."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from ...case.toml_text import encoding_of
from ...errors import InputError
from .text_numbers import Number, parse_number, with_complex_numbers_joined

DELIMITERS = (";", "\t", "|", ",", " ")  # of those that fit equally well, the first is taken
SAMPLED_BYTES = 4096  # to tell the encoding
SAMPLED_LINES = 200  # to tell the delimiter
WORD_COLUMN_LINES = 3  # lines at the end of the sample, below any heading, that show the columns of words
MAX_QUOTED_LENGTH = 40  # characters of a cell in a message
BINARY_ADVICE = "Save a spreadsheet as CSV, and Fortran's unformatted output as text."
# Typographic minus signs and spaces, byte-order marks, and DOS's end-of-file mark.
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})
_NO_BRACES = str.maketrans("", "", "{}")  # Mathematica puts each row in them
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # such as 1,234
_COMMA_PAIR = re.compile(r"\s*[-+]?\d+,(\d+(?:[eE][-+]?\d+)?)")  # two whole numbers, or one with a decimal comma
_FRACTION = re.compile(r"0\d|\d{5}|\d+[eE]")  # a leading zero, many digits or an exponent: hardly a whole number


def _split_line(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, without their quotes and without any empty cells at the end."""
    if delimiter == " ":
        return [cell.strip("\"'") for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell is longer than any number, so this is not the delimiter
        cells = line.split(delimiter)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_numeric_row(cells: list[str]) -> bool:
    """Return whether a row holds at least one number, and nothing else but empty cells."""
    return any(cells) and all(parse_number(cell) is not None for cell in cells if cell)


class TextRows:
    """Iterates over the rows of numbers in a text file, whose encoding and delimiter it detects.

    Lines of words above the numbers are skipped. After iterating, `heading` holds the column names among them.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as stream:
            start = stream.read(SAMPLED_BYTES)
        self._encoding = encoding_of(start)
        if self._encoding == "utf-8-sig" and b"\0" in start:
            raise InputError(f"{path} is not a NumPy, HDF5, MATLAB or text file, nor NetCDF. {BINARY_ADVICE}")
        sample = [line for _, line in itertools.islice(self._lines(), SAMPLED_LINES) if not _is_comment(line)]
        self._delimiter = self._find_delimiter(sample)
        last_rows = [_split_line(line, self._delimiter) for line in sample[-WORD_COLUMN_LINES:]]
        self._word_columns = _word_columns(last_rows)
        numeric_rows = filter(_is_numeric_row, map(self._data_cells, sample))
        self._empty_columns = min(map(_count_leading_empty, numeric_rows), default=0)
        self.heading: list[str] = []
        self.skipped_line = ""  # why the last line that was taken for a heading is not a row of numbers

    def _data_cells(self, line: str) -> list[str]:
        """Return a line's cells, without those in the columns of words."""
        cells = _split_line(line, self._delimiter)
        return [cell for column, cell in enumerate(cells) if column not in self._word_columns]

    def _lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number, from 1, and the text of each line that holds more than delimiters and quotes."""
        with self._path.open(encoding=self._encoding, errors="replace") as stream:
            for line_number, raw in enumerate(stream, 1):
                # MATLAB may end a row with a semicolon, whatever parts its numbers.
                raw = raw.translate(_NO_BRACES).rstrip(", \n") if raw.lstrip().startswith("{") else raw
                line = with_complex_numbers_joined(raw.translate(_TO_ASCII)).rstrip().rstrip(";")
                if line.strip(" \t,;|\"'"):
                    yield line_number, line

    def _find_delimiter(self, sample: list[str]) -> str:
        """Return the delimiter that best splits these lines into numbers."""

        def score(delimiter: str) -> tuple[int, int]:
            """Return how many rows the delimiter splits wholly into numbers; if none, how many cells are numbers."""
            rows = [_split_line(line, delimiter) for line in sample if delimiter in line or delimiter == " "]
            numeric_rows = sum(map(_is_numeric_row, rows))
            if numeric_rows:
                return numeric_rows, 0
            return 0, sum(parse_number(cell) is not None for cell in itertools.chain.from_iterable(rows))

        # One column with decimal commas looks like two of whole numbers. Only the fractions can tell them apart.
        fractions = [match[1] for match in map(_COMMA_PAIR.fullmatch, sample) if match]
        if len(fractions) >= score(",")[0] and any(map(_FRACTION.match, fractions)):
            return " "
        return max(DELIMITERS, key=score)

    def __iter__(self) -> Iterator[tuple[int, list[Number]]]:
        """Yield the line number and the values of each row. Raise InputError at a bad cell below the heading."""
        has_begun, self.heading = False, []
        marks = _DecimalMarks(self._path)
        for line_number, line in self._lines():
            is_comment = _is_comment(line)
            cells = self._data_cells(line.lstrip("#% ") if is_comment else line.partition(" #")[0])
            if not any(cells[: self._empty_columns]):
                cells = cells[self._empty_columns :]
            values = [None if is_comment else parse_number(cell) for cell in cells]
            if values and None not in values:
                has_begun = True
                marks.note(line_number, cells)
                yield line_number, values  # type: ignore[misc]
            elif has_begun and not is_comment:
                raise InputError(f"{self._path}, {_describe_bad_cell(line_number, cells)}")
            elif not has_begun:
                names = cells if len(cells) > 1 else line.lstrip("#% ").split()
                if self._delimiter == " " or len(cells) == 1:  # a unit in brackets belongs to the name before it
                    names = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(names))
                is_row_of_units = "x" in map(str.lower, self.heading) and len(names) == len(self.heading)
                if not is_row_of_units:
                    self.heading = names
                if not is_comment:
                    self.skipped_line = _describe_bad_cell(line_number, cells)
        marks.raise_if_ambiguous()


def _count_leading_empty(cells: list[str]) -> int:
    return next(column for column, cell in enumerate(cells) if cell)


def _describe_bad_cell(line_number: int, cells: list[str]) -> str:
    """Return a message that locates and quotes the first cell in a line that is not a number."""
    bad_cells = ((column, cell) for column, cell in enumerate(cells) if parse_number(cell) is None)
    column, cell = next(bad_cells, (0, ""))
    fault = f"{cell[:MAX_QUOTED_LENGTH]!r} is not a number" if cell else "the cell is empty"
    return f"line {line_number}, column {column + 1}: {fault}"


def _word_columns(rows: list[list[str]]) -> set[int]:
    """Return the columns that hold a word in every row, if there are several rows and each also holds a number."""
    word_columns = []
    for cells in rows:
        if all(parse_number(cell) is None for cell in cells):
            return set()
        word_columns.append({column for column, cell in enumerate(cells) if _is_word(cell)})
    return set.intersection(*word_columns) if len(rows) > 1 else set()


def _is_word(cell: str) -> bool:
    """Return whether a cell begins with a letter and is not a number, as nan and inf are."""
    return bool(re.match(r"[^\W\d]", cell)) and parse_number(cell) is None


def _is_comment(line: str) -> bool:
    """Return whether a line begins with #, % or !, other than with a spreadsheet's error such as #N/A or #DIV/0!."""
    return bool(re.match(r"\s*[#%!]", line)) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)


class _DecimalMarks:
    """Tracks the points and commas in a file's numbers, to catch a mark that may group thousands."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first_examples: dict[str, str] = {}
        self._is_decimal_comma = False

    def note(self, line_number: int, cells: list[str]) -> None:
        """Record which marks one row uses."""
        joined = " ".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self._first_examples:
                example = next(cell for cell in cells if mark in cell)
                self._first_examples[mark] = f"line {line_number} has {example!r}"
        if "," in joined and not self._is_decimal_comma:
            self._is_decimal_comma = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)

    def raise_if_ambiguous(self) -> None:
        """Raise InputError if the numbers have both marks, or if every comma could group thousands."""
        examples = self._first_examples
        if "," in examples and ("." in examples or not self._is_decimal_comma):
            raise InputError(
                f"{self._path} is ambiguous: {' and '.join(examples.values())}, so a mark may group thousands. "
                "Save it with decimal points and no grouping."
            )
