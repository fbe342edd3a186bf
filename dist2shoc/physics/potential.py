"""The tables of V and the other coefficients on a back end, at the times that a step needs."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Kernels
from ..backends.layout import Field
from ..backends.tabulation import MEAN_FIELD
from ..case.grid import Grid
from ..case.sources import Sources
from ..formulas.local_terms import LocalTerms
from ..parallel import watchdog
from .workspace import Workspace

log = logging.getLogger("dist2shoc")

SLOTS = 3  # of a table that varies: for a step's start, middle and end


def potential_bytes(kind: type[Backend], domain: Domain, source: Sources, terms: LocalTerms | None) -> int:
    tables = kind.tabulate(domain, source, terms).tables
    return sum((SLOTS if table.is_time_dependent else 1) * kind.field_bytes(domain, table) for table in tables)


class Potential:
    """Collective throughout."""

    def __init__(self, space: Workspace, kernels: Kernels, source: Sources) -> None:
        self.source = source
        self._space = space
        self._tabulation = tabulation = kernels.potential
        self.is_time_dependent = any(table.is_time_dependent for table in tabulation.tables)
        backend, shape = space.backend, space.domain.patch.shape
        with watchdog.paused(), backend.world.fail_together():
            fields = [
                [backend.field(table.shape(shape), 1) for _ in range(SLOTS if table.is_time_dependent else 1)]
                for table in tabulation.tables
            ]
            self._slots = [tuple(own[slot % len(own)] for own in fields) for slot in range(SLOTS)]
            self._load(self._slots[0], 0.0, varying=False)
        self._times = [math.nan] * SLOTS
        # A step's end is the next one's start, so those two slots swap roles as this flips.
        self.turn = 0
        self._fill = kernels.table_filler()
        if self.is_time_dependent and not self._fill and backend.name != "numpy" and backend.world.is_root:
            log.warning("V(t) is evaluated by NumPy at every stage, which is slow; elementary formulas are compiled")

    def _load(self, fields: Sequence[Field], time: float, varying: bool) -> None:
        space, is_finite = self._space, True
        chosen = {
            table: field
            for table, field in zip(self._tabulation.tables, fields, strict=True)
            if table.is_time_dependent == varying and table.content is not MEAN_FIELD
        }
        for box in self.source.pieces(space.domain.box) if chosen else ():
            # A small table is written by the pieces that begin every axis that it does not span.
            tables = [t for t in chosen if all(axis in t.axes or not r.start for axis, r in enumerate(box))]
            values = self._tabulation.values(tables, space.domain.patch.to_global(box), time, space.domain.real)
            for table, part in zip(tables, values, strict=True):
                space.backend.write(chosen[table], tuple(box[axis] for axis in table.axes), part)
                is_finite &= bool(np.isfinite(part).all())
        if not is_finite:
            self.refuse_faults(time)

    def refuse_faults(self, time: float) -> None:
        """Not collective. Names the first point of the patch where V is not finite, if there is one."""
        for source in self.source.distinct:
            source.refuse_faults(self._space.domain.patch.box, time, self._space.domain.complex)

    def through_step(self, turn: int) -> list[tuple[Field, ...]]:
        """The tables at a step's start, middle and end."""
        return [self._slots[slot] for slot in (turn, 2, 1 - turn)]

    def set_times(self, *times: float) -> None:
        """Makes through_step(turn) hold V at these times."""
        for slot, time in zip((self.turn, 2, 1 - self.turn), times, strict=False):
            if self.is_time_dependent and self._times[slot] != time:
                self._times[slot] = math.nan
                if self._fill:
                    self._fill(self._slots[slot], time)
                else:
                    with self._space.backend.world.fail_together():
                        self._load(self._slots[slot], time, varying=True)
                self._times[slot] = time

    def at(self, time: float) -> tuple[Field, ...]:
        self.set_times(time)
        return self._slots[self.turn]


SAMPLE_BUDGET = 10_000_000  # values of V(t)


SAMPLE_LIMITS = (24, 512)  # times


def sample_times(grid: Grid, varies: bool, start: float, end: float, dt: float | None = None) -> list[float]:
    """Both ends, the start first, and times between them that no period can alias; or all that steps of dt see."""
    if not varies or end <= start:
        return [start]
    count = min(max(SAMPLE_BUDGET // grid.points, SAMPLE_LIMITS[0]), SAMPLE_LIMITS[1])
    if dt and 2 * (end - start) < count * dt:
        return np.linspace(start, end, 2 * math.ceil((end - start) / dt * (1 - 1e-12)) + 1).tolist()
    golden = (math.sqrt(5) - 1) / 2
    return [*(start + (end - start) * (n * golden % 1) for n in range(count)), end]
