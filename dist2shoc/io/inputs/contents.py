"""What every format's reader returns: the arrays in a file, with all that the file says of them."""

import enum
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...case.grid import Grid
from ...case.section import FileInput
from ...discretization.boxes import Box

Shape = tuple[int, ...]
_UNIT = r"[ _]*[(\[].*[)\]]|_(?:[nuµμmck]?m|[fpnuµμm]?s)"
_AXIS_NAME = re.compile(
    rf"(?:dim_)?([xyzt])(?:\1|ime|c|s|_?(?:dim|grid|mesh|axis|coords?|vec))?(?:{_UNIT})?", re.IGNORECASE
)


class Storage(enum.Enum):
    """How an array lies in its file, which decides the cheapest way to read a part of it."""

    ROW_MAJOR = enum.auto()
    COLUMN_MAJOR = enum.auto()
    WHOLE = enum.auto()  # any read goes through all of it


@dataclass(frozen=True)
class Variable:
    """One array in a file. Its axes are in the order in which the program that wrote it indexes them."""

    shape: Shape
    read: Callable[[Box], np.ndarray]
    storage: Storage = Storage.ROW_MAJOR
    dimensions: Sequence[str] = ()  # a name for each axis, or "" for one without; empty if the format has none
    attributes: Mapping[str, Any] = field(default_factory=dict)
    is_label: bool = False  # whether it is known to be no field, as a coordinate or a row's number is


@dataclass(frozen=True)
class Contents:
    """The arrays in a file by name. A `/` in a name separates groups."""

    variables: Mapping[str, Variable]
    columns: Sequence[str] = ()  # if they are a table's columns, their names in order
    remark: str = ""  # for a message that the field was not found


@dataclass(frozen=True)
class FieldRequest:
    """Says which field to read from a file, and for which grid, rank and component."""

    given: FileInput
    grid: Grid
    local_box: Box  # this rank's points
    setting: str  # the last part of the case key, such as psi
    component: int = 0  # an index into `components`
    components: Sequence[str] = ()  # the names of those that the file may hold

    @property
    def path(self) -> Path:
        """The file."""
        return self.given.file


def split_name(name: str) -> tuple[str, str]:
    """Return the group or struct that an array is in, and its own name there."""
    match = re.fullmatch(r"(.*)[/.]([^/.]*)", name)
    return (match[1], match[2]) if match else ("", name)


def axis_named(name: str) -> str:
    """Return "x", "y", "z" or "t" for a name such as `X`, `xx`, `grid/y`, `z (um)` or `time`, and "" for any other."""
    match = _AXIS_NAME.fullmatch(name.strip()) or _AXIS_NAME.fullmatch(split_name(name)[1])
    return match[1].lower() if match else ""


def in_memory(values: np.ndarray, **description: Any) -> Variable:
    """Return a variable for an array that has been read already."""
    return Variable(values.shape, lambda box: values[np.ix_(*box)], **description)
