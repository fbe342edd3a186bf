"""What a run would need, found without running it or holding its grid."""

import dataclasses
import functools
import sys
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.choice import BACKENDS, Machine
from ..backends.domain import Domain
from ..backends.reference.stability_bounds import find_stability_bounds
from ..backends.stability_bounds import StabilityBounds, refuse_vanishing_at_msd
from ..case.case import Case, Equation
from ..case.grid import Grid
from ..case.sources import Source, Sources
from ..diagnostics.checks.monitor import Health
from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.formula import Formula
from ..formulas.local_terms import place_and_time
from ..io.inputs.opening import open_sources
from ..io.state_writer import state_bytes
from ..parallel.patch import SplitRequest, busiest_patch, choose_split
from ..parallel.world import alone
from ..physics.fourier import Route
from ..physics.model import System, memory_needed, programs
from ..physics.potential import sample_times
from ..timestepping.adaptive_step import ChosenStep
from ..timestepping.intervals import ConstantStepInterval, Schedule, first_leg
from ..timestepping.stability import potential_advice, step_bound, with_dipoles

SURVEY_POINTS = 1 << 25  # formulas on a larger grid are surveyed on a coarser one
REHEARSED_POINTS = 1 << 19  # on a larger grid the step is planned for stability alone


def _runs(planes: np.ndarray) -> list[range]:
    return [range(run[0], run[-1] + 1) for run in np.split(planes, np.flatnonzero(np.diff(planes) != 1) + 1)]


def step_traffic(kind: type[Backend], domain: Domain, equation: Equation, potential: Sources) -> tuple[int, int]:
    """The messages that a rank sends in a step, and their bytes."""
    scheme, sizes = domain.scheme, []
    if scheme.is_spectral:
        sizes += Route(domain).messages() * sum(any(own.a_along(1)) for own in equation.coefficients)
    if domain.dipolar:
        fields = 2 if scheme.is_spectral and equation.conserves_density(potential.is_complex) else 4
        sizes += Route(domain, is_real=True).messages() * fields
    messages, sent = len(sizes), sum(sizes) * domain.complex.itemsize
    if scheme.is_spectral:
        return messages, sent
    faces = [kind.layer_bytes(domain, axis) for axis, sides in enumerate(domain.halos) for side in sides if side]
    has_first_derivatives = any(equation.has_first_derivatives(domain.grid.dim)[axis] for axis in domain.patch.cut_axes)
    values = scheme.face_values(has_first_derivatives and scheme.exchanges > 1)
    return messages + 4 * scheme.exchanges * len(faces), sent + 4 * (1 + (scheme.steps - 1) * values) * sum(faces)


class Plan:
    def __init__(self, case: Case, ranks: int, backend: str, split: SplitRequest = None) -> None:
        self.case = case
        self.ranks = ranks
        self.split = choose_split(case.grid, ranks, split, case.solver.laplacian)
        self.kind = BACKENDS[backend]
        self.domain = Domain.of(case, busiest_patch(case.grid, self.split))
        self.potential = self._source(case.equation.potential, "equation.potential", case.grid)
        self.bytes_per_rank = memory_needed(self.kind, self.domain, case, self.potential, 1)
        self.bytes_per_rank += self.kind.working_bytes(self.domain)

    def _source(self, value: Any, key: str, grid: Grid) -> Sources:
        sources = open_sources(value, self.case.equation, grid, key, grid.box, self.case.time.start)
        for source in sources.distinct if key.endswith(".potential") else ():
            source.take_as_potential(grid.box)
        sources.refuse_walls(self.case.equation)
        if self.domain.scheme.is_spectral and sources.has_walls:
            raise InputError("has a hard wall, round which split-step's Fourier series would ring; use 2shoc", key)
        return sources

    def _is_formula(self, value: Any) -> bool:
        return all(item is None or isinstance(item, Formula) for item in self.case.equation.per_component(value))

    @functools.cached_property
    def _survey_grid(self) -> Grid:
        case, grid = self.case, self.case.grid
        if grid.points <= SURVEY_POINTS or not all(map(self._is_formula, (case.initial.psi, case.equation.potential))):
            return grid
        side = int((SURVEY_POINTS // 16) ** (1 / grid.dim)) | 1
        return Grid([min(points, side) for points in grid.shape], grid.bounds, grid.boundary)

    def _extremes(self) -> StabilityBounds:
        case, grid = self.case, self._survey_grid
        psi, potential = (
            self._source(value, key, grid)
            for value, key in (
                (case.initial.psi, "initial.psi"),
                (case.equation.potential, "equation.potential"),
            )
        )

        def read(source: Source, box: Box) -> np.ndarray:
            indices = [grid.stored_index(axis, np.array(own)) for axis, own in enumerate(box)]
            if boxes.clip([box], grid.box) == [box]:
                return np.broadcast_to(source.values(box, case.time.start, self.domain.complex), boxes.shape_of(box))
            planes = [read(source, boxes.with_axis(grid.box, 0, part)) for part in _runs(indices[0])]
            return np.concatenate(planes)[np.ix_(range(len(box[0])), *indices[1:])]

        for key, value in case.settings():
            if key in ("ground_state.potential", "ground_state.imprint", "output.exact") and (
                grid is case.grid or self._is_formula(value)
            ):
                for source in self._source(value, key, grid).distinct:
                    source.refuse_faults(grid.box, case.time.start)
        varies = potential.is_time_dependent or bool(case.equation.terms and case.equation.terms.is_time_dependent)
        times = sample_times(case.grid, varies, case.time.start, case.time.end, case.time.dt)
        extremes = find_stability_bounds(
            grid,
            # The guess says little about the ground state's density, so that case is planned as linear.
            case.equation.model_copy(update={"s": 0.0, "quintic": 0.0, "interaction": None, "source": None})
            if case.ground_state
            else case.equation,
            grid.box,
            [functools.partial(read, source) for source in psi],
            lambda part: (
                ([v.values(part, time) for v in potential], place_and_time(grid.mesh(part), time)) for time in times
            ),
            whole_planes=True,
        )
        refuse_vanishing_at_msd(extremes, self.domain.real)
        return (
            dataclasses.replace(extremes, wall_rate=0.0)
            if case.ground_state
            else with_dipoles(extremes, case.dipolar, self.domain.components)
        )

    @property
    def _can_rehearse(self) -> bool:
        case = self.case
        is_chosen = case.time.dt is None and case.time.duration > 0
        return is_chosen and case.ground_state is None and case.grid.points <= REHEARSED_POINTS

    def _rehearsed_leg(self, extremes: StabilityBounds) -> tuple[ConstantStepInterval, str]:
        """The run's own first review of its step."""
        system = System(self.case, Machine("numpy"), alone())
        system.ensure_state()
        pace = ChosenStep(system, self.case.time, extremes, Health(system, extremes, self.case.time.end).checked_sums)
        pace.review()
        notes = [
            f"shortened for {pace.cause}" * bool(pace.cause),
            "V(t) may change it later" * system.is_time_dependent,
        ]
        return system.leg, "; ".join(filter(None, notes))

    def report(self) -> dict[str, Any]:
        case, domain, scheme = self.case, self.domain, self.domain.scheme
        extremes = self._extremes()
        bound = step_bound(case.grid, case.equation, scheme, extremes)
        advice = potential_advice(case.grid, case.equation, scheme, extremes)
        leg, note = self._rehearsed_leg(extremes) if self._can_rehearse else first_leg(case.checked_time, bound, advice)
        steps = leg.nearest_step(case.time.end)
        snapshots = Schedule(case.output.snapshot_every, case.time.start).count_through(leg, steps)
        messages, sent = step_traffic(self.kind, domain, case.equation, self.potential)
        extents = [
            [size // count, -(-size // count)] for size, count in zip((*case.grid.shape, 1), self.split, strict=False)
        ]
        state = state_bytes(case.grid, domain.complex, domain.components)
        return {
            "shape": list(case.grid.shape),
            "spacing": list(case.grid.spacing),
            "scheme": scheme.name,
            "order": scheme.order,
            "components": list(case.equation.names),
            "dipolar_cutoff": case.dipolar.radius(case.grid) if case.dipolar else None,
            "precision": case.solver.precision,
            "backend": self.kind.name,
            "dt": leg.dt,
            "dt_bound": min(bound, sys.float_info.max),
            "dt_is_estimate": self._survey_grid is not case.grid
            or case.ground_state is not None
            or (case.dipolar is not None and not self._can_rehearse)
            or not (case.time.dt or self._can_rehearse or not steps),
            "dt_note": "; ".join(filter(None, (note, advice))),
            "steps": steps,
            "ranks": self.ranks,
            "planes_per_rank": extents[0],
            "rows_per_rank": extents[1],
            "split": list(self.split),
            "bytes_per_rank": self.bytes_per_rank,
            "halo_messages_per_step": messages,
            "halo_bytes_per_step": sent,
            "state_bytes": state,
            "snapshots": snapshots,
            "disk_bytes": state * (snapshots + 3),  # two checkpoints, and a third while it is written
        }

    def precompile(self, backend: str, architecture: str = "") -> dict[str, Any]:
        source = functools.partial(self._source, grid=self.case.grid)
        return BACKENDS[backend].precompile(self.domain, programs(self.case, source, source), architecture)
