"""What a run would need, found without running it or holding its grid."""

import functools
from typing import Any

import numpy as np

from ..backends.base import Domain
from ..backends.choice import BACKENDS
from ..backends.cuda import kernels, nvrtc
from ..backends.formula_code import varying_part
from ..backends.source import potential_source, switches
from ..io.inputs import open_source
from ..io.state_writer import state_bytes
from ..model.case import Case
from ..model.formula import Formula
from ..model.grid import Grid, chunks
from ..model.sources import FormulaSource, Source
from ..model.stability import Extremes, step_bound
from ..model.timeline import Schedule, plan_timeline
from ..parallel.slab import cut
from ..stepping.hamiltonian import potential_dtype
from .engine import memory_needed
from .survey import refuse_vanishing_at_msd, sample_times, survey

SURVEY_POINTS = 1 << 25  # formulas on a larger grid are surveyed on a coarser one


class Plan:
    def __init__(self, case: Case, ranks: int, backend: str) -> None:
        self.case = case
        self.ranks = ranks
        self.kind = BACKENDS[backend]
        self.domain = Domain(case.grid, cut(case.grid, ranks, 0), case.solver)  # rank 0 has the most planes
        self.potential = self._source(case.equation.potential, "equation.potential", case.grid)
        self.bytes_per_rank = memory_needed(self.kind, self.domain, case, self.potential, 1)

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
            if part.start not in planes:  # wrapped or mirrored, as a run has it
                beyond = (planes[-1], 0) if grid.boundary[0] == "periodic" else (1, planes[-2])
                part = range(index := beyond[part.start > 0], index + 1)
            return np.broadcast_to(psi.values(part, 0.0, self.domain.complex), (len(part), *grid.shape[1:]))

        if "msd" in grid.boundary:
            peak = max(float(abs(read(part)).max()) for part in chunks(planes, grid.shape))
            refuse_vanishing_at_msd(grid, planes, read, peak * peak, self.domain.real)
        for key, value in case.settings():
            if key in ("ground_state.potential", "ground_state.imprint", "output.exact") and (
                grid is case.grid or isinstance(value, Formula)
            ):
                source = self._source(value, key, grid)
                for part in chunks(planes, grid.shape):
                    source.values(part)
        times = sample_times(case.grid, potential, 0.0, case.time.end)
        # The guess says little about the ground state's density, so that case is planned as linear.
        extremes = survey(grid, case.equation, planes, read, potential, times)
        return survey(grid, case.equation, planes, None, potential, times) if case.ground_state else extremes

    def report(self) -> dict[str, Any]:
        case, domain, scheme = self.case, self.domain, self.domain.scheme
        bound = step_bound(case.grid, case.equation, scheme, self._extremes())
        timeline = plan_timeline(case.time, bound)
        snapshots = Schedule(case.output.snapshot_every, timeline.dt).count_through(timeline.steps)
        sides = min(self.ranks - 1, 2) if case.grid.boundary[0] != "periodic" else 2 * (self.ranks > 1)
        plane_bytes = self.kind.layout_for(domain).plane * domain.complex.itemsize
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
            "halo_messages_per_step": 4 * sides * (1 + scheme.exchanges_d),
            "halo_bytes_per_step": 4 * sides * (scheme.psi_planes + scheme.exchanges_d) * plane_bytes,
            "state_bytes": state,
            "snapshots": snapshots,
            "disk_bytes": state * (snapshots + 3),  # two checkpoints, and a third while it is written
        }

    def compile_kernels(self, architecture: str) -> list[nvrtc.KernelReport]:
        equation, dtype = self.case.equation, potential_dtype(self.domain, self.potential)
        sources = [kernels.kernel_source(self.domain, equation, dtype)]
        if self.potential.varies and isinstance(self.potential, FormulaSource):
            code = varying_part(self.potential.varying_terms())
            sources += [potential_source(switches(self.domain, equation, dtype), code)] if code else []
        return [report for source in sources for report in nvrtc.compile_for(source, architecture)]
