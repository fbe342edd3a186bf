"""The fields of one patch, and their halo exchanges."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..backends.base import Backend, Domain, Exchange
from ..backends.layout import Field
from ..model import boxes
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
            self.face_d = {axis: backend.field(_face_shape(domain, axis), ghosts=0) for axis in _face_d_axes(domain)}
        self.expect_use(is_whole=False)
        self._halos: dict[tuple[_Layers, ...], Exchange] = {}

    def expect_use(self, is_whole: bool) -> None:
        for field in self.stages:
            self.backend.expect_use(field, is_whole)

    def load(self, field: Field, source: Source, time: float) -> float:
        """Returns the largest magnitude, as it was before rounding to the field's precision."""
        largest = 0.0
        for box in source.pieces(self.domain.box):
            where = self.domain.patch.to_global(box)
            values = source.values(where, time, self.domain.complex)
            self.backend.write(field, box, values)
            exact = values if largest or values.any() else source.values(where, time)
            largest = max(largest, float(abs(exact.real).max()), float(abs(exact.imag).max()))
        return largest

    def psi_halo(self, psi: Field) -> Exchange | None:
        return self._halo(_Layers(axis, psi, psi, self.domain.scheme.halo_depth) for axis in self.domain.patch.cut_axes)

    def d_halo(self, psi: Field) -> Exchange | None:
        """Of the stored D; else of the faces' D, which arrives in psi's outer ghost layer."""
        if self.d:
            return self._halo(_Layers(axis, self.d[axis], self.d[axis]) for axis in self.domain.patch.cut_axes)
        return self._halo(_Layers(axis, field, psi, skip=1) for axis, field in self.face_d.items())

    def _halo(self, wanted: Iterable["_Layers"]) -> Exchange | None:
        """With all face neighbours at once."""
        if (key := tuple(wanted)) and key not in self._halos:
            self._halos[key] = self.backend.halo([face for layers in key for face in self._faces(layers)])
        return self._halos.get(key)

    def _faces(self, layers: "_Layers") -> Iterator[Face]:
        axis, source, target, depth, skip, with_corners = layers
        own, end = range(source.layout.shape[axis]), self.domain.patch.shape[axis] + skip
        sends, receives = (own[:depth], own[-depth:]), (range(-skip - depth, -skip), range(end, end + depth))
        box = boxes.shrunk(self.domain.box, -depth * with_corners, self.domain.halos)
        for side, rank in enumerate(self.domain.patch.neighbours[axis]):
            if rank is not None:
                send = self.backend.layers(source, boxes.with_axis(box, axis, sends[side]), axis)
                receive = self.backend.layers(target, boxes.with_axis(box, axis, receives[side]), axis)
                yield Face(axis, side, rank, send, receive)

    def refresh_ghosts(self, depth: int = 1) -> None:
        """Collective. Axis by axis, so that the corners come too, by way of face neighbours."""
        self.backend.synchronize()
        for axis in self.domain.patch.cut_axes:
            if halo := self._halo([_Layers(axis, self.psi, self.psi, depth, with_corners=axis > 0)]):
                halo.start()
                halo.finish()
                self.backend.join_faces()


class _Layers(NamedTuple):
    """From the outermost layers of one field to the ghosts of another, beyond the first `skip` of them."""

    axis: int
    source: Field
    target: Field
    depth: int = 1
    skip: int = 0
    with_corners: bool = False


def _face_d_axes(domain: Domain) -> list[int]:
    return domain.patch.cut_axes if domain.scheme.exchanges > 1 and not domain.scheme.stores_d else []


def _face_shape(domain: Domain, axis: int) -> tuple[int, ...]:
    return tuple(2 if other == axis else points for other, points in enumerate(domain.patch.shape))


def probe_pieces(kind: type[Backend], domain: Domain, threads: int) -> list[list[list[range]]]:
    """The planes that each of a few stages in a row must cover, for the last to be right on one piece of the patch.

    Where Y2 and Y3 take memory only as they are touched, small pieces keep it low. The first is the patch's two ends.
    """
    planes, reach = domain.box[0], domain.scheme.steps + ("msd" in domain.grid.boundary)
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
    faces = sum(2 * kind.layer_bytes(domain, axis) for axis in _face_d_axes(domain))
    if 1 in domain.patch.cut_axes:  # a buffer each way, for each stage's exchanges and for the three kinds of look
        faces += 2 * sum(domain.halos[1]) * (4 * domain.scheme.steps + 3) * kind.layer_bytes(domain, 1)
    stepping = kind.stepping_bytes(domain, threads)
    if probes and kind.has_sparse_stages(domain, threads):
        planes = max(sum(map(len, (*piece[0], *piece[1]))) for piece in probe_pieces(kind, domain, threads))
        stepping += planes * kind.layer_bytes(domain)
    return (1 + domain.scheme.d_arrays(domain.grid.dim)) * field + faces + max(stepping, 2 * field * relaxes)
