"""The table of a sweep, with a row for each point, and its file."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ..errors import InputError
from ..io import disk
from .points import Point

FILE_NAME = "sweep.csv"
FINISHED, FAILED, UNFINISHED = "ok", "failed", "unfinished"
_OWN_COLUMNS = ("status", "exit_status", "message", "warnings", "folder")  # between the keys and the observables
_WORDS = ("status", "message", "warnings", "folder")


class PointResult(NamedTuple):
    """How one point has ended."""

    status: str = UNFINISHED
    exit_status: int | None = None  # that a run of it alone would have had
    message: str = ""
    warnings: Sequence[str] = ()  # their names
    last_row: Mapping[str, float | str] = {}


class Sweep(Mapping[str, np.ndarray]):
    """The columns of sweep.csv by name, each an array with one value for each point.

    They are the keys that were varied; ``status``, which is "ok", "failed" or "unfinished"; ``exit_status``,
    ``message``, ``warnings`` and ``folder``; and the last row of the observables, which is NaN unless the point is ok.

    Attributes
    ----------
    varied : list of str
        The keys that were varied. Their columns hold numbers if all their values are, and otherwise text.
    observables : list of str
        The names of the observables' columns.
    failures : list of str
        A line for each point that has failed, with its values and the cause.
    """

    def __init__(self, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self._texts = {column: [row[number] for row in rows] for number, column in enumerate(columns)}
        first = list(columns).index(_OWN_COLUMNS[0])
        self.varied, self.observables = list(columns[:first]), list(columns[first + len(_OWN_COLUMNS) :])
        self.failures = [
            f"{self.label(row, self.varied)}: {self._texts['message'][row]}"
            for row, status in enumerate(self._texts["status"])
            if status == FAILED
        ]

    @classmethod
    def of(cls, points: Sequence[Point], results: Sequence[PointResult]) -> Self:
        """Return the table for these points and their results."""
        names = list(dict.fromkeys(name for result in results for name in result.last_row))
        observables = [f"output.observables.{name}" if name in _OWN_COLUMNS else name for name in names]
        rows = [
            [
                *point.values.values(),
                *(result.status, "" if result.exit_status is None else str(result.exit_status), result.message),
                *(" ".join(result.warnings), point.folder_name),
                *(str(result.last_row.get(name, "nan")) for name in names),
            ]
            for point, result in zip(points, results, strict=True)
        ]
        return cls([*points[0].values, *_OWN_COLUMNS, *observables], rows)

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Return the table in a sweep's folder."""
        try:
            with (folder / FILE_NAME).open(newline="", encoding="utf-8-sig") as stream:
                columns, *rows = csv.reader(stream)
            return cls(columns, rows)
        except (OSError, ValueError, LookupError, csv.Error) as error:
            raise InputError(f"{folder / FILE_NAME} is not as dist2shoc wrote it: {error}") from None

    def write(self, folder: Path) -> None:
        """Replace the table in a sweep's folder."""
        text = io.StringIO()
        csv.writer(text).writerows([self._texts, *zip(*self._texts.values(), strict=True)])
        disk.replace_text(folder / FILE_NAME, text.getvalue().encode(errors="replace").decode())

    def results_by_folder(self) -> dict[str, PointResult]:
        """Return the result of each point that has finished."""
        texts = self._texts
        names = {column: column.removeprefix("output.observables.") for column in self.observables}
        return {
            folder: PointResult(
                FINISHED, 0, "", texts["warnings"][row].split(), {name: texts[key][row] for key, name in names.items()}
            )
            for row, folder in enumerate(texts["folder"])
            if texts["status"][row] == FINISHED
        }

    def label(self, row: int, keys: Sequence[str]) -> str:
        """Return some keys with their values at one point."""
        return ", ".join(f"{key}={self._texts[key][row]}" for key in keys)

    def __getitem__(self, column: str) -> np.ndarray:
        texts = self._texts[column]
        try:
            return np.array(texts if column in _WORDS else [float(text or "nan") for text in texts])
        except ValueError:
            return np.array(texts)

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def __len__(self) -> int:
        return len(self._texts)

    def __repr__(self) -> str:
        return f"<Sweep of {', '.join(self.varied)}: {len(self._texts['status'])} points, {len(self.failures)} failed>"
