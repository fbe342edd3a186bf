"""The kernels' structs as NumPy records, read from their C declarations so that nothing is declared twice."""

import functools
import re
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from ...discretization.boxes import Box

_PLAIN_TYPES = {"int": "i4", "int64": "i8", "double": "f8"}


class Lengths(NamedTuple):
    """Of the structs' arrays. C has no empty ones."""

    tables: int = 1
    constants: int = 1
    components: int = 1


@functools.cache
def kernel_file(name: str) -> str:
    """`name` is as in "cpu/rows.h"."""
    return f'#line 1 "{name}"\n' + (resources.files(__package__.rpartition(".")[0]) / name).read_text()


@functools.cache
def struct_type(name: str, files: tuple[str, ...], real: np.dtype, sizes: Lengths) -> np.dtype:
    text = re.sub(r"/\*.*?\*/", "", "".join(map(kernel_file, files)), flags=re.DOTALL)
    (body,) = re.findall(rf"typedef struct \{{([^{{}}]*)\}} {name};", text)
    members = []
    for kind, declarators in re.findall(r"(?:const )?(\w+) ([^;]+);", body):
        for star, member, lengths in re.findall(r"(\*?)(\w+)((?:\[\w+\])*)", declarators):
            shape = tuple(int(n) if n.isdigit() else getattr(sizes, n.lower()) for n in re.findall(r"\w+", lengths))
            plain = "u8" if star else (_PLAIN_TYPES | {"real": real.str}).get(kind)
            members.append((member, plain or struct_type(kind, files, real, sizes), shape))
    return np.dtype(members, align=True)


def fill(record: np.ndarray, **members: Any) -> np.ndarray:
    """A list fills the first entries of an array."""
    for name, value in members.items():
        if not isinstance(value, list):
            record[name] = value
        elif value:
            record[name][: len(value)] = value
    return record


def box_record(box: Box) -> tuple[list[int], list[int]]:
    absent = 3 - len(box)
    return [r.start for r in box] + [0] * absent, [r.stop for r in box] + [1] * absent
