"""The tables of V and the other coefficients on a back end, at the times that a step needs."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob
from ..backends.kernels import Kernels
from ..backends.layout import Field
from ..backends.tabulation import MEAN_FIELD, Table, Tabulation
from ..case.grid import Grid
from ..case.sources import Sources
from ..discretization.boxes import Box
from ..parallel import watchdog
from .filling import store_in_kernel, storing_job, with_progress
from .workspace import Workspace

log = logging.getLogger("dist2shoc")

# The stability bounds look at V(t) at as many times as these values allow, within these limits.
SAMPLED_VALUES = 10_000_000
MIN_SAMPLE_TIMES, MAX_SAMPLE_TIMES = 24, 512


class Tables(tuple[Field, ...]):
    """The fields that hold the tables of a Tabulation, at one time."""

    time = math.nan  # at which they hold V, if anything in it depends on the time


class Potential:
    """Keeps a copy of each time-dependent table for each time level of a step. All ranks must call each method.

    A step's end is often the next one's start. So the first and last level swap their storage after each step, and
    `parity`, 0 or 1, says which way round they are.
    """

    def __init__(self, workspace: Workspace, kernels: Kernels, source: Sources, has_varying_phi: bool = False) -> None:
        self.source = source
        self.parity = 0
        self._backend = backend = workspace.backend
        self._box = backend.domain.box
        self._tabulation = kernels.potential
        tables, levels = self._tabulation.tables, backend.domain.time_levels
        self.is_time_dependent = has_varying_phi or any(table.is_time_dependent for table in tables)
        with backend.world.fail_together():
            copies = []
            for table in tables:
                shape, count = table.shape(backend.domain.patch.shape), levels if table.is_time_dependent else 1
                copies.append([backend.field(shape, 1) for _ in range(count)])
            self._slots = [Tables(fields[slot % len(fields)] for fields in copies) for slot in range(levels)]
        self._report_progress = workspace.report_progress
        self._steady = [table for table in tables if not table.is_time_dependent and table.content is not MEAN_FIELD]
        self._varying = [table for table in tables if table.is_time_dependent]
        self.refresh()
        self._fill_in_kernel = kernels.table_filler()
        if self._varying and not self._fill_in_kernel and backend.is_compiled and backend.world.is_root:
            log.warning("V(t) is evaluated by NumPy at every stage, which is slow; elementary formulas are compiled")

    def levels(self, parity: int) -> list[Tables]:
        """Return the tables for each time level of a step that has this parity."""
        return [self._slots[slot] for slot in self._slot_order(parity)]

    def set_times(self, times: Sequence[float]) -> None:
        """Make the present step's first time levels hold V at these times."""
        for slot, time in zip(self._slot_order(self.parity), times, strict=False):
            tables = self._slots[slot]
            if self.is_time_dependent and tables.time != time:
                tables.time = math.nan  # in case filling fails half way
                if self._fill_in_kernel:
                    self._fill_in_kernel(tables, time)
                elif self._varying:
                    with self._backend.world.fail_together():
                        self._fill_on_host(self._varying, tables, time, self.source.pieces(self._box))
                tables.time = time

    def at(self, time: float) -> Tables:
        """Return tables that hold V at this time, until the next call."""
        self.set_times([time])
        return self.levels(self.parity)[0]

    def refresh(self) -> None:
        """Evaluate the steady tables."""
        self._backend.synchronize()
        left = [table for table in self._steady if not self._fill_steady_in_kernel(table)]
        pieces = with_progress(self.source.pieces(self._box), self.source[0].key, self._report_progress)
        with watchdog.extended_limit(), self._backend.world.fail_together():
            self._fill_on_host(left, self._slots[0], 0.0, pieces)
        for tables in self._slots:
            tables.time = math.nan

    def _fill_steady_in_kernel(self, table: Table) -> bool:
        """Fill a steady table by a kernel if one should, and return whether it has."""
        backend, tabulation = self._backend, self._tabulation
        if any(source.may_change for source in self.source):  # is_stale() compares bits with NumPy's
            return False
        job = table_job(type(backend), backend.domain, tabulation, table)
        may_be_wall = tabulation.has_walls and all(table.content is not part for _, part in tabulation.parts)
        field = self._slots[0][tabulation.tables.index(table)]
        return store_in_kernel(backend, job, field, allows_plus_infinity=may_be_wall) is not None

    def is_stale(self) -> bool:
        """Return whether the steady tables differ from what a script's arrays or callables would give now."""
        if not any(source.may_change for source in self.source):
            return False
        self._backend.synchronize()
        with self._backend.world.fail_together():
            change = self._first_change()
            # A callable that draws random numbers differs each time, and was meant to be read once.
            is_stale = change is not None and change == self._first_change()
        return bool(self._backend.world.maximum(is_stale)[0])

    def _first_change(self) -> bytes | None:
        """Return the new values of the first piece of a steady table that has changed, or None."""
        for field, box, values in self._evaluated(self._steady, self._slots[0], 0.0, self.source.pieces(self._box)):
            if (self._backend.read(field, box) != values)[np.isfinite(values)].any():
                return values.tobytes()
        return None

    def require_finite(self, time: float) -> None:
        """Raise an InputError that names the first point of the patch where V is not finite. One rank may call it."""
        domain = self._backend.domain
        for source in self.source.distinct:
            source.require_finite(domain.patch.box, time, domain.complex)

    def _slot_order(self, parity: int) -> list[int]:
        """Return the slot of each time level. Odd parity swaps the ends: a step begins with the last one's final V."""
        slots = list(range(len(self._slots)))
        if parity:
            slots[0], slots[-1] = slots[-1], slots[0]
        return slots

    def _fill_on_host(self, tables: Sequence[Table], fields: Tables, time: float, pieces: Iterable[Box]) -> None:
        """Evaluate some of the tables in NumPy, and write them to their fields."""
        is_finite = True
        for field, box, values in self._evaluated(tables, fields, time, pieces):
            self._backend.write(field, box, values)
            is_finite &= bool(np.isfinite(values).all())
        if not is_finite:
            self.require_finite(time)

    def _evaluated(
        self, wanted: Sequence[Table], fields: Tables, time: float, pieces: Iterable[Box]
    ) -> Iterator[tuple[Field, Box, np.ndarray]]:
        """Yield the field, a box of it and the values there, piece by piece, for some of the tables."""
        domain = self._backend.domain
        field_of = dict(zip(self._tabulation.tables, fields, strict=True))
        for box in pieces if wanted else ():
            # A table that does not span an axis is written only by the pieces at the start of that axis.
            later_axes = {axis for axis, indices in enumerate(box) if indices.start}
            tables = [table for table in wanted if later_axes.issubset(table.axes)]
            evaluated = self._tabulation.values(tables, domain.patch.to_global(box), time, domain.real)
            for table, values in zip(tables, evaluated, strict=True):
                yield field_of[table], tuple(box[axis] for axis in table.axes), values


def table_job(backend_type: type[Backend], domain: Domain, tabulation: Tabulation, table: Table) -> FormulaJob | None:
    """Return the job that fills a steady table, if it spans the grid and a kernel is to fill it."""
    if len(table.axes) < domain.grid.dim or table.is_time_dependent or table.content is MEAN_FIELD:
        return None
    return storing_job(backend_type, domain, lambda: tabulation.symbol(table))


def sample_times(grid: Grid, is_time_dependent: bool, start: float, end: float, dt: float | None = None) -> list[float]:
    """Return the times at which to look for the extreme values of V. `start` is the first.

    If a given `dt` evaluates V at few times, it is those. Otherwise they are spread so that no period can alias them.
    """
    if not is_time_dependent or end <= start:
        return [start]
    count = min(max(SAMPLED_VALUES // grid.points, MIN_SAMPLE_TIMES), MAX_SAMPLE_TIMES)
    if dt and 2 * (end - start) < count * dt:
        steps = math.ceil((end - start) / dt * (1 - 1e-12))
        return np.linspace(start, end, 2 * steps + 1).tolist()
    golden_ratio = (math.sqrt(5) - 1) / 2
    return [*(start + (end - start) * (n * golden_ratio % 1) for n in range(count)), end]
