"""One right-hand side: for each compact stage, exchange one layer with each face neighbour, then launch its kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..backends.base import Exchange
from ..backends.domain import Domain
from ..backends.kernels import Kernels, Launch, Operands, Region
from ..discretization import boxes
from ..discretization.boxes import Box
from .workspace import Workspace


@dataclass(frozen=True)
class CompactStage:
    """One halo exchange, the work that can be done while it travels, and the work that must wait for it."""

    halo: Exchange | None  # None on a rank with no neighbour
    interior: list[Launch]
    faces: list[Launch]


def with_halos(
    workspace: Workspace,
    kernels: Kernels,
    operands: Operands,
    kernel: Callable[[Region], list[Launch]],
    where: Sequence[Box],
    meanwhile: Sequence[Launch] = (),
    with_first_derivatives: bool = False,
) -> list[Launch]:
    """Return the launches that run a stencil `kernel` on the boxes `where`, with the halo exchanges that it needs.

    `meanwhile` is other work that needs no halo. It runs while the first one travels.
    """
    domain = workspace.domain
    has_first_derivatives = kernels.equation.has_first_derivatives(domain.grid.dim)
    with_first_derivatives |= any(has_first_derivatives[axis] for axis in domain.patch.cut_axes)
    halos = [workspace.halo(operands.psi, step, with_first_derivatives) for step in range(domain.scheme.exchanges)]
    launches: list[Launch] = []
    for stage in _compact_stages(domain, kernels, operands, kernel, where, halos, meanwhile):
        if stage.halo is None:
            launches += stage.interior
        else:
            launches += [stage.halo.start, *stage.interior, stage.halo.finish]
            launches += [*stage.faces, workspace.backend.wait_for_faces]
    return launches


def _compact_stages(
    domain: Domain,
    kernels: Kernels,
    operands: Operands,
    kernel: Callable[[Region], list[Launch]],
    where: Sequence[Box],
    halos: Sequence[Exchange | None],
    meanwhile: Sequence[Launch],
) -> list[CompactStage]:
    """Return a stage for each of the halos. The last one ends in `kernel`."""
    interior, faces = _interior_and_faces(domain, where)
    if domain.scheme.stores_d:
        differences = [kernels.differences(operands, part) for part in _interior_and_faces(domain, [domain.box])]
        return [CompactStage(halos[0], *differences), CompactStage(halos[1], kernel(interior), kernel(faces))]
    if halos[0] is None:
        return [CompactStage(None, [*meanwhile, *kernel(interior)], [])]

    def on_faces(step: int) -> list[Launch]:
        if step == len(halos):
            return kernel(faces)
        launches = []
        for axis in domain.patch.cut_axes:
            launches += kernels.face_step(operands, axis, step, _outermost_layers(domain, axis))
        return launches

    # The interior takes all its compact steps in registers, so a share of it can hide each exchange.
    shares = [boxes.with_axis(domain.box, 0, planes) for planes in boxes.even_pieces(domain.box[0], len(halos))]
    work = [kernel(Region(boxes.clip(interior.boxes, share))) for share in shares]
    work[0] = [*meanwhile, *work[0]]
    return [CompactStage(halo, work[step], on_faces(step + 1)) for step, halo in enumerate(halos)]


def _interior_and_faces(domain: Domain, where: Sequence[Box]) -> tuple[Region, Region]:
    """Return the points of these boxes that need no halo, and those that do."""
    shell = domain.scheme.shell
    inner = boxes.shrink(domain.box, shell, domain.halos)
    if any(any(sides) and len(indices) < 2 * shell for indices, sides in zip(domain.box, domain.halos, strict=True)):
        inner = boxes.with_axis(inner, 0, range(0))  # here even a wall's stencil reaches the halo
    return Region(boxes.clip(where, inner)), Region(boxes.subtract(where, inner), faces=True)


def _outermost_layers(domain: Domain, axis: int) -> Region:
    """Return the layers of the patch that touch another rank across this axis."""
    layers = zip(domain.halos[axis], (domain.box[axis][:1], domain.box[axis][-1:]), strict=True)
    return Region([boxes.with_axis(domain.box, axis, layer) for has_halo, layer in layers if has_halo], faces=True)
