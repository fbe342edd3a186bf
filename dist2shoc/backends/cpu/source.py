"""The C source for one problem."""

import dataclasses

from ...case.case import Equation, Solver
from ...case.sources import Sources
from ...formulas.expression import Expression
from ...parallel.exact_sums import LIMBS
from ..compiled import source
from ..compiled.records import kernel_file
from ..domain import Domain
from ..tabulation import ZERO, Tabulation
from .compiler import LIGHT
from .memory import lanes_for

LOOP_FILES = ("cpu/threads.h", "cpu/rows.h", "cpu/jobs.h")
STRUCT_FILES = ("compiled/call.h", "cpu/jobs.h", "cpu/wavefront.c")
RUN = 4096  # points in one piece of work, where there are no rows


def kernel_sources(domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> list[str]:
    """One for each library, the stages' first. Each is made to suit as many problems as it can."""
    any_walls = dataclasses.replace(
        domain, grid=domain.grid.model_copy(update={"boundary": ("msd",) * domain.grid.dim})
    )
    no_scheme = dataclasses.replace(any_walls, solver=Solver("cd", domain.solver.precision))
    no_potential = dataclasses.replace(potential, parts=((ZERO, ZERO),) * domain.components, has_walls=False)
    linear = Equation(components=equation.components)
    measured = linear.model_copy(
        update={"rotation": equation.rotation, "spin_orbit": equation.spin_orbit, "quintic": 1}
    )
    stepping = (
        ("cpu/split_step.c",)
        if "local_step" in domain.step_kernels
        else ("cpu/bands.h", "cpu/stage.c", "cpu/wavefront.c")
    )
    libraries = {
        stepping: (domain, equation, potential),
        ("cpu/measure.c",): (domain, measured, potential),
        ("cpu/survey.c",): (no_scheme, linear, potential),
        ("cpu/fields.c",): (no_scheme, linear, no_potential),
    }
    if domain.stepped_axes:  # only above fourth order does a face's step meet a wall
        is_plain = domain.scheme.steps == 2
        libraries["cpu/faces.c",] = (any_walls, linear, no_potential) if is_plain else (domain, equation, potential)
    defines = {"LANES": lanes, "RUN": RUN, "LIMBS": LIMBS}
    return [
        LIGHT * (files not in (stepping, ("cpu/faces.c",)))
        + source.stencil_source(*problem, "cpu/number.h", defines | {"MEASURES": "cpu/measure.c" in files})
        + "".join(map(kernel_file, (*LOOP_FILES, *files)))
        for files, problem in libraries.items()
    ]


def formula_source(
    domain: Domain, potential: Tabulation, kernel: str, formulas: dict[int, Expression], lanes: int
) -> tuple[str, list[float]]:
    defines = {"FILLS": kernel == "fill_tables", "LANES": lanes, "RUN": RUN}
    return source.formula_source(domain, potential, formulas, defines, ("cpu/vector_math.h", "cpu/formulas.c"))


def all_sources(domain: Domain, equation: Equation, potential: Tabulation, exact: Sources | None) -> list[str]:
    """Those that a run compiles for one equation."""
    lanes = lanes_for(domain.real)
    sources = kernel_sources(domain, equation, potential, lanes)
    if varying := source.varying_formulas(potential):
        sources.append(formula_source(domain, potential, "fill_tables", varying, lanes)[0])
    for own in exact.distinct if exact else ():
        sources.append(formula_source(domain, potential, "errors", source.exact_formulas(own), lanes)[0])
    return sources
