"""The fields of one patch, and their halo exchanges."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..backends.base import Backend, Exchange
from ..backends.domain import Domain
from ..backends.layout import Field
from ..case.sources import Sources
from ..discretization import boxes
from ..parallel.halo import Face
from .filling import ProgressReport, fill_component


class _Layers(NamedTuple):
    """The layers of a field that are exchanged across one axis. `sends` and `receives` are (below, above)."""

    field: Field
    axis: int
    sends: tuple[range, ...]
    receives: tuple[range, ...]
    corners: int = 0  # ghost layers of the other cut axis that go along


class Workspace:
    """Holds psi, the time stepper's work fields and the scheme's second differences, on one rank's back end."""

    def __init__(self, backend: Backend, report_progress: ProgressReport = lambda name, share: None) -> None:
        self.backend = backend
        self.report_progress = report_progress  # of slow set-up on the host
        self.domain = domain = backend.domain
        with backend.world.fail_together():
            self.psi = backend.field()
            self.work = [backend.field() for _ in range(domain.work_fields)]  # free for other uses between steps
            # By axis: D at every point if the scheme stores it, or else the face buffer of a cut axis.
            self.d = {axis: backend.field() for axis in range(domain.scheme.d_arrays(domain.grid.dim))}
            for axis in domain.stepped_axes:
                self.d[axis] = backend.field(face_buffer_shape(domain, axis), has_ghosts=False)
        self.advise_use(is_whole=False)
        self.spare_holds: object = None
        self._halos: dict[tuple[_Layers, ...], Exchange] = {}

    def set_work_fields(self, count: int) -> None:
        """Hold this many work fields, but no fewer than a time step needs. All ranks must call it."""
        count = max(count, self.domain.work_fields)
        with self.backend.world.fail_together():
            self.work[count:] = [self.backend.field() for _ in range(len(self.work), count)]

    def spare(self, contents: object) -> Field:
        """Return one more field, which no step or reduction touches. All ranks must call it.

        `contents` says what the caller will store there, and stays in `spare_holds` until the next call.
        """
        if len(self.work) == self.domain.work_fields:
            self.set_work_fields(self.domain.work_fields + 1)
        self.spare_holds = contents
        return self.work[-1]

    def advise_use(self, is_whole: bool) -> None:
        """Tell the back end whether all of each work field will be touched, or only what a time step touches."""
        for field in self.work:
            self.backend.advise_use(field, is_whole)

    def load(self, field: Field, sources: Sources, time: float) -> float:
        """Fill a field from its sources, and return its largest real or imaginary part here. All ranks must call it."""
        return max(
            fill_component(self.backend, field.component(number), source, time, self.report_progress)
            for number, source in enumerate(sources)
        )

    def halo(self, psi: Field, step: int = 0, with_first_derivatives: bool = False) -> Exchange | None:
        """Return the exchange with all face neighbours that follows `step` compact steps; None if there are none.

        At step 0 it sends psi, and after that the result of the last compact step.
        """
        scheme, axes = self.domain.scheme, self.domain.patch.cut_axes
        if not step:
            return self._exchange_of(self._into_ghosts(psi, axis, scheme.halo_depth) for axis in axes)
        if scheme.stores_d:
            return self._exchange_of(self._into_ghosts(self.d[axis], axis, 1) for axis in axes)
        count = scheme.face_values(with_first_derivatives)
        sends = tuple(self.domain.face_layers(side, 0)[:count] for side in (0, 1))
        receives = tuple(self.domain.face_layers(side, step)[:count] for side in (0, 1))
        return self._exchange_of(_Layers(self.d[axis], axis, sends, receives) for axis in axes)

    def refresh_ghosts(self, depth: int = 1) -> None:
        """Fill `depth` ghost layers of psi, corners included, from the neighbours. All ranks must call it."""
        self.backend.synchronize()
        # Axis by axis, so that the corners come by way of face neighbours. A patch may be thinner than `depth`, so
        # the further layers come by way of them too.
        at_once = self.domain.scheme.min_patch_layers
        for axis, filled in itertools.product(self.domain.patch.cut_axes, range(0, depth, at_once)):
            layers = self._into_ghosts(self.psi, axis, min(filled + at_once, depth), depth if axis else 0, filled)
            if halo := self._exchange_of([layers]):
                halo.start()
                halo.finish()
                self.backend.wait_for_faces()

    def _into_ghosts(self, field: Field, axis: int, depth: int, corners: int = 0, filled: int = 0) -> _Layers:
        """Return the exchange into the neighbours' ghost layers, beyond the `filled` ones and up to `depth`."""
        size = self.domain.patch.shape[axis]
        sends = range(filled, depth), range(size - depth, size - filled)
        return _Layers(field, axis, sends, (range(-depth, -filled), range(size + filled, size + depth)), corners)

    def _exchange_of(self, layers: Iterable[_Layers]) -> Exchange | None:
        """Return the back end's exchange of these layers, which is set up only once."""
        key = tuple(layers)
        if key and key not in self._halos:
            self._halos[key] = self.backend.halo([face for across_axis in key for face in self._faces(across_axis)])
        return self._halos.get(key)

    def _faces(self, layers: _Layers) -> Iterator[Face]:
        """Yield the layers to send to and receive from each neighbouring rank along one axis."""
        field, axis, sends, receives, corners = layers
        box = boxes.shrink(self.domain.box, -corners, self.domain.halos)
        for side, rank in enumerate(self.domain.patch.neighbours[axis]):
            if rank is not None:
                sent = self.backend.layers(field, boxes.with_axis(box, axis, sends[side]), axis)
                received = self.backend.layers(field, boxes.with_axis(box, axis, receives[side]), axis)
                yield Face(axis, side, rank, sent, received)


def face_buffer_shape(domain: Domain, axis: int) -> tuple[int, ...]:
    """Return the shape of the field that holds the compact steps' results on both faces across a cut axis."""
    layers = domain.face_layers(1, domain.scheme.steps - 1).stop
    return tuple(layers if other == axis else points for other, points in enumerate(domain.patch.shape))
