"""Assembles kernel source for one problem.

Nothing that a user typed enters the text: switches are small integers and coefficients are arguments.
"""

from collections.abc import Iterable, Mapping

from ...case.case import Equation
from ...case.grid import BOUNDARIES, WALLS
from ...case.sources import FormulaSource, Source
from ...discretization.schemes import STENCILS
from ...formulas.expression import Expression, real_and_imaginary
from ..domain import Domain
from ..reductions import GROUND_STATE, OBSERVABLES, PRECONDITIONED, RESOLUTION, Reduction
from ..stability_bounds import StabilityBounds
from ..tabulation import Tabulation
from .formula_code import formula_functions
from .local_term import component_macros, local_term_source
from .records import Lengths, kernel_file
from .step_weights import step_weights_source

# What can lie at the end of an axis. Walls come last, in the order in which they overrule each other.
ENDS = ("open", "halo", *BOUNDARIES)
# Its sums are 0 unless the density, V or the other local terms are not finite somewhere.
STABILITY_BOUNDS = Reduction(
    "stability_bounds", ("bad_density", "bad_potential", "bad_terms"), StabilityBounds.field_names()
)
REDUCTIONS = (OBSERVABLES, RESOLUTION, GROUND_STATE, PRECONDITIONED, STABILITY_BOUNDS)
MAX_TOTALS = max(len(reduction.totals) for reduction in REDUCTIONS)
_STENCIL_FILES = ("walls", "second_order", "partial_sums", "point")
_TASK_FILES = ("tasks", "reductions", "search")
# The arithmetic that each of Domain.step_kernels adds to the stencil's.
_STEP_FILES = {"stage": (), "leapfrog": ("local_step", "leapfrog"), "local_step": ("local_step", "split_step")}
_SCHEME_NAMES = ("COMPACT", "SINGLE_STORAGE", "MULTI_STORAGE", "WIDE", "CENTRAL")  # the C names of STENCILS, in order


def array_lengths(potential: Tabulation) -> Lengths:
    """Return the lengths of the structs' arrays for an equation with this potential."""
    constants = len(potential.terms.constants) if potential.terms else 0
    return Lengths(max(1, len(potential.tables)), max(1, constants), len(potential.parts), MAX_TOTALS)


def _numbered(names: Iterable[str], prefix: str = "") -> dict[str, int]:
    """Return a C macro name for each name, with its position."""
    return {(prefix + name).upper().replace("-", "_"): number for number, name in enumerate(names)}


def preamble(domain: Domain, lengths: Lengths, defines: Mapping[str, int]) -> str:
    """Return the start of every kernel's source: the macros, `defines` among them, and call.h."""
    macros = {"DIM": domain.grid.dim, "SINGLE": domain.solver.precision == "single", "PARTS": domain.parts}
    macros |= {name.upper(): value for name, value in lengths._asdict().items()}
    macros |= defines
    return "".join(f"#define {name} {int(value)}\n" for name, value in macros.items()) + kernel_file("compiled/call.h")


def has_stored_derivatives(domain: Domain) -> bool:
    """Return whether the scheme has no stencil, so that the kernels read Operands.derivatives instead."""
    return domain.scheme.name not in STENCILS


def _switches(domain: Domain, equation: Equation, potential: Tabulation) -> dict[str, int]:
    """Return the macros that name the scheme, tell which terms there are, and number the reductions' totals."""
    scheme, dim = domain.scheme, domain.grid.dim
    is_stored = has_stored_derivatives(domain)
    switches = {
        **_numbered(ENDS),
        **_numbered(_SCHEME_NAMES),
        "SCHEME": STENCILS.index("cd" if is_stored else scheme.name),  # stored derivatives keep the halos of cd
        "STORED_DERIVATIVES": is_stored,
        "LEAPFROG": domain.is_leapfrog,
        "STORES_D": scheme.stores_d,
        "STEPS": scheme.steps,
        "REACH": scheme.reach,
        "SHELL": scheme.shell,
        "HALO_DEPTH": scheme.halo_depth,
        "FACE_VALUES": scheme.face_values(),
        "QUINTIC": any(component.constant_quintic for component in equation.coefficients),
        "DAMPING": any(component.damping for component in equation.coefficients),
        "ROTATION": equation.rotation != 0,
        "SPIN_ORBIT": bool(equation.spin_orbit_matrices(dim).any()),
        "HAS_FIRST_DERIVATIVES": any(equation.has_first_derivatives(dim)),
        "FIRST_DERIVATIVES_ALONG_ROWS": equation.has_first_derivatives(dim)[-1],
        "HAS_TERMS": potential.terms is not None,
        "CONSERVES_NORM": not potential.terms or potential.terms.conserves_norm,
        "CONSERVES_EACH_NORM": not potential.terms or potential.terms.conserves_each_norm,
        "MEAN_FIELD": potential.has_mean_field,
        "COMPLEX_POTENTIAL": potential.is_complex,
        "HARD_WALLS": potential.has_walls,
        "HAS_WALLS": bool(set(WALLS) & set(domain.grid.boundary)),
        "HAS_EVOLVING_WALLS": domain.grid.has_evolving_walls,
        "HAS_MSD": "msd" in domain.grid.boundary,
    }
    for reduction in REDUCTIONS:
        prefix = f"{reduction.name.upper()}_"
        switches |= _numbered(reduction.totals, prefix)
        switches |= {f"{prefix}SUMS": len(reduction.sums), f"{prefix}TOTALS": len(reduction.totals)}
    return switches


def stencil_source(
    domain: Domain, equation: Equation, potential: Tabulation, number_file: str, defines: Mapping[str, int]
) -> str:
    """Return the arithmetic at a point: all of a kernel's source but the back end's own loops.

    `number_file` defines the back end's `number` and its operations, and `defines` are its own macros.
    """
    step_files = [name for kernel in domain.step_kernels for name in _STEP_FILES[kernel]]
    return "".join(
        [
            preamble(domain, array_lengths(potential), {**_switches(domain, equation, potential), **defines}),
            component_macros(equation, domain.grid.dim),
            *map(kernel_file, (number_file, "compiled/value.h", "compiled/site.h")),
            local_term_source(equation, potential),
            step_weights_source(domain.scheme, domain.real),
            *(kernel_file(f"compiled/{name}.h") for name in (*_STENCIL_FILES, *step_files, *_TASK_FILES)),
        ]
    )


def formula_source(
    domain: Domain,
    potential: Tabulation,
    formulas: Mapping[int, Expression],
    defines: Mapping[str, int],
    support_file: str,
    kernels_file: str,
) -> tuple[str, list[float]]:
    """Return the source of a back end's kernel that evaluates these formulas, and the constants that it takes."""
    code, constants = formula_functions(formulas)
    head = preamble(domain, array_lengths(potential), {"FORMULAS": len(formulas), **defines})
    text = head + kernel_file(support_file) + code + kernel_file("compiled/errors.h") + kernel_file(kernels_file)
    return text, constants


def varying_formulas(potential: Tabulation) -> dict[int, Expression]:
    """Return the formulas of the time-dependent tables of V that a kernel can fill, by the table's number."""
    if not potential.is_filled_by_kernel:
        return {}
    return {number: table.content for number, table in enumerate(potential.tables) if table.is_time_dependent}


def exact_formulas(exact: Source) -> dict[int, Expression]:
    """Return the formulas of an exact state's real (0) and imaginary (1) part; none if the host must evaluate it."""
    parts = real_and_imaginary(exact.terms) if isinstance(exact, FormulaSource) else None
    return dict(enumerate(parts or ()))
