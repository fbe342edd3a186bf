"""Assembles the C source of the cpu back end's libraries, for one problem."""

import dataclasses
from collections.abc import Sequence

from ...case.case import Equation, Solver
from ...case.sources import Sources
from ...formulas.expression import Expression
from ..compiled import source
from ..compiled.records import kernel_file
from ..domain import Domain
from ..tabulation import ZERO, Tabulation
from .compiler import LIGHT_OPTIMISATION
from .memory import lanes_for

LOOP_FILES = ("cpu/threads.h", "cpu/rows.h", "cpu/jobs.h")
# By the names in Domain.step_kernels.
STEP_FILES = {
    "stage": ("cpu/bands.h", "cpu/stage.c", "cpu/wavefront.c"),
    "leapfrog": ("cpu/bands.h", "cpu/stage.c", "cpu/wavefront.c"),
    "local_step": ("compiled/local_step.h", "cpu/local_step.c"),
}
STRUCT_FILES = ("compiled/call.h", "cpu/jobs.h", "cpu/wavefront.c")
RUN = 4096  # points in one piece of work, where there are no rows


def kernel_sources(domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> list[str]:
    """Return the source of each library that is loaded at once, the time step's first.

    Each is written for the most general problem that costs it nothing, so that other runs find it in the cache.
    """
    # The kernels for msd walls have the code for all other kinds too.
    grid = domain.grid.model_copy(update={"boundary": ("msd",) * domain.grid.dim})
    any_walls = dataclasses.replace(domain, grid=grid)
    any_scheme = dataclasses.replace(any_walls, solver=Solver("cd", domain.solver.precision), step_kernels=())
    no_potential = dataclasses.replace(potential, parts=((ZERO, ZERO),) * domain.components, has_walls=False)
    linear = Equation(components=equation.components)
    step_files = [file for kernel in domain.step_kernels for file in STEP_FILES[kernel]]
    sources = [
        _library(step_files, domain, equation, potential, lanes),
        _reduction_library("cpu/observables.c", domain, equation, potential, lanes),
        LIGHT_OPTIMISATION + _library(["cpu/stability_bounds.c"], any_scheme, linear, potential, lanes),
        LIGHT_OPTIMISATION + _library(["cpu/fields.c"], any_scheme, linear, no_potential, lanes),
    ]
    if domain.stepped_axes and domain.scheme.steps == 2:
        sources.append(_library(["cpu/faces.c"], any_walls, linear, no_potential, lanes))
    elif domain.stepped_axes:  # above fourth order a face's step may meet a wall, and so needs the equation
        sources.append(_library(["cpu/faces.c"], domain, equation, potential, lanes))
    return sources


def ground_state_source(domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> str:
    """Return the source of the library that only a ground-state search loads."""
    return _reduction_library("cpu/ground_state.c", domain, equation, potential, lanes)


def _reduction_library(file: str, domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> str:
    """Return the source for reductions that take derivatives. It suits any damping and any quintic term."""
    terms = {"rotation": equation.rotation, "spin_orbit": equation.spin_orbit, "quintic": 1}
    general = Equation(components=equation.components).model_copy(update=terms)
    return LIGHT_OPTIMISATION + _library([file], domain, general, potential, lanes, has_reductions=True)


def _library(
    files: Sequence[str],
    domain: Domain,
    equation: Equation,
    potential: Tabulation,
    lanes: int,
    has_reductions: bool = False,
) -> str:
    """Return the C source of one shared library: the stencil, the loops, and the kernels in `files`."""
    defines = {"LANES": lanes, "RUN": RUN, "HAS_REDUCTIONS": has_reductions}
    stencil = source.stencil_source(domain, equation, potential, "cpu/number.h", defines)
    return stencil + "".join(map(kernel_file, (*LOOP_FILES, *files)))


def formula_source(
    domain: Domain, potential: Tabulation, kernel: str, formulas: dict[int, Expression], lanes: int
) -> tuple[str, list[float]]:
    """Return the source of the kernel "fill_tables" or "errors" for these formulas, and the constants that it takes."""
    defines = {"FILLS_TABLES": kernel == "fill_tables", "LANES": lanes, "RUN": RUN}
    return source.formula_source(domain, potential, formulas, defines, "cpu/vector_math.h", "cpu/formulas.c")


def all_sources(domain: Domain, equation: Equation, potential: Tabulation, exact: Sources | None) -> list[str]:
    """Return the source of every library that a run may load for one equation, but for a ground-state search's."""
    lanes = lanes_for(domain.real)
    sources = kernel_sources(domain, equation, potential, lanes)
    if varying := source.varying_formulas(potential):
        sources.append(formula_source(domain, potential, "fill_tables", varying, lanes)[0])
    if exact:
        for state in exact.distinct:
            sources.append(formula_source(domain, potential, "errors", source.exact_formulas(state), lanes)[0])
    return sources
