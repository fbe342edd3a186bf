"""What a case needs of one rank, found without allocating its fields. A run and `check` both begin with this."""

from collections.abc import Iterable
from pathlib import Path

from ..backends.base import Backend, Program
from ..backends.domain import Domain
from ..case.case import Case
from ..case.case_file import read_case
from ..case.sources import RealSnapshot, Sources
from ..diagnostics.checks.monitor import refuse_unknown_warnings
from ..errors import InputError
from ..io.case_fields import CaseFields
from ..parallel.patch import Patch
from ..physics import ranges
from ..physics.fourier import transform_bytes
from ..physics.memory import (
    SPECTRUM_ARRAYS,
    convolution_bytes,
    potential_bytes,
    preconditioner_bytes,
    search_work_fields,
    workspace_bytes,
)
from ..timestepping.stepper import TimeStepper
from ..timestepping.steppers import stepper_for, steppers_for


def load_case(path: Path, overrides: Iterable[str] = ()) -> Case:
    """Return the case in a file, once its time stepper has accepted it."""
    return read_case(path, overrides, validate=validated_stepper)


def validated_stepper(case: Case) -> TimeStepper:
    """Return stepper_for(case), once the settings that name other parts of the solver have been checked too."""
    refuse_unknown_warnings(case.checks)
    return stepper_for(case)


def domain_for(case: Case, stepper: TimeStepper, patch: Patch) -> Domain:
    """Return a patch's part of the discrete problem, or raise an InputError if it cannot be computed."""
    domain = Domain(
        case.grid,
        patch,
        case.solver,
        components=len(case.equation.names),
        has_mean_field=bool(case.mean_fields),
        work_fields=stepper.work_fields,
        time_levels=len(stepper.stage_times),
    )
    domain = stepper.step_domain(domain)
    ranges.refuse_coefficients(domain, case.equation)
    for mean_field in case.mean_fields:
        ranges.refuse_mean_field(domain, mean_field)
        if case.grid.dim == 1 and patch.cut_axes:
            raise InputError("transforms whole rows, so in 1-D its limit is 1 rank", mean_field.table)
    return domain


def programs_for(case: Case, fields: CaseFields, domain: Domain) -> list[Program]:
    """Return what a run of the case compiles: for its evolution, and then for any ground-state search."""
    potential = fields.open_potential(case.equation.potential, "equation.potential")
    exact = None if case.output.exact is None else fields.open(case.output.exact, "output.exact")
    steps = [stepper.step_domain(domain) for stepper in steppers_for(case, potential)]
    programs = [Program(case.equation, potential, exact, steps=steps)]
    if settings := case.ground_state:
        search_potential = fields.open_search_potential(settings, potential).real_at(case.time.start)
        programs.append(Program(settings.equation_from(case.equation), search_potential, is_search=True))
    return programs


def array_bytes(
    case: Case, stepper: TimeStepper, backend_type: type[Backend], domain: Domain, potential: Sources, threads: int
) -> int:
    """Return the memory of one rank's arrays at their peak."""
    evolving = workspace_bytes(backend_type, domain, threads)
    evolving += potential_bytes(backend_type, domain, potential, case.equation.terms)
    if case.time.dt is None and case.time.duration > 0:
        evolving += max(each.estimate_bytes(backend_type, domain, threads) for each in steppers_for(case, potential))
    transforms = convolution_bytes(backend_type, domain, len(case.mean_fields))
    transforms += stepper.derivatives.memory_bytes(backend_type, domain)
    if case.output.spectrum_every:
        transforms += transform_bytes(backend_type, domain, SPECTRUM_ARRAYS)
    if case.ground_state is None:
        return transforms + evolving

    terms = case.ground_state.equation_from(case.equation).terms
    search_potential = potential.real_at(case.time.start)
    if case.ground_state.potential is not None:  # at most, each component has a stored V of its own
        search_potential = Sources(RealSnapshot(source, 0) for source in potential)
        for source in search_potential:
            source.is_zero = False
    searching = workspace_bytes(
        backend_type, domain, threads, search_work_fields(case.ground_state, stepper.derivatives)
    )
    searching += preconditioner_bytes(domain, case.equation)
    searching += potential_bytes(backend_type, domain, search_potential, terms)
    return transforms + max(evolving, searching)
