"""Lays out the ring buffers and calls of wavefront.c, for the cores, strips and tiles of tiles.py.

A ring holds the last few planes of a stage. With each lap it moves back by the rows that the next tile will
need. So those stay where they are, while new planes overwrite memory that is still in cache.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...discretization import boxes
from ...discretization.boxes import Box
from ..compiled.kernels import CompiledKernels, View
from ..compiled.records import box_record, copy_of, fill
from ..compiled.source import ENDS
from ..domain import Domain
from ..kernels import Stage
from ..layout import round_up
from . import memory, tiles
from .tiles import Core, Tile

# A timing trial covers about this many points of each core, in no fewer planes than show the steady rate.
TRIAL_POINTS = 3_000_000
MIN_TRIAL_PLANES = 32
# A core's buffers, in the order of _buffers().
_Y2, _Y3, _DEFERRED, _TRIAL = 0, 1, -2, -1


@dataclass(frozen=True)
class _Buffer:
    """Work space for some columns of a core. Distances count reals."""

    period: int  # planes
    plane_stride: int
    row_stride: int
    lap: int = 0  # how far it moves back with each lap
    laps: int = 0

    def view(self, address: int, core: Core, first_real: int, itemsize: int) -> View:
        """Return the view of this buffer at an address. Its rows begin `first_real` reals into the patch's rows."""
        first_row = core.box[1].start if len(core.box) == 3 else 0
        first_lap = core.box[0].start // self.period
        offset = (first_lap + self.laps) * self.lap - first_row * self.row_stride - first_real
        return address + offset * itemsize, [self.plane_stride, self.row_stride, 0], self.period, -self.lap


def _column_multiple(domain: Domain) -> int:
    """Return the alignment of the cuts between strips, in columns. It also bounds their overlap."""
    return round_up(tiles.step_reach(domain), memory.CACHE_LINE // domain.real.itemsize)


def _buffers(domain: Domain, core: Core, tile: Tile) -> list[_Buffer]:
    """Return a ring for each stage but the last, then buffers for a strip's deferred columns and a trial's results."""
    multiple, real = _column_multiple(domain), domain.real
    planes = len(core.box[0])
    rows = len(core.box[1]) if len(core.box) == 3 else 1
    width = max(map(len, tiles.strips(domain, tile.strips, multiple)))
    margin = multiple if tile.strips > 1 else core.reach
    row = memory.row_size(width + 2 * margin, domain.parts, real)
    rings = []
    for stage in range(core.stages - 1):
        # The next stage's stencil reads it, and RK4's last stage reads Y2 too.
        lag = max(2, core.stages - 1 - stage) * core.reach
        shift = 0 if tiles.takes_rows_whole(domain) else lag
        laps = planes // (lag + 1) + 1
        plane = memory.padded((rows + shift * laps) * row, real, multiple, 2)
        rings.append(_Buffer(lag + 1, plane, row, shift * row, laps))
    deferred = domain.parts * multiple if tile.strips > 1 else 0
    return [*rings, _Buffer(planes, rows * deferred, deferred), _Buffer(1, row, 0)]


def _starts(domain: Domain, buffers: Sequence[_Buffer]) -> list[int]:
    """Return where each buffer starts within a core's work space, and then where that ends, in reals."""
    spare = memory.SPARE_LINES * domain.components * _column_multiple(domain)
    sizes = (round_up(buffer.period * buffer.plane_stride, _column_multiple(domain)) + spare for buffer in buffers)
    return list(itertools.accumulate(sizes, initial=spare))


def work_size(domain: Domain, core: Core, tile: Tile) -> int:
    """Return how many reals of work space one core needs, with tiles of this shape."""
    return _starts(domain, _buffers(domain, core, tile))[-1]


class Wavefront:
    """The argument of the C function wavefront(), in `record`, with all that it points to.

    A trial covers only the first planes of each core, and changes no field.
    """

    def __init__(
        self,
        kernels: CompiledKernels,
        stages: Sequence[Stage],
        cores: Sequence[Core],
        tile: Tile,
        work: np.ndarray,
        is_trial: bool = False,
    ) -> None:
        self._kernels = kernels
        self._stages = stages
        self._tile = tile
        self._is_trial = is_trial
        self._domain = domain = kernels.domain
        self._work = work  # kept alive, because the record points into it
        self._strips = kernels.record("Strip", (len(cores), tile.strips))
        address = work.ctypes.data
        for core, records in zip(cores, self._strips, strict=True):
            for number, columns in enumerate(tiles.strips(domain, tile.strips, _column_multiple(domain))):
                self._lay_out(records[number, ...], core, columns, address)
            address += work_size(domain, core, tile) * domain.real.itemsize
        self.record = fill(
            kernels.record("Wavefront"), strips=self._strips.ctypes.data, cores=len(cores), strips_per_core=tile.strips
        )

    def _lay_out(self, strip: np.ndarray, core: Core, columns: range, address: int) -> None:
        """Fill the Strip record for some columns of a core whose work space begins at `address`."""
        domain, multiple = self._domain, _column_multiple(self._domain)
        is_first, is_last = columns.start == 0, columns.stop == domain.patch.shape[-1]
        wraps = self._tile.strips > 1 and tiles.has_wrapped_strips(domain)
        buffers = _buffers(domain, core, self._tile)
        addresses = [address + start * domain.real.itemsize for start in _starts(domain, buffers)[:-1]]

        def view(buffer: int, first_column: int = columns.start) -> View:
            return buffers[buffer].view(addresses[buffer], core, domain.parts * first_column, domain.real.itemsize)

        saved = [view(_TRIAL) if self._is_trial else self._kernels.view(stage.out) for stage in self._stages]
        results = [*map(view, range(core.stages - 1)), saved[-1]]
        for number, stage in enumerate(self._stages):
            call = fill(self._kernels.stage_call(stage), stage={"out": results[number]})
            if number > 0:
                fill(call, psi=results[number - 1])
            if stage.y2:
                fill(call, stage={"y2": view(_Y2), "y3": view(_Y3)})
            if wraps:
                call["boundary"][domain.grid.dim - 1] = ENDS.index("open")
            # Later stages read this many columns beyond the strip, which it shares with its neighbours.
            shared = round_up((core.stages - 1 - number) * core.reach, memory.lanes_for(domain.real))
            start = columns.start - shared if wraps or not is_first else columns.start
            stop = columns.stop + shared if wraps or not is_last else columns.stop
            (box,) = boxes.clip([core.covered(number)], self._box_to_cover(core))
            strip["calls"][number] = call
            strip["boxes"][number] = box_record((*box[:-1], range(start, stop)))
        fill(
            strip,
            deferred_call=fill(copy_of(call), stage={"out": view(_DEFERRED, columns.stop - multiple)}),
            previous=view(_DEFERRED, columns.start - multiple),
            deferred=0 if is_last else multiple,
            released=0 if is_first else multiple,
            columns=[columns.start, columns.stop],
            unsaved=[box_record(core.unread_by_rim(number)) for number in range(core.stages - 1)],
            saved=saved[:-1],
            tile_rows=self._tile.rows,
            whole_tables=[len(table.axes) == domain.grid.dim for table in self._kernels.potential.tables],
        )

    def _box_to_cover(self, core: Core) -> Box:
        """Return the core's box, or only its first planes in a timing trial."""
        if not self._is_trial:
            return core.box
        planes = max(MIN_TRIAL_PLANES, TRIAL_POINTS // math.prod(map(len, core.box[1:])))
        return boxes.with_axis(core.box, 0, core.box[0][:planes])
