"""One right-hand side: for each compact stage, exchange one layer with each face neighbour, then launch its kernel."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..backends.base import Domain, Exchange, Kernels, Launch, Operands, Part
from ..model import boxes
from ..model.boxes import Box
from ..model.schemes import SHELL
from .workspace import Workspace


@dataclass(frozen=True)
class CompactStage:
    halo: Exchange | None  # None on a rank with no neighbour
    interior: list[Launch]
    faces: list[Launch]


def in_order(space: Workspace, stages: Sequence[CompactStage]) -> Iterator[Launch]:
    """The interior is computed while the halo travels."""
    for stage in stages:
        if stage.halo is None:
            yield from stage.interior
            continue
        yield stage.halo.start
        yield from stage.interior
        yield stage.halo.finish
        yield from stage.faces
        yield space.backend.join_faces


def compact_stages(
    space: Workspace,
    kernels: Kernels,
    operands: Operands,
    kernel: Callable[[Part], list[Launch]],
    where: Sequence[Box],
    meanwhile: Sequence[Launch] = (),
) -> list[CompactStage]:
    """The scheme's stages, ending in `kernel` on the given boxes. `meanwhile` is other work that needs no halo."""
    domain, psi = space.domain, operands.psi
    interior, faces = split(domain, where)
    psi_halo = space.psi_halo(psi)
    if domain.scheme.stores_d:
        first = [kernels.differences(operands, part) for part in split(domain, [domain.box])]
        return [
            CompactStage(psi_halo, *first),
            CompactStage(space.d_halo(psi), kernel(interior), kernel(faces)),
        ]
    if psi_halo is None or domain.scheme.exchanges == 1:
        return [CompactStage(psi_halo, [*meanwhile, *kernel(interior)], kernel(faces))]
    # The interior keeps D in registers, so half of it can hide each exchange.
    early, late = (Part(boxes.within(interior.boxes, half)) for half in _halves(domain.box))
    first_steps = [
        launch
        for axis, out in space.face_d.items()
        for launch in kernels.face_differences(psi, axis, out, _outermost(domain, axis))
    ]
    return [
        CompactStage(psi_halo, [*meanwhile, *kernel(early)], first_steps),
        CompactStage(space.d_halo(psi), kernel(late), kernel(faces)),
    ]


def split(domain: Domain, where: Sequence[Box]) -> tuple[Part, Part]:
    """The points that need no halo, and those that do."""
    inner = boxes.shrunk(domain.box, SHELL, domain.halos)
    if any(any(sides) and len(r) < 2 * SHELL for r, sides in zip(domain.box, domain.halos, strict=True)):
        inner = boxes.with_axis(inner, 0, range(0))  # here even a wall's stencil reaches the halo
    return Part(boxes.within(where, inner)), Part(boxes.without(where, inner), faces=True)


def _outermost(domain: Domain, axis: int) -> Part:
    """The layers that touch another rank across this axis."""
    layers = zip(domain.halos[axis], (domain.box[axis][:1], domain.box[axis][-1:]), strict=True)
    return Part([boxes.with_axis(domain.box, axis, layer) for has_halo, layer in layers if has_halo], faces=True)


def _halves(box: Box) -> list[Box]:
    return [boxes.with_axis(box, 0, planes) for planes in boxes.even_pieces(box[0], 2)]
