"""What a run would need, found without running it or holding its grid."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..backends.base import Domain
from ..backends.choice import BACKENDS
from ..backends.cuda import nvrtc
from ..backends.cuda.source import all_sources
from ..io.inputs import open_source
from ..io.state_writer import state_bytes
from ..model.case import Case
from ..model.formula import Formula
from ..model.grid import Grid
from ..model.sources import Source
from ..model.stability import Extremes, step_bound
from ..model.survey import refuse_vanishing_at_msd, sample_times, survey
from ..model.timeline import Schedule, plan_timeline
from ..parallel.slab import cut
from ..system.system import memory_needed

SURVEY_POINTS = 1 << 25  # formulas on a larger grid are surveyed on a coarser one


class Plan:
    def __init__(self, case: Case, ranks: int, backend: str) -> None:
        self.case = case
        self.ranks = ranks
        self.kind = BACKENDS[backend]
        self.domain = Domain(case.grid, cut(case.grid, ranks, 0), case.solver)  # rank 0 has the most planes
        self.potential = self._source(case.equation.potential, "equation.potential", case.grid)
        self.bytes_per_rank = memory_needed(self.kind, self.domain, self.potential, 1, case.ground_state is not None)

    @staticmethod
    def _source(value: Any, key: str, grid: Grid) -> Source:
        return open_source(value, grid, key, range(grid.shape[0]))

    @functools.cached_property
    def _survey_grid(self) -> Grid:
        case, grid = self.case, self.case.grid
        if grid.points <= SURVEY_POINTS or not all(
            isinstance(f, Formula) for f in (case.initial.psi, case.equation.potential)
        ):
            return grid
        side = int((SURVEY_POINTS // 16) ** (1 / grid.dim)) | 1
        return Grid([min(points, side) for points in grid.shape], grid.bounds, grid.boundary)

    def _extremes(self) -> Extremes:
        case, grid = self.case, self._survey_grid
        planes = range(grid.shape[0])
        psi, potential = (
            self._source(value, key, grid)
            for value, key in (
                (case.initial.psi, "initial.psi"),
                (case.equation.potential, "equation.potential"),
            )
        )

        def read(part: range) -> np.ndarray:
            first = grid.stored_index(0, part.start)
            part = range(first, first + len(part))
            return np.broadcast_to(psi.values(part, 0.0, self.domain.complex), (len(part), *grid.shape[1:]))

        for key, value in case.settings():
            if key in ("ground_state.potential", "ground_state.imprint", "output.exact") and (
                grid is case.grid or isinstance(value, Formula)
            ):
                self._source(value, key, grid).refuse_faults(planes)
        times = sample_times(case.grid, potential, 0.0, case.time.end)
        extremes = survey(
            grid,
            # The guess says little about the ground state's density, so that case is planned as linear.
            case.equation.model_copy(update={"s": 0.0, "quintic": 0.0}) if case.ground_state else case.equation,
            planes,
            read,
            lambda part: (potential.values(part, time) for time in times),
        )
        refuse_vanishing_at_msd(extremes, self.domain.real)
        return dataclasses.replace(extremes, wall_rate=0.0) if case.ground_state else extremes

    def report(self) -> dict[str, Any]:
        case, domain, scheme = self.case, self.domain, self.domain.scheme
        bound = step_bound(case.grid, case.equation, scheme, self._extremes())
        timeline = plan_timeline(case.time, bound)
        snapshots = Schedule(case.output.snapshot_every, timeline.dt).count_through(timeline.steps)
        sides = min(self.ranks - 1, 2) if case.grid.boundary[0] != "periodic" else 2 * (self.ranks > 1)
        plane_bytes = self.kind.layer_bytes(domain)
        state = state_bytes(case.grid, domain.complex)
        return {
            "shape": list(case.grid.shape),
            "spacing": list(case.grid.spacing),
            "scheme": scheme.name,
            "precision": case.solver.precision,
            "backend": self.kind.name,
            "dt": timeline.dt,
            "dt_bound": bound,
            "dt_is_estimate": self._survey_grid is not case.grid or case.ground_state is not None,
            "dt_note": timeline.note,
            "steps": timeline.steps,
            "ranks": self.ranks,
            "planes_per_rank": [case.grid.shape[0] // self.ranks, len(domain.slab.planes)],
            "bytes_per_rank": self.bytes_per_rank,
            "halo_messages_per_step": 4 * sides * scheme.exchanges,
            "halo_bytes_per_step": 4 * sides * scheme.steps * plane_bytes,
            "state_bytes": state,
            "snapshots": snapshots,
            "disk_bytes": state * (snapshots + 3),  # two checkpoints, and a third while it is written
        }

    def compile_kernels(self, architecture: str) -> list[nvrtc.KernelReport]:
        case, potential = self.case, BACKENDS["cuda"].tabulate(self.domain, self.potential)
        exact = None if case.output.exact is None else self._source(case.output.exact, "output.exact", case.grid)
        sources = all_sources(self.domain, case.equation, potential, exact)
        return [report for source in sources for report in nvrtc.compile_for(source, architecture)]
