"""Where a run's rows of reduced fields go: to the files in its folder, or to memory."""

import math
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from ..physics.model import Model
from .ensemble_file import Series
from .field_file import FieldDescription

Pieces = Iterable[tuple[tuple[slice, ...], np.ndarray]]  # of one row, with their slices; only rank 0 gets any


class FieldSink(Protocol):
    """Takes the rows of reduced fields. All ranks must call each method."""

    def begin_field(self, name: str, description: FieldDescription) -> float:
        """Prepare for a field, and return the time of the last row that it has already, or -inf."""

    def write_field(self, name: str, pieces: Pieces) -> None:
        """Append a row for the present state."""


class FieldsInMemory:
    """Keeps the rows on rank 0, for a run that has no folder."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._descriptions: dict[str, FieldDescription] = {}
        self._rows: dict[str, list[tuple[int, float, np.ndarray]]] = {}

    def begin_field(self, name: str, description: FieldDescription) -> float:
        self._descriptions[name], self._rows[name] = description, []
        return -math.inf

    def write_field(self, name: str, pieces: Pieces) -> None:
        row = np.zeros(self._descriptions[name].shape, self._descriptions[name].dtype)
        for where, values in pieces:
            row[where] = values
        self._rows[name].append((self._model.step, self._model.time, row))

    def series(self) -> dict[str, Series]:
        """Return all rows of each field. There is one for the start, at least."""
        return {name: Series(*map(np.array, zip(*rows, strict=True))) for name, rows in self._rows.items()}
