"""The kernels' structs as NumPy records, read from their C declarations so that nothing is declared twice."""

import functools
import re
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from ...discretization.boxes import Box
from ...parallel.exact_sums import LIMBS
from ..layout import round_up

_PLAIN_TYPES = {"int": "i4", "int64": "i8", "double": "f8"}
_POINTER = np.dtype("u8")
_UNION = r"union \{[^{}]*\};"  # an anonymous one, within a struct


class Lengths(NamedTuple):
    """The lengths that the structs' arrays give by name, in capitals. Each is at least 1: C has no empty arrays."""

    tables: int = 1
    constants: int = 1
    components: int = 1
    max_totals: int = 1  # in any one reduction
    arrays: int = 1  # that a formula reads and writes
    limbs: int = LIMBS  # in an exact sum


@functools.cache
def kernel_file(name: str) -> str:
    """Return the text of a file such as "cpu/rows.h", marked so that a compiler's messages name it."""
    backends = resources.files(__package__.rpartition(".")[0])
    return f'#line 1 "{name}"\n' + (backends / name).read_text()


@functools.cache
def struct_type(name: str, files: tuple[str, ...], real: np.dtype, sizes: Lengths) -> np.dtype:
    """Return the NumPy type that is laid out like a struct that one of these C files declares with typedef."""
    text = re.sub(r"/\*.*?\*/", "", "".join(map(kernel_file, files)), flags=re.DOTALL)
    (body,) = re.findall(rf"typedef struct \{{((?:{_UNION}|[^{{}}])*)\}} {name};", text)
    fields: dict[str, tuple[np.dtype, int]] = {}
    end = 0
    for statement in re.findall(rf"\s*({_UNION}|[^;]+;)", body):
        members = _members(statement, files, real, sizes)
        # The members of a union share one place, and all others have a place each.
        places = [members] if statement.startswith("union") else [[member] for member in members]
        for sharing in places:
            alignment = max(dtype.alignment for _, dtype in sharing)
            offset = round_up(end, alignment)
            fields |= {member: (dtype, offset) for member, dtype in sharing}
            end = offset + round_up(max(dtype.itemsize for _, dtype in sharing), alignment)
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets}, align=True)


def _members(declarations: str, files: tuple[str, ...], real: np.dtype, sizes: Lengths) -> list[tuple[str, np.dtype]]:
    """Return the name and type of each member in C declarations such as `const real *from[2], *to;`."""
    plain_types = _PLAIN_TYPES | {"real": real.str}
    members = []
    for type_name, declarators in re.findall(r"(?:const )?(\w+) ([^;{]+);", declarations):
        for star, member, brackets in re.findall(r"(\*?)(\w+)((?:\[\w+\])*)", declarators):
            lengths = re.findall(r"\w+", brackets)
            shape = tuple(int(length) if length.isdigit() else getattr(sizes, length.lower()) for length in lengths)
            if star:
                element = _POINTER
            elif type_name in plain_types:
                element = np.dtype(plain_types[type_name])
            else:
                element = struct_type(type_name, files, real, sizes)
            members.append((member, np.dtype((element, shape))))
    return members


def fill(record: np.ndarray, **members: Any) -> np.ndarray:
    """Set members of a record, and return it. A list fills the first entries of an array, and a dict a struct."""
    for name, value in members.items():
        if isinstance(value, dict):
            fill(record[name], **value)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            _as_bytes(record[name])[...] = _as_bytes(value)
        elif not isinstance(value, list):
            record[name] = value
        elif value:
            record[name][: len(value)] = value
    return record


def copy_of(record: np.ndarray) -> np.ndarray:
    """Return a copy of a record, made in one piece."""
    return _as_bytes(record).copy().view(record.dtype)


def _as_bytes(record: np.ndarray) -> np.ndarray:
    """Return a view of records as plain bytes. NumPy copies a record member by member, which is far slower."""
    return record.view(f"V{record.itemsize}")


def box_record(box: Box) -> tuple[list[int], list[int]]:
    """Return the `low` and `high` of the C struct for a box, which always has three axes."""
    absent = 3 - len(box)
    return [indices.start for indices in box] + [0] * absent, [indices.stop for indices in box] + [1] * absent
