"""What a run would need, found with the run's own set-up code but without holding its grid."""

import dataclasses
import math
import sys
from typing import Any

from ..backends.choice import BACKENDS, Machine
from ..backends.stability_bounds import StabilityBounds
from ..case.case import Case
from ..case.dipolar import Dipolar
from ..case.grid import Grid
from ..case.noise import Noise
from ..case.sources import Sources
from ..diagnostics.reduced_field import ReductionPlan
from ..io.case_fields import CaseFields
from ..io.field_files import stored_type
from ..io.schedule import output_schedule
from ..io.state_writer import state_bytes
from ..parallel.patch import SplitRequest, busiest_patch, choose_split
from ..parallel.world import alone
from ..physics.clock import ConstantStepInterval
from ..physics.memory import workspace_bytes
from ..timestepping.fixed_step import first_interval
from ..timestepping.stepper import TimeStepper
from ..timestepping.steppers import able_steppers, speed_hint, stepper_for, steppers_for
from ..warning_log import WarningLog
from .planned_bounds import grid_for_bounds, planned_bounds
from .problem import Problem
from .setup import array_bytes, domain_for, host_bytes_beside_gpu, programs_for, state_copy_bytes
from .step_log import stepper_remark

MAX_TRIAL_POINTS = 1 << 19  # a larger grid is not set up to choose its step, which is planned for stability alone
CHECKPOINT_FILES = 3  # two are kept, and a third exists while it is written
MEAN_COPIES = 10  # of a reduced field in an ensemble: means and errors, and their sums, each while it is replaced
FIELD_COPIES = 2  # of a reduced field's file, while the run lasts


class Plan:
    """The step, memory, traffic and disk space of a case on this many ranks of one back end."""

    def __init__(self, case: Case, ranks: int, backend: str, split: SplitRequest = None) -> None:
        self._case = case
        self._ranks = ranks
        self._backend_type = BACKENDS[backend]
        self._stepper = stepper_for(case)
        self._split = choose_split(case.grid, ranks, split, case.solver.laplacian, bool(case.mean_fields))
        self.domain = domain_for(case, self._stepper, busiest_patch(case.grid, self._split))
        mean_fields = self._fields_on(case.grid).open_mean_fields(case.mean_fields, self.domain)
        self._case = dataclasses.replace(case, mean_fields=mean_fields)

    @property
    def min_bytes_per_rank(self) -> int:
        """The memory of psi and the work fields alone, which is known before any field is opened."""
        return workspace_bytes(self._backend_type, self.domain)

    def bytes_per_rank(self) -> int:
        """Return the memory that a rank needs where its fields are, without what it takes only if that is free."""
        memory = array_bytes(self._case, self._stepper, self._backend_type, self.domain, self.open_potential(), 1)
        return self._backend_type.total_bytes(self.domain, memory)

    def open_potential(self) -> Sources:
        """Return each component's V, ready to be read but not yet evaluated on the grid."""
        return self._fields_on(self._case.grid).open_potential(self._case.equation.potential, "equation.potential")

    def report(self) -> dict[str, Any]:
        """Return the entries of `check --json`."""
        case, domain, backend_type = self._case, self.domain, self._backend_type
        potential = self.open_potential()
        # A run takes this copy if it can, so it counts wherever the case asks for states along the way.
        copy = state_copy_bytes(backend_type, domain)
        counted = copy if case.time.duration and (case.output.snapshot_every or case.output.checkpoint_every) else 0
        beside_fields, beside_gpu = (0, counted) if backend_type.on_device else (counted, 0)
        memory = array_bytes(case, self._stepper, backend_type, domain, potential, 1, beside_fields)
        host = host_bytes_beside_gpu(case, backend_type, domain) + beside_gpu if backend_type.on_device else 0
        stepper, interval, about_step = self._plan_steps(potential)
        traffic = stepper.traffic(backend_type, domain, potential)

        def output_count(period: float | None) -> int:
            schedule = output_schedule(
                period, case.time, bool(stepper.takes_long_steps or case.ensemble) and not case.time.dt
            )
            return schedule.count_through(interval, about_step["steps"])

        snapshots = output_count(case.output.snapshot_every)
        fields: dict[str, dict[str, Any]] = {}
        for name, settings in (case.output.fields or {}).items():
            plan = ReductionPlan.of_field(domain, case.output_formulas, name, settings)
            rows = (
                output_count(settings.every) if settings.every else max(output_count(case.output.observe_every) + 1, 2)
            )
            size = rows * math.prod(plan.shape) * stored_type(plan, settings).itemsize
            fields[name] = {"shape": list(plan.shape), "rows": rows, "bytes": size}
        state = state_bytes(case.grid, domain.complex, domain.components)
        field_bytes = sum(each["bytes"] for each in fields.values())
        folders = case.ensemble.trajectories if case.ensemble and case.output.has_files_of_its_own else 1
        dipolar_cutoffs = (each.radius(case.grid) for each in case.mean_fields if isinstance(each, Dipolar))
        return {
            "shape": list(case.grid.shape),
            "spacing": list(case.grid.spacing),
            "scheme": domain.scheme.name,
            "order": domain.scheme.order,
            "components": list(case.equation.names),
            "mean_fields": [[each.label, each.describe(case.grid)] for each in case.mean_fields],
            "dipolar_cutoff": next(dipolar_cutoffs, None),
            "dispersion": None
            if case.equation.dispersion is None
            else "matrix"
            if case.equation.has_dispersion_matrix
            else "own",
            "noise": [key for key in Noise.field_keys if getattr(case.noise, key, None) is not None],
            "trajectories": case.ensemble.trajectories if case.ensemble else None,
            "precision": case.solver.precision,
            "backend": backend_type.name,
            **about_step,
            "ranks": self._ranks,
            "planes_per_rank": self._layers_per_rank(0),
            "rows_per_rank": self._layers_per_rank(1),
            "split": list(self._split),
            "bytes_per_rank": backend_type.total_bytes(domain, memory),
            "pinned_bytes_per_rank": backend_type.pinned_bytes(domain),
            "host_bytes_per_rank": host,
            "background_bytes_per_rank": copy,
            "counts_background_bytes": bool(counted),
            "halo_messages_per_step": traffic.messages,
            "halo_bytes_per_step": traffic.bytes,
            "state_bytes": state,
            "snapshots": snapshots,
            "observables": list(case.output.observables or ()),
            "fields": fields,
            "disk_bytes": folders * (state * (snapshots + CHECKPOINT_FILES) + FIELD_COPIES * field_bytes)
            + MEAN_COPIES * field_bytes * bool(case.ensemble),
        }

    def precompile(self, backend: str, architecture: str = "") -> dict[str, Any]:
        """Compile the run's kernels for a back end, and return the entries that this adds to the report."""
        programs = programs_for(self._case, self._fields_on(self._case.grid), self.domain, BACKENDS[backend])
        return BACKENDS[backend].precompile(self.domain, programs, architecture)

    def _fields_on(self, grid: Grid) -> CaseFields:
        """Return an opener of the case's fields on the whole of `grid`, on one rank and with no warnings shown."""
        return CaseFields(grid, self._stepper, self._case.time.start, alone(), grid.box, WarningLog(is_shown=False))

    def _layers_per_rank(self, axis: int) -> list[int]:
        """Return the fewest and the most layers that a rank holds along x or y."""
        size, ranks = (*self._case.grid.shape, 1)[axis], self._split[axis]
        return [size // ranks, -(-size // ranks)]

    def _plan_steps(self, potential: Sources) -> tuple[TimeStepper, ConstantStepInterval, dict[str, Any]]:
        """Return the stepper and the steps that the run would begin with, and the report's entries on them."""
        case, time, grid = self._case, self._case.time, grid_for_bounds(self._case)
        bounds = planned_bounds(case, grid, self._fields_on(grid), self.domain.complex)
        steppers = steppers_for(case, potential)
        is_adaptive = time.dt is None and time.duration > 0
        needs_state = is_adaptive or sum(stepper.suits_given_step for stepper in steppers) > 1
        is_tried = needs_state and case.ground_state is None and case.grid.points <= MAX_TRIAL_POINTS
        if is_tried:
            stepper, interval, remarks, is_limited = self._choose_step_as_a_run_would(bounds)
        else:
            able = able_steppers(steppers, lambda: bounds, time.tolerance)
            able = [each for each in able if each.suits_given_step]
            stepper = next((each for each in able if (time.dt or 0) <= each.max_stable_dt(bounds)), able[-1])
            interval, remark = first_interval(stepper, time, bounds)
            remarks, is_limited = [remark], False
        # Without a trial, Phi is not in V and the step's error is not known.
        lacks_trial = not is_tried and (needs_state or bool(case.mean_fields))
        entries = {
            "integrator": stepper.name,
            "time_order": stepper.order,
            "dt": interval.dt,
            "dt_bound": min(stepper.max_stable_dt(bounds), sys.float_info.max),
            "dt_is_estimate": lacks_trial or grid is not case.grid or case.ground_state is not None,
            "dt_note": "; ".join(
                filter(None, [stepper_remark(case, stepper), *remarks, stepper.stability_advice(bounds)])
            ),
            "hint": "" if is_limited else speed_hint(case, stepper, bounds, interval.dt),
            "steps": interval.nearest_step(time.end),
        }
        return stepper, interval, entries

    def _choose_step_as_a_run_would(
        self, bounds: StabilityBounds
    ) -> tuple[TimeStepper, ConstantStepInterval, list[str], bool]:
        """Set the case up on the NumPy back end, and return its stepper and its first steps.

        With them come any remarks, and whether the state is too fast or too noisy for a cheaper stepper to help.
        """
        time = self._case.time
        problem = Problem(self._case, Machine("numpy"), alone())
        model = problem.loaded_model()
        controller = problem.controller(self._case, bounds, problem.monitor(bounds, time.end))
        remarks = [controller.start(checked_until=time.start)]
        if controller.limited_by:
            remarks.append(f"shortened for {controller.limited_by}")
        if model.is_time_dependent and not time.dt:
            remarks.append("V(t) may change it later")
        return problem.stepper, model.interval, remarks, controller.needs_accuracy
