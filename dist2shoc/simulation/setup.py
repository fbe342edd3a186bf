"""What a case needs of one rank, found without allocating its fields. A run and `check` both begin with this."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..backends.base import Backend, Program
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob
from ..backends.vortices import vortex_bytes
from ..case.case import Case
from ..case.case_file import read_case
from ..case.sources import RealSnapshot, Sources, source_of
from ..diagnostics.checks.monitor import refuse_unknown_warnings
from ..diagnostics.reduced_field import output_plans
from ..diagnostics.spectra import spectrum_jobs
from ..diagnostics.user_observables import refuse_taken_columns
from ..errors import InputError
from ..formulas.formula import Formula
from ..io.case_fields import CaseFields
from ..parallel.patch import Patch
from ..physics import ranges
from ..physics.convolution import kernel_jobs
from ..physics.filling import state_job
from ..physics.fourier import fft_work_bytes, mode_bytes, transpose_bytes
from ..physics.memory import (
    SPECTRUM_ARRAYS,
    convolution_bytes,
    potential_bytes,
    preconditioner_bytes,
    search_work_fields,
    workspace_bytes,
)
from ..physics.noise import noise_jobs
from ..physics.potential import table_job
from ..timestepping.stepper import TimeStepper
from ..timestepping.steppers import stepper_for, steppers_for


def load_case(path: Path, overrides: Iterable[str] = ()) -> Case:
    """Return the case in a file, once its time stepper has accepted it."""
    return read_case(path, overrides, validate=validated_stepper)


def validated_stepper(case: Case) -> TimeStepper:
    """Return stepper_for(case), once the settings that name other parts of the solver have been checked too."""
    refuse_unknown_warnings(case.checks)
    refuse_taken_columns(case)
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
        if case.grid.dim == 1 and patch.cut_axes:
            raise InputError("transforms whole rows, so in 1-D its limit is 1 rank", mean_field.table)
    return domain


def programs_for(
    case: Case, fields: CaseFields, domain: Domain, backend_type: type[Backend] | None = None
) -> list[Program]:
    """Return what a run of the case compiles: for its evolution, and then for any ground-state search.

    Given the back end, they include the formulas that it evaluates in kernels.
    """
    potential = fields.open_potential(case.equation.potential, "equation.potential")
    exact = None if case.output.exact is None else fields.open(case.output.exact, "output.exact")
    steps = [stepper.step_domain(domain) for stepper in steppers_for(case, potential)]
    needs = {"finds_vortices": case.output.vortices, "has_transforms": _output_has_transforms(case)}
    noise = list(filter(None, noise_jobs(case, potential.has_walls)))
    programs = [Program(case.equation, potential, exact, steps=steps, formulas=(), noise=noise, **needs)]
    if settings := case.ground_state:
        search_potential = fields.open_search_potential(settings, potential).real_at(case.time.start)
        programs.append(Program(settings.equation_from(case.equation), search_potential, is_search=True))
    if backend_type:
        jobs = filter(None, _formula_jobs(case, backend_type, domain, programs))
        programs[0] = dataclasses.replace(programs[0], formulas=list(jobs))
    return programs


def _output_has_transforms(case: Case) -> bool:
    spaces = [settings.space for settings in (case.output.fields or {}).values()]
    return bool(case.output.spectrum_every) or "momentum" in spaces


def _formula_jobs(
    case: Case, backend_type: type[Backend], domain: Domain, programs: Sequence[Program]
) -> Iterator[FormulaJob | None]:
    """Yield the job of each formula that a run evaluates, or None for one that it leaves to NumPy."""
    states = [case.initial.psi, case.ground_state.imprint if case.ground_state else None]
    for value in (each for state in states for each in case.equation.per_component(state)):
        if isinstance(value, Formula):
            yield state_job(backend_type, domain, source_of(value, case.grid, "", case.grid.box), case.time.start)
    for program in programs:
        tabulation = backend_type.tabulate(domain, program.potential, program.equation.terms)
        yield from (table_job(backend_type, domain, tabulation, table) for table in tabulation.tables)
    yield from (job for mean_field in case.mean_fields for job in kernel_jobs(backend_type, domain, mean_field))
    derivatives = stepper_for(case).derivatives
    yield from derivatives.own_jobs(domain, case.equation)
    yield from (job for plan in output_plans(case, domain) for job in plan.jobs(derivatives))
    if case.output.spectrum_every:
        yield from spectrum_jobs(domain, case.equation)


def host_bytes_beside_gpu(case: Case, backend_type: type[Backend], domain: Domain) -> int:
    """Return the host memory that a rank needs if its fields are on a GPU."""
    sums = max((plan.host_bytes for plan in output_plans(case, domain)), default=0)
    return backend_type.pinned_bytes(domain) + Backend.working_bytes(domain) + sums


def state_copy_bytes(backend_type: type[Backend], domain: Domain) -> int:
    """Return the host memory of the copy of psi from which a state is written while the steps go on."""
    return backend_type.layout_for(domain, domain.patch.shape, domain.parts).size * domain.real.itemsize


def array_bytes(
    case: Case,
    stepper: TimeStepper,
    backend_type: type[Backend],
    domain: Domain,
    potential: Sources,
    threads: int,
    copy_bytes: int = 0,
) -> int:
    """Return the memory of one rank's arrays at their peak, with `copy_bytes` more during the evolution."""
    evolving = workspace_bytes(backend_type, domain, threads) + copy_bytes
    evolving += potential_bytes(backend_type, domain, potential, case.equation.terms)
    if case.time.dt is None and case.time.duration > 0:
        evolving += max(each.estimate_bytes(backend_type, domain, threads) for each in steppers_for(case, potential))
    # Outputs are computed one after another.
    outputs = [plan.memory_bytes(backend_type, stepper.derivatives) for plan in output_plans(case, domain)]
    if case.output.spectrum_every:
        outputs.append(mode_bytes(domain, SPECTRUM_ARRAYS))
    evolving += max(outputs, default=0)
    transforms = stepper.derivatives.memory_bytes(backend_type, domain)
    if transforms or _output_has_transforms(case):
        transforms += transpose_bytes(backend_type, domain) + fft_work_bytes(backend_type, domain)
    elif case.mean_fields:
        transforms += fft_work_bytes(backend_type, domain)
    transforms += convolution_bytes(backend_type, domain, case.mean_fields)
    if case.output.vortices:
        evolving += vortex_bytes(domain)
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
