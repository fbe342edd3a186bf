"""Lays out the rings and calls of wavefront.c for the cores, strips and tiles of tiles.py.

A ring holds the last few planes of a stage. Each time round it moves back by the rows that the next tile will
need, so those stay where they are, while new planes overwrite memory that is still in cache.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ..compiled.kernels import CompiledKernels, View
from ..compiled.records import box_record, fill
from ..compiled.source import ENDS
from ..domain import Domain
from ..kernels import Stage
from ..layout import round_up
from . import memory, tiles
from .tiles import Core, Tile

TRIAL_POINTS = 3_000_000


@dataclass(frozen=True)
class _Store:
    """Work space for some columns of a core. Distances count reals."""

    period: int
    plane: int
    row: int
    lap: int = 0
    laps: int = 0

    def view(self, address: int, core: Core, first_real: int, itemsize: int) -> View:
        first_row = core.box[1].start if len(core.box) == 3 else 0
        first_lap = core.box[0].start // self.period
        offset = (first_lap + self.laps) * self.lap - first_row * self.row - first_real
        return address + offset * itemsize, [self.plane, self.row, 0], self.period, -self.lap


def _line(domain: Domain) -> int:
    """Strips part on multiples of this many columns, and share and hold back at most as many."""
    return round_up(tiles.overlap(domain), memory.CACHE_LINE // domain.real.itemsize)


def _stores(domain: Domain, core: Core, tile: Tile) -> list[_Store]:
    """The rings of Y2, Y3 and Y4; room for the columns that a strip holds back; and a row for a trial's results."""
    line, planes, real = _line(domain), len(core.box[0]), domain.real
    rows = len(core.box[1]) if len(core.box) == 3 else 1
    width = max(map(len, tiles.strips(domain, tile.strips, line)))
    row, rings = memory.row_size(width + 2 * (line if tile.strips > 1 else core.reach), domain.parts, real), []
    # Y2 is kept longest: the last stage needs it.
    for lag in (3 * core.reach, 2 * core.reach, 2 * core.reach):
        shift, laps = 0 if tiles.takes_rows_whole(domain) else lag, planes // (lag + 1) + 1
        rings.append(_Store(lag + 1, memory.padded((rows + shift * laps) * row, real, line, 2), row, shift * row, laps))
    held = domain.parts * line * (tile.strips > 1)
    return [*rings, _Store(planes, rows * held, held), _Store(1, row, 0)]


def _starts(domain: Domain, stores: Sequence[_Store]) -> list[int]:
    """Of each store within a core's work space, then its end."""
    spare = memory.SPARE_LINES * domain.components * _line(domain)
    sizes = (round_up(store.period * store.plane, _line(domain)) + spare for store in stores)
    return list(itertools.accumulate(sizes, initial=spare))


def work_size(domain: Domain, core: Core, tile: Tile) -> int:
    return _starts(domain, _stores(domain, core, tile))[-1]


class Wavefront:
    """`record` is the argument of wavefront(). A trial covers a corner of each core, and changes no field."""

    def __init__(
        self,
        kernels: CompiledKernels,
        stages: Sequence[Stage],
        cores: Sequence[Core],
        tile: Tile,
        work: np.ndarray,
        is_trial: bool = False,
    ) -> None:
        self._kernels, self._stages, self._tile, self._is_trial = kernels, stages, tile, is_trial
        self._domain = domain = kernels.domain
        self._work = work
        self._strips = kernels.record("Strip", (len(cores), tile.strips))
        address = work.ctypes.data
        for core, records in zip(cores, self._strips, strict=True):
            for number, columns in enumerate(tiles.strips(domain, tile.strips, _line(domain))):
                self._lay_out(records[number, ...], core, columns, address)
            address += work_size(domain, core, tile) * domain.real.itemsize
        self.record = fill(
            kernels.record("Wavefront"), strips=self._strips.ctypes.data, cores=len(cores), strips_per_core=tile.strips
        )

    def _lay_out(self, strip: np.ndarray, core: Core, columns: range, address: int) -> None:
        domain, line, itemsize = self._domain, _line(self._domain), self._domain.real.itemsize
        is_first, is_last = columns.start == 0, columns.stop == domain.patch.shape[-1]
        wraps = self._tile.strips > 1 and tiles.has_wrapped_strips(domain)
        stores = _stores(domain, core, self._tile)

        def view(store: int, first_column: int = columns.start) -> View:
            return stores[store].view(
                address + _starts(domain, stores)[store] * itemsize, core, domain.parts * first_column, itemsize
            )

        saved = [view(4) if self._is_trial else self._kernels.view(stage.out) for stage in self._stages]
        results = [view(0), view(1), view(2), saved[3]]
        for number, stage in enumerate(self._stages):
            call = fill(self._kernels.stage_call(stage), stage={"out": results[number]})
            if number:
                fill(call, psi=results[number - 1])
            if stage.second:
                fill(call, stage={"y2": results[0], "y3": results[1]})
            if wraps:
                call["boundary"][domain.grid.dim - 1] = ENDS.index("open")
            shared = round_up((tiles.STAGES - 1 - number) * core.reach, memory.lanes_for(domain.real))
            (box,) = boxes.clip([core.covered(number)], self._limit(core))
            wider = range(
                columns.start - shared * (wraps or not is_first), columns.stop + shared * (wraps or not is_last)
            )
            strip["calls"][number], strip["boxes"][number] = call, box_record((*box[:-1], wider))
        tables = self._kernels.potential.tables
        fill(
            strip,
            held_back=fill(call.copy(), stage={"out": view(3, columns.stop - line)}),
            earlier=view(3, columns.start - line),
            held=line * (not is_last),
            released=line * (not is_first),
            own=[columns.start, columns.stop],
            unsaved=[box_record(core.unseen(number)) for number in range(3)],
            saved=saved[:3],
            tile_rows=self._tile.rows,
            whole_tables=[len(table.axes) == domain.grid.dim for table in tables],
        )

    def _limit(self, core: Core) -> Box:
        if not self._is_trial:
            return core.box
        planes = max(32, TRIAL_POINTS // math.prod(map(len, core.box[1:])))
        return boxes.with_axis(core.box, 0, core.box[0][:planes])
