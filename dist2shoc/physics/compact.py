"""One right-hand side: for each compact stage, exchange one layer with each face neighbour, then launch its kernel."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..backends.base import Exchange
from ..backends.domain import Domain
from ..backends.kernels import Kernels, Launch, Operands, Part
from ..discretization import boxes
from ..discretization.boxes import Box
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
    with_first_derivatives: bool = False,
) -> list[CompactStage]:
    """The scheme's stages, ending in `kernel` on the given boxes. `meanwhile` is other work that needs no halo."""
    domain, steps = space.domain, space.domain.scheme.exchanges
    interior, faces = split(domain, where)
    with_first_derivatives |= any(
        kernels.equation.has_first_derivatives(domain.grid.dim)[axis] for axis in domain.patch.cut_axes
    )
    halos = [space.halo(operands.psi, step, with_first_derivatives) for step in range(steps)]
    if domain.scheme.stores_d:
        first = [kernels.differences(operands, part) for part in split(domain, [domain.box])]
        return [CompactStage(halos[0], *first), CompactStage(halos[1], kernel(interior), kernel(faces))]
    if halos[0] is None:
        return [CompactStage(None, [*meanwhile, *kernel(interior)], [])]

    def on_faces(step: int) -> list[Launch]:
        if step == steps:
            return kernel(faces)
        layers = {axis: _outermost(domain, axis) for axis in domain.patch.cut_axes}
        return [launch for axis in layers for launch in kernels.face_step(operands, axis, step, layers[axis])]

    # The interior takes all its steps in registers, so a share of it can hide each exchange.
    shares = [boxes.with_axis(domain.box, 0, planes) for planes in boxes.even_pieces(domain.box[0], steps)]
    work = [kernel(Part(boxes.clip(interior.boxes, share))) for share in shares]
    work[0][:0] = meanwhile
    return [CompactStage(halos[step], work[step], on_faces(step + 1)) for step in range(steps)]


def split(domain: Domain, where: Sequence[Box]) -> tuple[Part, Part]:
    """The points that need no halo, and those that do."""
    shell = domain.scheme.shell
    inner = boxes.shrink(domain.box, shell, domain.halos)
    if any(any(sides) and len(r) < 2 * shell for r, sides in zip(domain.box, domain.halos, strict=True)):
        inner = boxes.with_axis(inner, 0, range(0))  # here even a wall's stencil reaches the halo
    return Part(boxes.clip(where, inner)), Part(boxes.subtract(where, inner), faces=True)


def _outermost(domain: Domain, axis: int) -> Part:
    """The layers that touch another rank across this axis."""
    layers = zip(domain.halos[axis], (domain.box[axis][:1], domain.box[axis][-1:]), strict=True)
    return Part([boxes.with_axis(domain.box, axis, layer) for has_halo, layer in layers if has_halo], faces=True)
