"""The fields of one slab, their halo exchanges, and the memory that they take."""

from collections.abc import Iterator

import numpy as np

from ..backends.base import GHOSTS, Array, Backend, Domain, Exchange
from ..model.grid import chunks
from ..parallel.halo import Face

RIM_REACHES = 5  # of Y2, Y3 and Y4 that a wavefront keeps at each end, as in kernels/cpu_wavefront.h


class Workspace:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.domain = domain = backend.domain
        self.uses_wavefront = backend.uses_wavefront(domain)
        arrays = domain.scheme.d_arrays(domain.grid.dim)
        with backend.world.together():
            # A wavefront cannot advance psi in place, so two states take turns.
            self.states = [backend.field() for _ in range(1 + self.uses_wavefront)]
            self.stages = [backend.sparse_field() if self.uses_wavefront else backend.field() for _ in range(3)]
            self.d = backend.zeros(arrays * backend.layout.field_planes, domain.complex) if arrays else None
            self.face_d = backend.zeros(2, domain.complex)
        self.turn = 0  # flips with every step
        self._halos: dict[tuple[str, int], Exchange] = {}

    @property
    def psi(self) -> Array:
        return self.state(self.turn)

    def state(self, turn: int) -> Array:
        return self.states[turn % len(self.states)]

    def scratch(self) -> tuple[Array, Array]:
        """Two fields that are free between steps."""
        return self.state(self.turn + 1) if self.uses_wavefront else self.stages[1], self.stages[0]

    def release_scratch(self) -> None:
        if self.uses_wavefront:
            rim = RIM_REACHES * self.domain.scheme.reach
            self.backend.release(self.stages[0], self.domain.slab.local[rim:-rim])

    def chunks(self) -> Iterator[range]:
        return chunks(self.domain.slab.local, self.domain.slab.shape)

    def psi_halo(self, field: Array) -> Exchange | None:
        return self._halo("psi", field, self.domain.scheme.psi_planes)

    def d_halo(self, psi: Array) -> Exchange | None:
        """Of the stored D; else of the faces' D, which arrives in psi's outer ghost plane."""
        return self._halo("faces", psi, 1) if self.d is None else self._halo("d", self.d, 1)

    def _halo(self, kind: str, field: Array, depth: int) -> Exchange | None:
        slab = self.domain.slab
        if not any(slab.has_halo):
            return None
        if (kind, id(field)) not in self._halos:
            low, high = GHOSTS, GHOSTS + len(slab.local)
            sends = (field[low : low + depth], field[high - depth : high])
            receives = (field[low - depth : low], field[high : high + depth])
            if kind == "faces":
                sends, receives = (self.face_d[:1], self.face_d[1:]), (field[:1], field[-1:])
            faces = [
                Face(side, rank, sends[side], receives[side])
                for side, rank in enumerate(slab.neighbours)
                if rank is not None
            ]
            self._halos[kind, id(field)] = self.backend.halo(faces)
        return self._halos[kind, id(field)]

    def neighbour_plane(self, side: int) -> np.ndarray:
        """psi just beyond one end of the slab, as of the last exchange; wrapped or mirrored at the grid's end."""
        size = len(self.domain.slab.local)
        if self.domain.slab.has_halo[side]:
            index = (-1, size)[side]
        else:
            index = (size - 1, 0)[side] if self.domain.grid.boundary[0] == "periodic" else (1, size - 2)[side]
        return self.backend.read(self.psi, range(index, index + 1))

    def refresh_ghosts(self) -> None:
        """Collective."""
        self.backend.synchronize()
        if halo := self.psi_halo(self.psi):
            halo.start()
            halo.finish()
            self.backend.join_faces()


def field_bytes(kind: type[Backend], domain: Domain, relaxes: bool = False) -> int:
    """Resident memory of a Workspace."""
    layout = kind.layout_for(domain)
    whole, plane = layout.field_planes, layout.plane * domain.complex.itemsize
    if kind.uses_wavefront(domain):
        rim = 2 * (RIM_REACHES * domain.scheme.reach + GHOSTS)
        return (2 + 2 * whole + 2 * rim + (whole if relaxes else rim)) * plane
    return (2 + (4 + domain.scheme.d_arrays(domain.grid.dim)) * whole) * plane
