"""Device arrays, streams and halo exchange.

The interior runs on the main stream and the faces on a priority stream. MPI knows nothing of
streams, so three orderings are ours to make:
  - faces read what the interior wrote in earlier compact stages: they wait for an event;
  - the next exchange sends what the faces wrote, and the next interior reads it: the host waits for the faces;
  - an exchange may send what was written outside the stages: the host waits for the main stream, once per batch.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.case import Equation
from ...parallel import cuda_aware
from ...parallel.halo import Face, Halo
from ...parallel.world import World
from ...units import size_text
from ..base import GHOSTS, Array, Backend, Domain, Exchange, Kernels, Launch, Layout
from .device import Gpu, load_cupy
from .kernels import MEASURE_BYTES, CudaKernels, padded_layout

log = logging.getLogger("dist2shoc")


def _halo_mode(world: World, wanted: str) -> tuple[bool, str]:
    """Whether halos are staged through the host, and why. All ranks get the same answer."""
    if wanted != "auto":
        return wanted == "staged", "as asked"
    answers = world.gather_all(cuda_aware.detect())
    aware, evidence = min(answers, key=lambda answer: answer[0])
    return not aware, evidence


class CudaBackend(Backend):
    name = "cuda"
    on_device = True

    def __init__(self, world: World, domain: Domain, gpu: Gpu, halo: str = "auto") -> None:
        super().__init__(world, domain, gpu.name)
        self.gpu = gpu
        self.cupy = cupy = load_cupy()
        self.main = cupy.cuda.Stream(non_blocking=True)
        self.faces = cupy.cuda.Stream(non_blocking=True, priority=-1)
        self.staged, why = _halo_mode(world, halo)
        if world.size > 1:
            route = "staged through pinned host memory" if self.staged else "sent from device memory"
            self.description += f"; halos {route}: {why}"
        identities = world.gather_all((world.host, gpu.bus_id))
        if len(set(identities)) < world.size and world.is_root:
            log.warning(f"{world.size} ranks share {len(set(identities))} GPU(s); one rank per GPU is faster")

    @classmethod
    def layout_for(cls, domain: Domain) -> Layout:
        return padded_layout(domain)

    @classmethod
    def work_bytes(cls, domain: Domain, threads: int) -> int:
        return MEASURE_BYTES + sum(domain.slab.shape) * domain.real.itemsize

    def kernels(self, equation: Equation, potential: np.dtype | None) -> Kernels:
        return CudaKernels(self, equation, potential)

    def zeros(self, planes: int, dtype: np.dtype) -> Array:
        with self.main:
            return self.cupy.zeros((planes, self.layout.plane), dtype)

    def upload(self, values: np.ndarray) -> Array:
        with self.main:
            return self.cupy.asarray(values)

    def read(self, field: Array, planes: range) -> np.ndarray:
        return self.layout.view(field[planes.start + GHOSTS : planes.stop + GHOSTS].get(stream=self.main))

    def write(self, field: Array, planes: range, values: Any) -> None:
        target = field[planes.start + GHOSTS : planes.stop + GHOSTS]
        padded = np.zeros(target.shape, field.dtype)
        self.layout.view(padded)[...] = values
        target.set(padded, stream=self.main)

    def view(self, field: Array) -> Any:
        strides = tuple(stride * field.dtype.itemsize for stride in self.layout.strides)
        return self.cupy.ndarray(self.layout.shape, field.dtype, field[GHOSTS:].data, strides)

    def assign(self, field: Array, values: Any) -> None:
        super().assign(field, values)
        self.cupy.cuda.get_current_stream().synchronize()  # the caller's stream made the copy

    def halo(self, faces: Sequence[Face]) -> Exchange:
        return DeviceHalo(self, faces)

    def join_faces(self) -> None:
        self.faces.synchronize()

    def synchronize(self) -> None:
        self.main.synchronize()

    def require_memory(self, needed: int) -> None:
        free = self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()
        shares = [
            size for bus_id, size in self.world.on_this_host((self.gpu.bus_id, needed)) if bus_id == self.gpu.bus_id
        ]
        with self.world.together():
            if sum(shares) > free:
                raise InputError(
                    f"the grid needs {size_text(sum(shares))} of device memory for the {len(shares)} rank(s) on "
                    f"GPU {self.gpu.index} of {self.world.host}, and {size_text(free)} is free. "
                    "Use more GPUs, fewer points or single precision."
                )

    def copier(self, points: int) -> Launch:
        with self.main:
            source, target = (self.cupy.zeros(points, np.float64) for _ in range(2))

        def copy() -> None:
            with self.main:
                self.cupy.copyto(target, source)

        return copy


class DeviceHalo:
    def __init__(self, backend: CudaBackend, faces: Sequence[Face]) -> None:
        self._backend = backend
        self._interior_done = backend.cupy.cuda.Event(disable_timing=True)
        self._staging: list[tuple[Face, Face]] = []
        if backend.staged:
            import cupyx

            def pinned(array: Array) -> np.ndarray:
                return cupyx.empty_pinned(array.shape, array.dtype)

            self._staging = [
                (face, replace(face, send=pinned(face.send), receive=pinned(face.receive))) for face in faces
            ]
            faces = [host for _, host in self._staging]
        self._halo = Halo(backend.world, faces, backend.traffic)

    def start(self) -> None:
        self._interior_done.record(self._backend.main)
        for device, host in self._staging:
            device.send.get(stream=self._backend.faces, out=host.send, blocking=True)
        self._halo.start()

    def finish(self) -> None:
        self._halo.finish()
        for device, host in self._staging:
            device.receive.set(host.receive, stream=self._backend.faces)
        self._backend.faces.wait_event(self._interior_done)
