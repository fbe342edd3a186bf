"""Reads and writes a run's CSV files: observables.csv and the spectra."""

import contextlib
import csv
import io
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from . import disk

Row = Mapping[str, float]
SAME_TIME = 1e-15  # a relative difference that is only rounding


def read_rows(path: Path, has_steps: bool = True) -> tuple[list[str], list[dict[str, str]]]:
    """Return a CSV file's column names and its complete rows, as text. Both are empty if there is no file."""
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except FileNotFoundError:
        return [], []
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    # A killed job may have left zero bytes, or half a line, at the end.
    text = text.partition("\0")[0]
    complete_lines = text[: text.rfind("\n") + 1]
    reader = csv.DictReader(io.StringIO(complete_lines), restval="nan")
    rows = list(reader)
    if has_steps and not all(row.get("step", "").isdigit() for row in rows):
        raise InputError(f"{path} is not as dist2shoc wrote it: a row has no whole `step`. Mend it or move it away.")
    return list(reader.fieldnames or []), rows


def read_columns(path: Path, has_steps: bool = True) -> dict[str, np.ndarray]:
    """Return a CSV file's columns by name, as arrays of floats. With `has_steps`, each row must have a whole step."""
    columns, rows = read_rows(path, has_steps)
    try:
        return {column: np.array([float(row[column]) for row in rows]) for column in columns}
    except ValueError as error:
        raise InputError(f"{path} is not as dist2shoc wrote it: {error}") from None


def csv_text(columns: Mapping[str, Any]) -> str:
    """Return the columns as CSV, under a line of their names. A column that is one number is repeated."""
    rows = zip(*(values.tolist() for values in np.broadcast_arrays(*columns.values())), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in (columns, *rows))


def _position(row: Mapping[str, str], step: int, time: float) -> tuple[int, bool]:
    """Return a row's step, and whether its time is later than `time`. A row of that very time counts as of `step`."""
    with contextlib.suppress(KeyError, ValueError):
        if math.isclose(float(row["time"]), time, rel_tol=SAME_TIME):
            return step, False
        return int(row["step"]), float(row["time"]) > time
    return int(row["step"]), False


class Table:
    """Appends rows to observables.csv. It keeps an earlier run's rows up to the step and time `keep_through`."""

    def __init__(self, path: Path, keep_through: tuple[int, float] | None) -> None:
        self.path = path
        self._columns, rows = read_rows(path) if keep_through else ([], [])
        step, time = keep_through or (-1, 0.0)
        # None once the file has been rewritten with them.
        self._earlier_rows: list[dict[str, str]] | None = [
            row for row in rows if _position(row, step, time) <= (step, False)
        ]
        self.last_step = _position(self._earlier_rows[-1], step, time)[0] if self._earlier_rows else -1

    def _csv_line(self, row: Mapping[str, object]) -> str:
        return ",".join(str(row.get(column, "nan")) for column in self._columns) + "\n"

    def rewrite_once(self, columns: list[str]) -> None:
        """Rewrite the file, once only, with the rows that are kept and any new columns, which are nan in those rows."""
        if self._earlier_rows is not None:
            self._columns += [column for column in columns if column not in self._columns]
            heading = ",".join(self._columns) + "\n"
            disk.replace_text(self.path, heading + "".join(map(self._csv_line, self._earlier_rows)))
            self._earlier_rows = None

    def append(self, row: Row) -> None:
        """Add one row to the end of the file."""
        self.rewrite_once(list(row))
        with disk.writing(self.path), self.path.open("a") as stream:
            stream.write(self._csv_line(row))
        self.last_step = int(row["step"])

    def flush(self) -> None:
        """Wait until all rows are on the disk. Call it before saving a state, so that none is ahead of its rows."""
        with disk.writing(self.path), self.path.open("a") as stream:
            os.fsync(stream.fileno())
