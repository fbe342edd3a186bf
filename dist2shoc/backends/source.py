"""Assembles kernel source for one problem, and the Problem struct that the kernels take.

Nothing that a user typed enters the text: switches are small integers and coefficients are arguments.
"""

from collections.abc import Iterable, Mapping
from importlib import resources

import numpy as np

from ..model.case import Equation
from ..model.grid import BOUNDARIES
from ..model.schemes import SCHEMES
from .base import Domain, Layout

POINT_FILES = ("site.h", "point.h", "tasks.h")


def problem_dtype(real: np.dtype) -> np.dtype:
    """Mirrors Problem in kernels/problem.h."""
    return np.dtype(
        [
            ("size", "i8", 3),
            ("stride", "i8", 3),
            ("field", "i8"),
            ("boundary", "i4", 3),
            ("halo", "i4", 2),
            ("unused", "i4"),
        ]
        + [(name, real, 3) for name in ("second", "twelfth", "unscale", "first")]
        + [(name, real) for name in ("s", "quintic", "rotation", "damping")],
        align=True,
    )


def boundary_codes(domain: Domain) -> list[int]:
    """The values of problem.h's enum, for three axes."""
    codes = [2 + BOUNDARIES.index(kind) for kind in domain.grid.boundary]
    return codes + [0] * (3 - len(codes))


def problem_struct(domain: Domain, layout: Layout, equation: Equation) -> np.ndarray:
    absent = 3 - domain.grid.dim
    h = np.array(domain.grid.spacing + (1.0,) * absent)
    problem = np.zeros(1, problem_dtype(domain.real))
    problem["size"] = layout.shape + (1,) * absent
    problem["stride"] = layout.strides + (0,) * absent
    problem["field"] = layout.field_planes * layout.plane
    problem["boundary"] = boundary_codes(domain)
    problem["halo"] = domain.slab.has_halo
    problem["second"] = equation.a / h**2
    problem["twelfth"] = equation.a / (12 * h**2)
    problem["unscale"] = h**2 / equation.a
    problem["first"] = 1 / (12 * h)
    for name in ("s", "quintic", "rotation", "damping"):
        problem[name] = getattr(equation, name)
    return problem


def all_coordinates(domain: Domain) -> np.ndarray:
    """The slab's x, then y, then z, with room for a vector load from the last."""
    return np.concatenate([*(domain.coordinates(axis) for axis in range(domain.grid.dim)), np.zeros(16)])


def switches(domain: Domain, equation: Equation, potential: np.dtype | None) -> dict[str, int]:
    return {
        "DIM": domain.grid.dim,
        "SINGLE": domain.solver.precision == "single",
        "SCHEME": list(SCHEMES).index(domain.solver.scheme),
        "POTENTIAL": 0 if potential is None else 1 + (potential.kind == "c"),
        "QUINTIC": equation.quintic != 0,
        "ROTATION": equation.rotation != 0,
        "DAMPING": equation.damping != 0,
        "PROBLEM_BYTES": problem_dtype(domain.real).itemsize,
    }


def kernel_file(name: str) -> str:
    text = (resources.files(__package__) / "kernels" / name).read_text()
    return f'#line 1 "{name}"\n{text}'


def assemble(defines: Mapping[str, int], files: Iterable[str]) -> str:
    lines = [f"#define {name} {int(value)}\n" for name, value in defines.items()]
    return "".join([*lines, kernel_file("problem.h"), *map(kernel_file, files)])


def potential_source(defines: Mapping[str, int], varying_part: str) -> str:
    return assemble(defines, ["potential_math.h"]) + varying_part + kernel_file("potential.c")
