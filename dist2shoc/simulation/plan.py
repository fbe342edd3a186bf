"""What a run would need, found without running it or holding its grid."""

import dataclasses
import functools
import sys
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.choice import BACKENDS, Machine
from ..backends.cpu.compiler import find_compiler, load_everywhere
from ..backends.cuda import nvrtc
from ..backends.cuda.source import all_sources
from ..backends.domain import Domain
from ..backends.reference.stability_bounds import survey
from ..backends.stability_bounds import Extremes, refuse_vanishing_at_msd
from ..case.case import Case, Equation
from ..case.grid import Grid
from ..case.sources import Source, Sources
from ..diagnostics.checks.monitor import Health
from ..discretization import boxes
from ..discretization.boxes import Box
from ..formulas.formula import Formula
from ..formulas.local_terms import place_and_time
from ..io.inputs.opening import open_sources
from ..io.state_writer import state_bytes
from ..parallel.patch import Wish, busiest, choose_split
from ..parallel.world import alone
from ..physics.fourier import Route
from ..physics.model import System, cpu_sources, memory_needed
from ..physics.potential import sample_times
from ..timestepping.adaptive_step import ChosenStep
from ..timestepping.intervals import Leg, Schedule, first_leg
from ..timestepping.stability import potential_advice, step_bound, with_dipoles

SURVEY_POINTS = 1 << 25  # formulas on a larger grid are surveyed on a coarser one
REHEARSED_POINTS = 1 << 19  # on a larger grid the step is planned for stability alone


def _runs(planes: np.ndarray) -> list[range]:
    return [range(run[0], run[-1] + 1) for run in np.split(planes, np.flatnonzero(np.diff(planes) != 1) + 1)]


def step_traffic(kind: type[Backend], domain: Domain, equation: Equation, potential: Sources) -> tuple[int, int]:
    """The messages that a rank sends in a step, and their bytes."""
    scheme, sizes = domain.scheme, []
    if scheme.is_spectral:
        sizes += Route(domain).messages() * sum(any(own.a_along(1)) for own in equation.each)
    if domain.dipolar:
        fields = 2 if scheme.is_spectral and equation.keeps_density(potential.is_complex) else 4
        sizes += Route(domain, is_real=True).messages() * fields
    messages, sent = len(sizes), sum(sizes) * domain.complex.itemsize
    if scheme.is_spectral:
        return messages, sent
    faces = [kind.layer_bytes(domain, axis) for axis, sides in enumerate(domain.halos) for side in sides if side]
    has_slopes = any(equation.has_slopes(domain.grid.dim)[axis] for axis in domain.patch.cut_axes)
    values = scheme.face_values(has_slopes and scheme.exchanges > 1)
    return messages + 4 * scheme.exchanges * len(faces), sent + 4 * (1 + (scheme.steps - 1) * values) * sum(faces)


class Plan:
    def __init__(self, case: Case, ranks: int, backend: str, split: Wish = None) -> None:
        self.case = case
        self.ranks = ranks
        self.split = choose_split(case.grid, ranks, split, case.solver.stencil)
        self.kind = BACKENDS[backend]
        self.domain = Domain.of(case, busiest(case.grid, self.split))
        self.potential = self._source(case.equation.potential, "equation.potential", case.grid)
        self.bytes_per_rank = memory_needed(self.kind, self.domain, case, self.potential, 1)
        self.bytes_per_rank += self.kind.working_bytes(self.domain)

    def _source(self, value: Any, key: str, grid: Grid) -> Sources:
        sources = open_sources(value, self.case.equation, grid, key, grid.box, self.case.time.start)
        for source in sources.distinct if key.endswith(".potential") else ():
            source.take_as_potential(grid.box)
        sources.refuse_walls(self.domain.scheme, self.case.equation)
        return sources

    def _is_formula(self, value: Any) -> bool:
        return all(item is None or isinstance(item, Formula) for item in self.case.equation.of_each(value))

    @functools.cached_property
    def _survey_grid(self) -> Grid:
        case, grid = self.case, self.case.grid
        if grid.points <= SURVEY_POINTS or not all(map(self._is_formula, (case.initial.psi, case.equation.potential))):
            return grid
        side = int((SURVEY_POINTS // 16) ** (1 / grid.dim)) | 1
        return Grid([min(points, side) for points in grid.shape], grid.bounds, grid.boundary)

    def _extremes(self) -> Extremes:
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
            if boxes.within([box], grid.box) == [box]:
                return np.broadcast_to(source.values(box, case.time.start, self.domain.complex), boxes.shape_of(box))
            planes = [read(source, boxes.with_axis(grid.box, 0, part)) for part in _runs(indices[0])]
            return np.concatenate(planes)[np.ix_(range(len(box[0])), *indices[1:])]

        for key, value in case.settings():
            if key in ("ground_state.potential", "ground_state.imprint", "output.exact") and (
                grid is case.grid or self._is_formula(value)
            ):
                for source in self._source(value, key, grid).distinct:
                    source.refuse_faults(grid.box, case.time.start)
        varies = potential.varies or bool(case.equation.terms and case.equation.terms.varies)
        times = sample_times(case.grid, varies, case.time.start, case.time.end, case.time.dt)
        extremes = survey(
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

    def _rehearsed_leg(self, extremes: Extremes) -> tuple[Leg, str]:
        """The run's own first review of its step."""
        system = System(self.case, Machine("numpy"), alone())
        system.ensure_state()
        pace = ChosenStep(system, self.case.time, extremes, Health(system, extremes, self.case.time.end).checked_sums)
        pace.review()
        notes = [f"shortened for {pace.cause}" * bool(pace.cause), "V(t) may change it later" * system.varies]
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

    def compile_kernels(self, architecture: str) -> list[nvrtc.KernelReport]:
        case, potential = self.case, BACKENDS["cuda"].tabulate(self.domain, self.potential, self.case.equation.terms)
        exact = None if case.output.exact is None else self._source(case.output.exact, "output.exact", case.grid)
        sources = all_sources(self.domain, case.equation, potential, exact)
        return [report for source in sources for report in nvrtc.compile_for(source, architecture)]

    def fill_cache(self) -> int:
        """Compiles for the cpu back end, and returns the number of libraries."""
        source = functools.partial(self._source, grid=self.case.grid)
        return len(load_everywhere(alone(), find_compiler(), cpu_sources(self.case, self.domain, source, source)))
