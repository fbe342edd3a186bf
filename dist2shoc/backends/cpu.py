"""The cpu back end: the shared point arithmetic in vectorised C loops."""

import contextlib
import ctypes
import functools
import math
import mmap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..model.case import Equation
from ..model.formula import Node
from ..parallel.world import World
from . import source
from .base import (
    GHOSTS,
    SUMS,
    Array,
    Backend,
    Domain,
    Kernels,
    Launch,
    Layout,
    Operands,
    Part,
    Update,
    round_up,
)
from .compiler import Compiler, first_rank_first
from .formula_code import varying_part

FILES = ("cplx_cpu.h", *source.POINT_FILES, "cpu_rows.h", "cpu.c", "cpu_wavefront.h")
CACHE_LINE = 64
RUN = 4096  # points of a 1-D slab to one row of sums, as in kernels/cpu.c

# Below these a slab's fields stay in cache anyway, or its rim is most of it.
WAVEFRONT_POINTS = 200_000
WAVEFRONT_PLANES = 32
TILE_BYTES = 270_000  # of one plane of a tile; about 30 such planes are in use at once
MIN_TILE_ROWS = 32  # each tile recomputes 6 rows, on average over the stages
THREAD_POINTS = 50_000  # fewer for each thread do not repay waking it


class _Call(ctypes.Structure):
    """Mirrors Call in kernels/cpu.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("problem", "coordinates", "psi", "d")),
        ("v", ctypes.c_void_p * 3),
        *((name, ctypes.c_void_p) for name in ("start", "second", "third", "fourth", "out", "rings", "sums")),
        ("weights", ctypes.c_double * 4),
        *((name, ctypes.c_int64) for name in ("begin", "end", "threads", "tile_rows", "segments")),
    )


def kernel_source(domain: Domain, equation: Equation, potential: np.dtype | None) -> str:
    return source.assemble(source.switches(domain, equation, potential) | {"CALL_BYTES": ctypes.sizeof(_Call)}, FILES)


def _tiling(domain: Domain, threads: int) -> tuple[int, int]:
    """Rows per tile, and segments along x, so that every thread has an equal share."""
    shape = domain.slab.shape
    rows = shape[1] if len(shape) == 3 else 1
    wanted = max(MIN_TILE_ROWS, TILE_BYTES // (shape[-1] * domain.complex.itemsize))
    tiles = max(1, min(round(rows / wanted), rows // 4))
    if round_up(tiles, threads) * MIN_TILE_ROWS <= rows:
        tiles = round_up(tiles, threads)
    segments = min(threads // math.gcd(tiles, threads), max(1, (shape[0] - 16) // 16))
    return math.ceil(rows / tiles), segments


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, world: World, domain: Domain, compiler: Compiler, threads: int, note: str = "") -> None:
        threads = threads if compiler.has_threads else 1
        super().__init__(world, domain, f"{threads} thread{'s' * (threads > 1)} per rank{note}")
        self.compiler = compiler
        self.threads = threads
        self._arrays = 0

    @classmethod
    def layout_for(cls, domain: Domain) -> Layout:
        line = CACHE_LINE // domain.complex.itemsize
        # An odd number of cache lines keeps neighbouring rows and planes out of each other's cache sets.
        return Layout.padded(domain.slab.shape, lambda n: (math.ceil(n / line) | 1) * line if n >= 24 * line else n)

    @classmethod
    def uses_wavefront(cls, domain: Domain) -> bool:
        shape = domain.slab.shape
        large = shape[0] >= WAVEFRONT_PLANES and math.prod(shape) >= WAVEFRONT_POINTS
        return large and len(shape) > 1 and not domain.scheme.stores_d

    @classmethod
    def work_bytes(cls, domain: Domain, threads: int) -> int:
        shape, reach = domain.slab.shape, domain.scheme.reach
        coordinates = sum(shape) * domain.real.itemsize
        if not cls.uses_wavefront(domain):
            return coordinates
        rows = min(_tiling(domain, threads)[0] + 6 * reach, shape[1]) if len(shape) == 3 else 1
        return (
            coordinates
            + threads * (7 * reach + 3) * rows * cls.layout_for(domain).strides[-2] * domain.complex.itemsize
        )

    def kernels(self, equation: Equation, potential: np.dtype | None) -> Kernels:
        return CpuKernels(self, equation, potential)

    def sparse_field(self) -> Array:
        """Pages that are never touched cost nothing, so here they are kept small."""
        return self.zeros(self.layout.field_planes, self.domain.complex, huge_pages=False)

    def zeros(self, planes: int, dtype: np.dtype, huge_pages: bool = True) -> Array:
        plane_bytes = self.layout.plane * dtype.itemsize
        # Column 2, where the vector loop starts, begins a cache line, and no two arrays share a cache set.
        self._arrays += 1
        offset = self._arrays * 11 % 64 * CACHE_LINE - (GHOSTS * plane_bytes + 2 * dtype.itemsize) % -CACHE_LINE
        try:
            memory = mmap.mmap(-1, offset + planes * plane_bytes + 2 * CACHE_LINE, mmap.MAP_PRIVATE)
        except OSError as error:
            raise MemoryError(error.strerror) from None
        if len(memory) > 2 << 20:
            with contextlib.suppress(OSError, AttributeError):
                memory.madvise(mmap.MADV_HUGEPAGE if huge_pages else mmap.MADV_NOHUGEPAGE)
        return np.ndarray((planes, self.layout.plane), dtype, memory, offset)

    def release(self, field: Array, planes: range) -> None:
        origin = np.frombuffer(field.base, np.uint8).ctypes.data
        begin = round_up(field[planes.start + GHOSTS].ctypes.data - origin, mmap.PAGESIZE)
        end = (field[planes.stop + GHOSTS].ctypes.data - origin) // mmap.PAGESIZE * mmap.PAGESIZE
        if end > begin:
            field.base.madvise(mmap.MADV_DONTNEED, begin, end - begin)


def _address(field: Array | None) -> int | None:
    """Of the slab's first plane."""
    return None if field is None else field.ctypes.data + GHOSTS * field.strides[0]


class CpuKernels(Kernels):
    def __init__(self, backend: CpuBackend, equation: Equation, potential: np.dtype | None) -> None:
        self._backend = backend
        self._domain = domain = backend.domain
        self._switches = source.switches(domain, equation, potential)
        self._library = self._load(kernel_source(domain, equation, potential))
        self._problem = source.problem_struct(domain, backend.layout, equation)
        self._coordinates = source.all_coordinates(domain).astype(domain.real)
        self._rings: Array | None = None

    def _load(self, text: str) -> ctypes.CDLL:
        return first_rank_first(self._backend.world, lambda: self._backend.compiler.load(text))

    def _threads(self, planes: range) -> int:
        enough = len(planes) * self._backend.layout.plane >= THREAD_POINTS
        return self._backend.threads if enough else 1

    def _call(self, planes: range, operands: Operands | None = None, **members: Any) -> _Call:
        call = _Call(self._problem.ctypes.data, self._coordinates.ctypes.data, **members)
        call.begin, call.end, call.threads = planes.start, planes.stop, self._threads(planes)
        if operands:
            call.psi, call.d, call.v[0] = _address(operands.psi), _address(operands.d), _address(operands.v)
        return call

    def _bind(self, name: str, call: _Call) -> Launch:
        return functools.partial(getattr(self._library, name), ctypes.byref(call))

    def stage(self, operands: Operands, update: Update, part: Part) -> list[Launch]:
        fields = {name: _address(getattr(update, name)) for name in ("start", "second", "third", "out")}
        calls = [self._call(planes, operands, weights=(update.weight,), **fields) for planes in part.ranges]
        return [self._bind("stage", call) for call in calls]

    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        return [self._bind("differences", self._call(planes, operands)) for planes in part.ranges]

    def face_differences(self, psi: Array, faces: Array) -> list[Launch]:
        slab = self._domain.slab
        return [
            self._bind("face_differences", self._call(plane, psi=_address(psi), out=faces[side].ctypes.data))
            for side, plane in enumerate((slab.local[:1], slab.local[-1:]))
            if slab.has_halo[side]
        ]

    def measure(self, operands: Operands, residual: Array | None, velocity: Array | None, shift: float) -> np.ndarray:
        planes = self._domain.slab.local
        sums = np.empty((len(planes) if self._domain.grid.dim > 1 else math.ceil(len(planes) / RUN), len(SUMS)))
        members = {"out": _address(residual), "second": _address(velocity), "sums": sums.ctypes.data}
        self._bind("measure", self._call(planes, operands, weights=(shift,), **members))()
        return sums

    def combine(self, out: Array, own: float, f: Array, of_f: float, g: Array, of_g: float) -> None:
        fields = {"out": _address(out), "second": _address(f), "third": _address(g)}
        self._bind("combine", self._call(self._domain.slab.local, None, weights=(own, of_f, of_g), **fields))()

    def wavefront(self, psi: Array, potentials: Sequence[Array | None], updates: Sequence[Update]) -> Launch:
        call = self._call(self._domain.slab.local, psi=_address(psi), v=tuple(map(_address, potentials)))
        call.second, call.third, call.fourth, call.out = (_address(update.out) for update in updates)
        call.weights[:] = [update.weight for update in updates]
        call.tile_rows, call.segments = _tiling(self._domain, call.threads)
        if self._rings is None:
            self._library.ring_points.restype = ctypes.c_int64
            points = call.threads * self._library.ring_points(ctypes.byref(call))
            self._rings = self._backend.zeros(GHOSTS + math.ceil(points / self._backend.layout.plane), psi.dtype)
        call.rings = _address(self._rings)
        return self._bind("wavefront", call)

    def potential_filler(self, varying: Sequence[Node], steady: Array) -> Callable[[Array, float], None] | None:
        code = varying_part(varying)
        if code is None:
            return None
        kernel = self._load(source.potential_source(self._switches, code)).fill_potential
        kernel.argtypes = [*[ctypes.c_void_p] * 4, ctypes.c_double, ctypes.c_int]
        coordinates, threads = source.all_coordinates(self._domain), self._threads(self._domain.slab.local)

        def fill(out: Array, time: float) -> None:
            kernel(
                self._problem.ctypes.data,
                coordinates.ctypes.data,
                _address(steady),
                _address(out),
                time,
                threads,
            )

        return fill
