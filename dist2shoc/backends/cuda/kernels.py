"""Launches of the CUDA kernels. CuPy checks no argument, so every scalar is cast here."""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...model.case import Equation
from ...model.formula import Node
from .. import source
from ..base import GHOSTS, SUMS, Array, Domain, Kernels, Launch, Layout, Operands, Part, Update, round_up
from ..compiler import first_rank_first
from ..formula_code import varying_part
from .geometry import BLOCK, blocks_for, sweeps

if TYPE_CHECKING:
    from .backend import CudaBackend

FILES = ("cplx_cuda.h", *source.POINT_FILES, "cuda.cu")
# No contraction: faces and interior must round alike, and the source says where to fuse.
OPTIONS = ("--std=c++17", "--fmad=false")
SECTOR = 32  # bytes in one memory transaction
MEASURE_BLOCKS = 512
MEASURE_BYTES = MEASURE_BLOCKS * BLOCK * len(SUMS) * 8


def padded_layout(domain: Domain) -> Layout:
    """Rows begin on a memory transaction, unless they are so short that padding would be much of them."""
    sector = SECTOR // domain.complex.itemsize
    return Layout.padded(domain.slab.shape, lambda n: round_up(n, sector) if n >= 32 else n)


def kernel_source(domain: Domain, equation: Equation, potential: np.dtype | None) -> str:
    (problem,) = source.problem_struct(domain, padded_layout(domain), equation)
    names = itertools.product(("size", "stride", "boundary"), enumerate("XYZ"))
    fixed = {f"{name.upper()}_{letter}": problem[name][axis] for name, (axis, letter) in names}
    del fixed["SIZE_X"]  # differs between ranks
    fixed["MARCHING"] = domain.grid.dim > 1
    return source.assemble(source.switches(domain, equation, potential) | fixed, FILES)


class CudaKernels(Kernels):
    def __init__(self, backend: "CudaBackend", equation: Equation, potential: np.dtype | None) -> None:
        self._backend = backend
        self._domain = domain = backend.domain
        self._real = domain.real.type
        self._switches = source.switches(domain, equation, potential)
        self._module = self._compile(kernel_source(domain, equation, potential), "stage")
        self._problem = source.problem_struct(domain, backend.layout, equation)
        (self._whole,) = sweeps(domain.slab.shape, [domain.slab.local])
        self._measure_blocks = min(self._whole.blocks, MEASURE_BLOCKS)
        with backend.world.together():
            self._coordinates = backend.upload(source.all_coordinates(domain).astype(domain.real))
            self._partial = backend.upload(np.zeros((len(SUMS), self._measure_blocks * BLOCK)))
            self._folded = backend.upload(np.zeros((len(SUMS), BLOCK)))

    def _compile(self, text: str, kernel: str) -> Any:
        def build() -> Any:
            module = self._backend.cupy.RawModule(code=text, options=OPTIONS)
            try:
                module.get_function(kernel)  # compilation is lazy
            except Exception as error:  # a missing NVRTC or header comes as any of several types
                raise InputError(f"CuPy cannot compile the kernels: {str(error).strip()[-1500:]}") from None
            return module

        return first_rank_first(self._backend.world, build)

    def _launch(self, kernel: Any, blocks: int, block: tuple[int, ...], *arguments: Any, faces: bool = False) -> Launch:
        stream = self._backend.faces if faces else self._backend.main

        def launch() -> None:
            with stream:
                kernel((blocks,), block, arguments)

        return launch

    def _slab(self, field: Array | None) -> Array:
        """From the slab's first plane on. A kernel never reads an absent field, so any pointer will do."""
        return self._coordinates if field is None else field[GHOSTS:]

    def _stencil(self, operands: Operands) -> tuple[Array, ...]:
        return self._slab(operands.psi), self._slab(operands.d), self._slab(operands.v), self._coordinates

    def _sweep(self, name: str, part: Part, *arguments: Any) -> list[Launch]:
        kernel = self._module.get_function(name)
        return [
            self._launch(kernel, sweep.blocks, sweep.block, self._problem, sweep.planes, *arguments, faces=part.faces)
            for sweep in sweeps(self._domain.slab.shape, part.ranges)
        ]

    def stage(self, operands: Operands, update: Update, part: Part) -> list[Launch]:
        last = update.second is not None
        assert not last or update.out is update.start
        fields = (update.second, update.third, update.out) if last else (update.start, update.out)
        arguments = (*self._stencil(operands), *map(self._slab, fields), self._real(update.weight))
        return self._sweep("last_stage" if last else "stage", part, *arguments)

    def differences(self, operands: Operands, part: Part) -> list[Launch]:
        return self._sweep("differences", part, *self._stencil(operands))

    def face_differences(self, psi: Array, faces: Array) -> list[Launch]:
        kernel, blocks = self._module.get_function("face_differences"), blocks_for(self._backend.layout.plane)
        return [self._launch(kernel, blocks, (BLOCK,), self._problem, self._slab(psi), faces, faces=True)]

    def measure(self, operands: Operands, residual: Array | None, velocity: Array | None, shift: float) -> np.ndarray:
        wanted = np.int32((residual is not None) + (velocity is not None))
        width = np.int64(self._measure_blocks * BLOCK)
        self._launch(
            self._module.get_function("measure"),
            self._measure_blocks,
            self._whole.block,
            *(self._problem, self._whole.planes, *self._stencil(operands)),
            *(self._slab(residual), self._slab(velocity), self._real(shift), wanted, self._partial, width),
        )()
        self._launch(self._module.get_function("fold"), len(SUMS), (BLOCK,), self._partial, width, self._folded)()
        folded = self._folded.get(stream=self._backend.main)
        with np.errstate(all="ignore"):
            return np.array([[*folded[:-1].sum(axis=1), folded[-1].max()]])

    def combine(self, out: Array, own: float, f: Array, of_f: float, g: Array, of_g: float) -> None:
        points = len(self._domain.slab.local) * self._backend.layout.plane
        self._launch(
            self._module.get_function("combine"),
            blocks_for(points),
            (BLOCK,),
            np.int64(points),
            *(
                self._slab(out),
                self._real(own),
                self._slab(f),
                self._real(of_f),
                self._slab(g),
                self._real(of_g),
            ),
        )()

    def potential_filler(self, varying: Sequence[Node], steady: Array) -> Callable[[Array, float], None] | None:
        code = varying_part(varying)
        if code is None:
            return None
        name = "fill_potential"
        kernel = self._compile(source.potential_source(self._switches, code), name).get_function(name)
        blocks = blocks_for(len(self._domain.slab.local) * self._backend.layout.plane)
        fixed = (
            self._problem,
            self._backend.upload(source.all_coordinates(self._domain)),
            self._slab(steady),
        )

        def fill(out: Array, time: float) -> None:
            self._launch(kernel, blocks, (BLOCK,), *fixed, self._slab(out), np.float64(time))()

        return fill
