"""Assembles the C source of the cpu back end's libraries, for one problem."""

import dataclasses
from collections.abc import Sequence

from ...case.case import Equation, Solver
from ...case.grid import WALLS
from ...formulas.expression import Expression
from ..base import Program
from ..compiled import source
from ..compiled.multigrid import multigrid_source
from ..compiled.records import Lengths, kernel_file
from ..domain import Domain
from ..multigrid import FLOAT
from ..reductions import GROUND_STATE, PRECONDITIONED
from ..tabulation import ZERO, Tabulation
from .compiler import LIGHT_OPTIMISATION
from .memory import lanes_for
from .tiles import may_fuse

LOOP_FILES = ("cpu/threads.h", "cpu/rows.h", "cpu/jobs.h")
# By the names in Domain.step_kernels.
STEP_FILES = {
    "stage": ("cpu/bands.h", "cpu/stage.c"),
    "leapfrog": ("cpu/bands.h", "cpu/stage.c", "cpu/local_step.c"),
    "local_step": ("cpu/local_step.c",),
}
SEARCH_KERNELS = (GROUND_STATE.name, PRECONDITIONED.name, "to_preconditioner", "zero_in_huge_potential")
OCCASIONAL_KERNELS = (*SEARCH_KERNELS, "combine", "multiply")  # compiled on first use
STRUCT_FILES = ("compiled/call.h", "cpu/jobs.h", "cpu/wavefront.c")
RUN = 4096  # points in one piece of work, where there are no rows
LINE_BATCHES = 3  # that a thread of lines.c holds
ROW_VECTORS = 4  # in a row of its convolution: their eight running sums hide the latency of the arithmetic


def kernel_sources(domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> list[str]:
    """Return the source of the libraries for a domain's time step or, if it has none, for all other operations.

    Each is written for the most general problem that costs it no time to compile or to run, so that other runs find it
    in the cache.
    """
    halo_sources = _halo_sources(domain if domain.is_leapfrog else domain.without_step, equation, potential, lanes)
    if domain.step_kernels:
        files = [file for kernel in domain.step_kernels for file in STEP_FILES[kernel]]
        if may_fuse(domain):
            files.append("cpu/wavefront.c")
        return [_library(files, domain, equation, potential, lanes), *halo_sources]
    linear = Equation(components=equation.components)
    return [
        _reduction_library(["cpu/observables.c", "cpu/fourier_fields.c"], domain, equation, potential, lanes),
        LIGHT_OPTIMISATION + _library(["cpu/stability_bounds.c"], _with_any_scheme(domain), linear, potential, lanes),
        *halo_sources,
    ]


def occasional_source(kernel: str, domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> str:
    """Return the source of the library with one of the OCCASIONAL_KERNELS."""
    if kernel in SEARCH_KERNELS:
        return _reduction_library(["cpu/ground_state.c"], domain, equation, potential, lanes)
    linear = Equation(components=equation.components)
    return LIGHT_OPTIMISATION + _library(
        ["cpu/fields.c"], _with_any_scheme(domain), linear, _without_v(potential), lanes
    )


def multigrid_library(domain: Domain) -> str:
    """Return the source of the library with the multigrid kernels."""
    return multigrid_source(domain, {"LANES": lanes_for(FLOAT)}, "cpu/number.h", ["cpu/threads.h", "cpu/multigrid.c"])


def lines_library(domain: Domain) -> str:
    """Return the source of the library that transforms and filters lines, which depends only on the precision."""
    defines = {
        "DIM": 1,
        "PARTS": 2,
        "LANES": lanes_for(domain.real),
        "BATCHES": LINE_BATCHES,
        "ROW_VECTORS": ROW_VECTORS,
    }
    files = ("cpu/number.h", "cpu/threads.h", "cpu/lines.c")
    return source.preamble(domain, Lengths(), defines) + "".join(map(kernel_file, files))


def _halo_sources(domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> list[str]:
    """Return the source of the library that takes the compact steps whose results are stored, if there are any."""
    if domain.scheme.stores_d:
        return [_library(["cpu/bands.h", "cpu/differences.c"], domain, equation, potential, lanes)]
    if not domain.stepped_axes:
        return []
    if domain.scheme.steps == 2:  # only above fourth order can a face's step meet a wall, and so need the equation
        domain, equation = _with_any_walls(domain.without_step), Equation(components=equation.components)
        potential = _without_v(potential)
    return [_library(["cpu/faces.c"], domain, equation, potential, lanes)]


def _with_any_walls(domain: Domain) -> Domain:
    """Return the domain with walls whose kernels have the code for all of its own ends, and for all but msd."""
    boundary = ("msd" if "msd" in domain.grid.boundary else "laplacian-zero",) * domain.grid.dim
    return dataclasses.replace(domain, grid=domain.grid.model_copy(update={"boundary": boundary}))


def _with_any_scheme(domain: Domain) -> Domain:
    """Return the domain with the simplest scheme, for kernels that take no derivative beyond second order."""
    return dataclasses.replace(_with_any_walls(domain), solver=Solver("cd", domain.solver.precision))


def _without_v(potential: Tabulation) -> Tabulation:
    return dataclasses.replace(potential, parts=((ZERO, ZERO),) * len(potential.parts), has_walls=False)


def _reduction_library(
    files: Sequence[str], domain: Domain, equation: Equation, potential: Tabulation, lanes: int
) -> str:
    """Return the source for reductions that take derivatives. It suits any damping and any quintic term."""
    terms = {"rotation": equation.rotation, "spin_orbit": equation.spin_orbit, "quintic": 1}
    general = Equation(components=equation.components).model_copy(update=terms)
    if set(WALLS) & set(domain.grid.boundary):
        domain = _with_any_walls(domain)
    return LIGHT_OPTIMISATION + _library(files, domain, general, potential, lanes, has_reductions=True)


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


def all_sources(domain: Domain, program: Program, potential: Tabulation, only_certain: bool = False) -> list[str]:
    """Return the source of every library that a program may load, or is certain to. Those of its steps come first."""
    lanes, equation, shared = lanes_for(domain.real), program.equation, domain.without_step
    steps = program.steps[:1] if only_certain else program.steps
    sources = [text for each in (*steps, shared) for text in kernel_sources(each, equation, potential, lanes)]
    for kernel in OCCASIONAL_KERNELS:
        if program.is_search or not (only_certain or kernel in SEARCH_KERNELS):
            sources.append(occasional_source(kernel, shared, equation, potential, lanes))
    if program.is_search:
        sources.append(multigrid_library(domain))
    if not only_certain and (program.has_transforms or source.has_stored_derivatives(domain)):
        sources.append(lines_library(domain))
    if varying := source.varying_formulas(potential):
        sources.append(formula_source(domain, potential, "fill_tables", varying, lanes)[0])
    for state in program.exact.distinct if program.exact else ():
        sources.append(formula_source(domain, potential, "errors", source.exact_formulas(state), lanes)[0])
    return list(dict.fromkeys(sources))
