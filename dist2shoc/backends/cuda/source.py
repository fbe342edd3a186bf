"""Assembles the CUDA source of the cuda back end's modules, for one problem."""

from ...case.case import Equation
from ...formulas.expression import Expression
from ..base import Program
from ..compiled import source
from ..compiled.multigrid import multigrid_source
from ..compiled.records import Lengths, kernel_file, struct_type
from ..domain import Domain
from ..reductions import OBSERVABLES
from ..tabulation import Tabulation
from .geometry import BLOCK, padded_layout

# No contraction: shell and bulk must round alike, and the source says where to fuse.
OPTIONS = ("--std=c++17", "--fmad=false")
STRUCT_FILES = ("compiled/call.h", "cuda/kernels.cu")
COPY_FILES = ("cuda/threads.h", "cuda/rows.cu")
MAX_ARGUMENT_BYTES = 4096  # of a kernel, before CUDA 12.1
MAX_PLAIN_TABLES = 2  # each further table of V takes registers of its own


def _shape_source(domain: Domain, potential: Tabulation) -> str:
    """Return CUDA functions that make strides, boundaries and the cross-section's size compile-time constants.

    fix_strides() does so for a field that is laid out like psi, and fix_shape() for what all kernels read of a call.
    """
    shape, axes = domain.patch.shape, range(domain.grid.dim)
    lines = ["INLINE void fix_strides(View &field) {"]
    for axis, stride in enumerate(padded_layout(domain, shape, domain.parts).strides):
        lines.append(f"field.stride[{axis}] = {stride};")
    lines += ["}", "INLINE Call fix_shape(Call c) {", "fix_strides(c.psi);"]
    lines.append("if (SCHEME == MULTI_STORAGE) EACH_AXIS(axis) fix_strides(c.second_differences[axis]);")
    lines.append("if (SCHEME == SINGLE_STORAGE) fix_strides(c.second_order_laplacian);")
    for axis in axes:
        lines.append(f"c.boundary[{axis}] = {source.ENDS.index(domain.grid.boundary[axis])};")
    for axis in axes[1:]:
        lines.append(f"c.size[{axis}] = {shape[axis]};")
        if axis not in domain.patch.cut_axes:
            lines.append(f"c.halo[{axis}][0] = c.halo[{axis}][1] = 0;")
    for number, table in enumerate(potential.tables):
        strides = dict(zip(table.axes, padded_layout(domain, table.shape(shape), 1).strides, strict=True))
        lines += [f"c.tables[{number}].stride[{axis}] = {strides.get(axis, 0)};" for axis in axes]
    return "\n".join([*lines, "return c;", "}", ""])


def _is_plain(domain: Domain, equation: Equation, potential: Tabulation) -> bool:
    """Return whether the stage kernel needs few registers: one component, low order, and no optional terms."""
    return not (
        domain.scheme.stores_d
        or domain.scheme.order > 4
        or equation.rotation
        or equation.spin_orbit
        or domain.components > 1
        or equation.damping
        or len(potential.tables) > MAX_PLAIN_TABLES
        or potential.has_walls
        or potential.terms
        or potential.has_mean_field
    )


def is_job_in_memory(domain: Domain, potential: Tabulation) -> bool:
    """Return whether the kernels' struct is too large for an argument, so that they take its address."""
    lengths = source.array_lengths(potential)
    return struct_type("Job", STRUCT_FILES, domain.real, lengths).itemsize > MAX_ARGUMENT_BYTES


def kernel_source(domain: Domain, equation: Equation, potential: Tabulation) -> str:
    """Return the source of the module for a domain's time step or, if it has none, for all other operations."""
    defines = {
        "LANES": 1,
        "BLOCK": BLOCK,
        "IS_PLAIN": _is_plain(domain, equation, potential),
        "HAS_REDUCTIONS": not domain.step_kernels,
        "JOB_IS_IN_MEMORY": is_job_in_memory(domain, potential),
        "PENCILS": 1 in domain.patch.cut_axes,
        "LAUNCHES_STAGE": "stage" in domain.step_kernels or domain.is_leapfrog,
        "LAUNCHES_LOCAL_STEP": "local_step" in domain.step_kernels or domain.is_leapfrog,
    }
    files = ["cuda/threads.h", "cuda/kernels.cu"]
    stencil = source.stencil_source(domain, equation, potential, "cuda/number.h", defines)
    return "".join([stencil, _shape_source(domain, potential), *map(kernel_file, files)])


def first_kernel(domain: Domain) -> str:
    """Return the name of a kernel that kernel_source() defines for this domain."""
    if not domain.step_kernels:
        return OBSERVABLES.name
    return "stage" if "stage" in domain.step_kernels else "local_step"


def formula_source(
    domain: Domain, potential: Tabulation, kernel: str, formulas: dict[int, Expression]
) -> tuple[str, list[float]]:
    """Return the source of the kernel "fill_tables" or "errors" for these formulas, and the constants that it takes."""
    defines = {"FILLS_TABLES": kernel == "fill_tables", "LANES": 1, "BLOCK": BLOCK}
    return source.formula_source(domain, potential, formulas, defines, "cuda/threads.h", "cuda/formulas.cu")


def copy_source(domain: Domain) -> str:
    """Return the source of the kernel that packs and unpacks the faces of pencils."""
    return source.preamble(domain, Lengths(), {"LANES": 1, "BLOCK": BLOCK}) + "".join(map(kernel_file, COPY_FILES))


def multigrid_module(domain: Domain) -> str:
    """Return the source of the module with the multigrid kernels."""
    files = ["cuda/threads.h", "cuda/multigrid.cu"]
    return multigrid_source(domain, {"LANES": 1, "BLOCK": BLOCK}, "cuda/number.h", files)


def all_sources(domain: Domain, program: Program, potential: Tabulation) -> list[str]:
    """Return the source of every module that a program compiles, those of its time steps first."""
    sources = [kernel_source(each, program.equation, potential) for each in (*program.steps, domain.without_step)]
    sources = list(dict.fromkeys(sources))  # split-step's orders share their kernels
    if 1 in domain.patch.cut_axes:
        sources.append(copy_source(domain))
    if varying := source.varying_formulas(potential):
        sources.append(formula_source(domain, potential, "fill_tables", varying)[0])
    for state in program.exact.distinct if program.exact else ():
        sources.append(formula_source(domain, potential, "errors", source.exact_formulas(state))[0])
    return sources
