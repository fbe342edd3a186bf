"""The fields of one slab, and their halo exchanges."""

from collections.abc import Iterator

from ..backends.base import PARTS, Backend, Domain, Exchange
from ..backends.layout import Field
from ..model import boxes
from ..model.grid import chunks
from ..model.sources import Source
from ..model.step_error import ORDER
from ..parallel.halo import Face

MOST_PIECES = 16


class Workspace:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.domain = domain = backend.domain
        with backend.world.together():
            self.psi = backend.field()
            self.stages = [backend.field() for _ in range(3)]  # Y2, Y3 and Y4; free between steps
            self.d = [backend.field() for _ in range(domain.scheme.d_arrays(domain.grid.dim))]
            self.face_d = backend.field(_face_shape(domain), ghosts=0)
        self.expect_use(is_whole=False)
        self._halos: dict[tuple[Field, Field, int, int], Exchange] = {}

    def expect_use(self, is_whole: bool) -> None:
        for field in self.stages:
            self.backend.expect_use(field, is_whole)

    def chunks(self) -> Iterator[range]:
        return chunks(self.domain.slab.local, self.domain.slab.shape)

    def load(self, field: Field, source: Source, time: float) -> float:
        """Returns the largest magnitude, as it was before rounding to the field's precision."""
        largest = 0.0
        for planes in self.chunks():
            where = self.domain.slab.to_global(planes)
            values = source.values(where, time, self.domain.complex)
            self.backend.write(field, planes, values)
            exact = values if largest or values.any() else source.values(where, time)
            largest = max(largest, float(abs(exact.real).max()), float(abs(exact.imag).max()))
        return largest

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
        if (source, target, depth, skip) not in self._halos:
            planes, end = range(source.layout.shape[0]), len(slab.local) + skip
            sends, receives = (planes[:depth], planes[-depth:]), (range(-skip - depth, -skip), range(end, end + depth))
            faces = [
                Face(0, side, rank, layers(source, sends[side]), layers(target, receives[side]))
                for side, rank in enumerate(slab.neighbours)
                if rank is not None
            ]
            self._halos[source, target, depth, skip] = self.backend.halo(faces)
        return self._halos[source, target, depth, skip]

    def refresh_ghosts(self, depth: int = 1) -> None:
        """Collective."""
        self.backend.synchronize()
        if halo := self._halo(self.psi, self.psi, depth, skip=0):
            halo.start()
            halo.finish()
            self.backend.join_faces()


def _face_shape(domain: Domain) -> tuple[int, ...]:
    return (2, *domain.slab.shape[1:])


def probe_pieces(kind: type[Backend], domain: Domain, threads: int) -> list[list[list[range]]]:
    """The planes that each of a few stages in a row must cover, for the last to be right on one piece of the slab.

    Where Y2 and Y3 take memory only as they are touched, small pieces keep it low. The first is the slab's two ends.
    """
    planes, reach = domain.slab.local, domain.scheme.steps + ("msd" in domain.grid.boundary)
    margin = (ORDER - 1) * reach
    if not kind.has_sparse_stages(domain, threads) or len(planes) < 6 * margin:
        return [[[planes]] * ORDER]
    inner = planes[margin:-margin]
    spreads = range(margin, -1, -reach)
    return [
        [[planes[: margin + spread], planes[-margin - spread :]] for spread in spreads],
        *(
            [[range(own.start - spread, own.stop + spread)] for spread in spreads]
            for own in boxes.even_pieces(inner, min(len(inner) // (2 * margin), MOST_PIECES))
        ),
    ]


def workspace_bytes(
    kind: type[Backend], domain: Domain, threads: int = 1, relaxes: bool = False, probes: bool = False
) -> int:
    """Resident memory. A ground-state search fills two of the stages' fields, and a review parts of them."""
    field = kind.field_bytes(domain)
    faces = kind.layout_for(domain, _face_shape(domain), PARTS, 0).size * domain.real.itemsize
    stepping = kind.stepping_bytes(domain, threads)
    if probes and kind.has_sparse_stages(domain, threads):
        planes = max(sum(map(len, (*piece[0], *piece[1]))) for piece in probe_pieces(kind, domain, threads))
        stepping += planes * kind.layer_bytes(domain)
    return (1 + domain.scheme.d_arrays(domain.grid.dim)) * field + faces + max(stepping, 2 * field * relaxes)
