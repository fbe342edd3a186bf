"""The NumPy records that records.py reads from C declarations, against the C compiler's own layout."""

import ctypes
import re

import numpy as np
import pytest

from dist2shoc.backends.compiled import multigrid
from dist2shoc.backends.compiled.records import Lengths, copy_of, fill, kernel_file, struct_type
from dist2shoc.backends.cpu import source as cpu_source
from dist2shoc.backends.cpu.compiler import find_compiler
from dist2shoc.backends.cuda import source as cuda_source

SHARED = {"Box", "View", "Coefficients", "Call", "StageArguments", "SearchArguments", "Evaluation"}
# The files that Python reads structs from, and structs that must be found in them.
FILES = {
    "cpu": (cpu_source.STRUCT_FILES, SHARED | {"Job", "Totals", "Strip", "Wavefront"}),
    "cuda": (cuda_source.STRUCT_FILES, SHARED | {"Job"}),
    "multigrid": (multigrid.STRUCT_FILES, {"Sweep", "Transfer"}),
    "cuda copies": (cuda_source.COPY_FILES, {"Copy"}),
}
# Odd and even counts of floats need different padding.
LENGTHS = [Lengths(), Lengths(tables=3, constants=2, components=3, max_totals=5)]


def declarations(files):
    """Return the text of each struct in these files, by name. The rest of a CUDA file would not compile as C."""
    text = re.sub(r"/\*.*?\*/", "", "".join(map(kernel_file, files)), flags=re.DOTALL)
    matches = re.finditer(r"^typedef struct \{(?:[^\n]*|\n.*?^)\} (\w+);", text, re.DOTALL | re.MULTILINE)
    structs = {match[1]: match[0] for match in matches}
    assert len(structs) == text.count("typedef struct")
    return structs


def evaluate_in_c(header, expressions):
    """Return the value that the C compiler gives each integer expression."""
    library = find_compiler().load(f"{header}\nconst long long values[] = {{{', '.join(expressions)}}};")
    values = (ctypes.c_longlong * len(expressions)).in_dll(library, "values")
    return dict(zip(expressions, values, strict=True))


@pytest.mark.parametrize("lengths", LENGTHS, ids=["shortest", "longer"])
@pytest.mark.parametrize(("c_type", "real"), [("float", np.float32), ("double", np.float64)])
@pytest.mark.parametrize("backend", FILES)
def test_offsets_and_sizes_are_the_compilers(backend, c_type, real, lengths):
    files, required = FILES[backend]
    structs = declarations(files)
    assert required <= set(structs)
    expected = {}
    for name in structs:
        dtype = struct_type(name, files, np.dtype(real), lengths)
        expected[f"sizeof({name})"] = dtype.itemsize
        for member, (member_type, offset) in dtype.fields.items():
            expected[f"offsetof({name}, {member})"] = offset
            expected[f"sizeof((({name} *)0)->{member})"] = member_type.itemsize
    header = ["#include <stddef.h>", f"typedef {c_type} real;", "typedef long long int64;"]
    header += [f"#define {name.upper()} {length}" for name, length in lengths._asdict().items()]
    assert evaluate_in_c("\n".join([*header, *structs.values()]), list(expected)) == expected


def test_a_copy_keeps_the_member_of_a_union_that_was_filled():
    call_type, job_type = (
        struct_type(name, cpu_source.STRUCT_FILES, np.dtype(np.float32), Lengths()) for name in ("Call", "Job")
    )
    call = fill(np.zeros((), call_type), face_step={"axis": 1, "step": 3})
    job = fill(np.zeros((), job_type), call=copy_of(call))
    assert job["call"]["face_step"].item() == (1, 3)
