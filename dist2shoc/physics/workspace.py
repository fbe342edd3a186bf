"""The fields of one patch, and their halo exchanges."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..backends.base import Backend, Exchange
from ..backends.domain import Domain
from ..backends.layout import Field
from ..case.sources import Source, Sources
from ..discretization import boxes
from ..parallel.halo import Face
from ..timestepping.rk4_error import ORDER

MOST_PIECES = 16


class Workspace:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.domain = domain = backend.domain
        with backend.world.fail_together():
            self.psi = backend.field()
            self.stages = [backend.field() for _ in range(3)]  # Y2, Y3 and Y4; free between steps
            self.d = {axis: backend.field() for axis in range(domain.scheme.d_arrays(domain.grid.dim))}
            self.d |= {
                axis: backend.field(_faces_shape(domain, axis), has_ghosts=False) for axis in domain.stepped_axes
            }
        self.advise_use(is_whole=False)
        self._halos: dict[tuple[_Layers, ...], Exchange] = {}

    def advise_use(self, is_whole: bool) -> None:
        for field in self.stages:
            self.backend.advise_use(field, is_whole)

    def load(self, field: Field, sources: Sources, time: float) -> float:
        """Returns the largest magnitude, as it was before rounding to the field's precision."""
        return max(self._load(field.component(number), source, time) for number, source in enumerate(sources))

    def _load(self, field: Field, source: Source, time: float) -> float:
        largest = 0.0
        for box in source.pieces(self.domain.box):
            where = self.domain.patch.to_global(box)
            values = source.values(where, time, self.domain.complex)
            self.backend.write(field, box, values)
            exact = values if largest or values.any() else source.values(where, time)
            largest = max(largest, float(abs(exact.real).max()), float(abs(exact.imag).max()))
        return largest

    def halo(self, psi: Field, step: int = 0, with_first_derivatives: bool = False) -> Exchange | None:
        """With all face neighbours at once: of psi, or of what some compact step has made of it."""
        scheme, axes = self.domain.scheme, self.domain.patch.cut_axes
        if not step:
            return self._halo(self._into_ghosts(psi, axis, scheme.halo_depth) for axis in axes)
        if scheme.stores_d:
            return self._halo(self._into_ghosts(self.d[axis], axis, 1) for axis in axes)
        values = scheme.face_values(with_first_derivatives)
        sends, receives = (tuple(self.domain.face_layers(side, n)[:values] for side in (0, 1)) for n in (0, step))
        return self._halo(_Layers(self.d[axis], axis, sends, receives) for axis in axes)

    def _into_ghosts(self, field: Field, axis: int, depth: int, corners: int = 0) -> "_Layers":
        own = self.domain.box[axis]
        return _Layers(
            field, axis, (own[:depth], own[-depth:]), (range(-depth, 0), range(own.stop, own.stop + depth)), corners
        )

    def _halo(self, wanted: Iterable["_Layers"]) -> Exchange | None:
        if (key := tuple(wanted)) and key not in self._halos:
            self._halos[key] = self.backend.halo([face for layers in key for face in self._faces(layers)])
        return self._halos.get(key)

    def _faces(self, layers: "_Layers") -> Iterator[Face]:
        field, axis, sends, receives, corners = layers
        box = boxes.shrink(self.domain.box, -corners, self.domain.halos)
        for side, rank in enumerate(self.domain.patch.neighbours[axis]):
            if rank is not None:
                ends = (boxes.with_axis(box, axis, indices[side]) for indices in (sends, receives))
                yield Face(axis, side, rank, *(self.backend.layers(field, end, axis) for end in ends))

    def refresh_ghosts(self, depth: int = 1) -> None:
        """Collective. Axis by axis, so that the corners come too, by way of face neighbours."""
        self.backend.synchronize()
        for axis in self.domain.patch.cut_axes:
            if halo := self._halo([self._into_ghosts(self.psi, axis, depth, corners=depth * (axis > 0))]):
                halo.start()
                halo.finish()
                self.backend.join_faces()


class _Layers(NamedTuple):
    """Of a field, across one axis. Those that are sent and received are given for each side."""

    field: Field
    axis: int
    sends: tuple[range, ...]
    receives: tuple[range, ...]
    corners: int = 0  # ghosts of the other axis that go along


def _faces_shape(domain: Domain, axis: int) -> tuple[int, ...]:
    layers = domain.face_layers(1, domain.scheme.steps - 1).stop
    return tuple(layers if other == axis else points for other, points in enumerate(domain.patch.shape))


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
    faces = sum(_faces_shape(domain, axis)[axis] * kind.layer_bytes(domain, axis) for axis in domain.stepped_axes)
    if 1 in domain.patch.cut_axes:  # a buffer each way, for each stage's exchanges and for the three kinds of look
        faces += 2 * sum(domain.halos[1]) * (4 * domain.scheme.steps + 3) * kind.layer_bytes(domain, 1)
    stepping = kind.stepping_bytes(domain, threads)
    if probes and kind.has_sparse_stages(domain, threads):
        planes = max(sum(map(len, (*piece[0], *piece[1]))) for piece in probe_pieces(kind, domain, threads))
        stepping += planes * kind.layer_bytes(domain)
    return (1 + domain.scheme.d_arrays(domain.grid.dim)) * field + faces + max(stepping, 2 * field * relaxes)
