"""The fields of one slab, and their halo exchanges."""

from collections.abc import Iterator

from ..backends.base import PARTS, Backend, Domain, Exchange
from ..backends.layout import Field
from ..model.grid import chunks
from ..model.sources import Source
from ..parallel.halo import Face


class Workspace:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.domain = domain = backend.domain
        with backend.world.together():
            self.psi = backend.field()
            self.stages = [backend.field() for _ in range(3)]  # Y2, Y3 and Y4; free between steps
            self.d = [backend.field() for _ in range(domain.scheme.d_arrays(domain.grid.dim))]
            self.face_d = backend.field(_face_shape(domain), ghosts=0)
        self._halos: dict[tuple[Field, Field, int], Exchange] = {}

    def chunks(self) -> Iterator[range]:
        return chunks(self.domain.slab.local, self.domain.slab.shape)

    def load(self, field: Field, source: Source, time: float = 0.0) -> None:
        for planes in self.chunks():
            self.backend.write(
                field, planes, source.values(self.domain.slab.to_global(planes), time, self.domain.complex)
            )

    def psi_halo(self, psi: Field) -> Exchange | None:
        return self._halo(psi, psi, self.domain.scheme.halo_depth, skip=0)

    def d_halo(self, psi: Field) -> Exchange | None:
        """Of the stored D; else of the faces' D, which arrives in psi's outer ghost plane."""
        return self._halo(self.d[0], self.d[0], 1, skip=0) if self.d else self._halo(self.face_d, psi, 1, skip=1)

    def _halo(self, source: Field, target: Field, depth: int, skip: int) -> Exchange | None:
        """From the outermost planes of one field to the ghosts of another, beyond the first `skip` of them."""
        slab, layers = self.domain.slab, self.backend.layers
        if not any(slab.has_halo):
            return None
        if (source, target, skip) not in self._halos:
            planes, end = range(source.layout.shape[0]), len(slab.local) + skip
            sends, receives = (planes[:depth], planes[-depth:]), (range(-skip - depth, -skip), range(end, end + depth))
            faces = [
                Face(0, side, rank, layers(source, sends[side]), layers(target, receives[side]))
                for side, rank in enumerate(slab.neighbours)
                if rank is not None
            ]
            self._halos[source, target, skip] = self.backend.halo(faces)
        return self._halos[source, target, skip]

    def refresh_ghosts(self) -> None:
        """Collective."""
        self.backend.synchronize()
        if halo := self.psi_halo(self.psi):
            halo.start()
            halo.finish()
            self.backend.join_faces()


def _face_shape(domain: Domain) -> tuple[int, ...]:
    return (2, *domain.slab.shape[1:])


def workspace_bytes(kind: type[Backend], domain: Domain, threads: int = 1, relaxes: bool = False) -> int:
    """Resident memory. A ground-state search fills two of the stages' fields."""
    field = kind.field_bytes(domain)
    faces = kind.layout_for(domain, _face_shape(domain), PARTS, 0).size * domain.real.itemsize
    stepping = max(kind.stepping_bytes(domain, threads), 2 * field * relaxes)
    return (1 + domain.scheme.d_arrays(domain.grid.dim)) * field + faces + stepping
