"""The CSV files: observables.csv, and spectra."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from . import disk

Row = Mapping[str, float]


def read_rows(path: Path, has_steps: bool = True) -> tuple[list[str], list[dict[str, str]]]:
    """The columns and the complete rows. A killed job may have left half a line, or zero bytes, at the end."""
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace").split("\0")[0]
    except FileNotFoundError:
        return [], []
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]), restval="nan")
    rows = list(reader)
    if has_steps and not all(row.get("step", "").isdigit() for row in rows):
        raise InputError(f"{path} is not as dist2shoc wrote it: a row has no whole `step`. Mend it or move it away.")
    return list(reader.fieldnames or []), rows


def read_columns(path: Path, has_steps: bool = True) -> dict[str, np.ndarray]:
    columns, rows = read_rows(path, has_steps)
    try:
        return {column: np.array([float(row[column]) for row in rows]) for column in columns}
    except ValueError as error:
        raise InputError(f"{path} is not as dist2shoc wrote it: {error}") from None


def csv_text(columns: Mapping[str, Any]) -> str:
    """A column may be one number."""
    rows = zip(*(values.tolist() for values in np.broadcast_arrays(*columns.values())), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in (columns, *rows))


class Table:
    """Appends rows, after those of an earlier run up to the step where this one begins."""

    def __init__(self, path: Path, keep_through: int) -> None:
        self.path = path
        self._columns, rows = read_rows(path) if keep_through >= 0 else ([], [])
        self._kept: list[dict[str, str]] | None = [row for row in rows if int(row["step"]) <= keep_through]
        self.last_step = int(self._kept[-1]["step"]) if self._kept else -1

    def _line(self, row: Mapping[str, object]) -> str:
        return ",".join(str(row.get(column, "nan")) for column in self._columns) + "\n"

    def settle(self, columns: list[str]) -> None:
        """Drops the rows that will be redone. A column that only one of the runs has is nan in the other."""
        if self._kept is not None:
            self._columns += [column for column in columns if column not in self._columns]
            disk.replace_text(self.path, ",".join(self._columns) + "\n" + "".join(map(self._line, self._kept)))
            self._kept = None

    def append(self, row: Row) -> None:
        self.settle(list(row))
        with disk.writing(self.path), self.path.open("a") as stream:
            stream.write(self._line(row))
        self.last_step = int(row["step"])

    def flush(self) -> None:
        """Called before a state is saved, so that no state on disk is ahead of its rows."""
        with disk.writing(self.path), self.path.open("a") as stream:
            os.fsync(stream.fileno())
