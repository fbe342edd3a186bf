"""One right-hand side: for each compact stage, exchange one plane, then launch its kernel."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..backends.base import Domain, Exchange, Kernels, Launch, Operands, Part
from .workspace import Workspace

FACE_PLANES = 2  # depend on a halo: the first on D from the neighbour, the second on psi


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
    ranges: Sequence[range],
    meanwhile: Sequence[Launch] = (),
) -> list[CompactStage]:
    """The scheme's stages, ending in `kernel` on the given planes. `meanwhile` is other work that needs no halo."""
    scheme, psi = space.domain.scheme, operands.psi
    interior, faces = split(space.domain, ranges)
    psi_halo = space.psi_halo(psi)
    if scheme.stores_d:
        first = [kernels.differences(operands, part) for part in split(space.domain, [space.domain.slab.local])]
        return [
            CompactStage(psi_halo, *first),
            CompactStage(space.d_halo(psi), kernel(interior), kernel(faces)),
        ]
    if psi_halo is None or not scheme.exchanges_d:
        return [CompactStage(psi_halo, [*meanwhile, *kernel(interior)], kernel(faces))]
    # The interior keeps D in registers, so half of it can hide each exchange.
    early = Part([planes[: len(planes) // 2] for planes in interior.ranges if len(planes) > 1])
    late = Part([planes[len(planes) // 2 :] for planes in interior.ranges])
    return [
        CompactStage(psi_halo, [*meanwhile, *kernel(early)], kernels.face_differences(psi, space.face_d)),
        CompactStage(space.d_halo(psi), kernel(late), kernel(faces)),
    ]


def split(domain: Domain, ranges: Sequence[range]) -> tuple[Part, Part]:
    """The planes that need no halo, and those that do."""
    size, (below, above) = len(domain.slab.local), domain.slab.has_halo
    low, high = FACE_PLANES * below, size - FACE_PLANES * above
    if size < 2 * FACE_PLANES and (below or above):
        low = high = size  # here even a wall's stencil reaches the halo

    def within(*limits: tuple[int, int]) -> list[range]:
        pieces = (range(max(r.start, start), min(r.stop, stop)) for start, stop in limits for r in ranges)
        return [piece for piece in pieces if piece]

    return Part(within((low, high))), Part(within((0, low), (high, size)), faces=True)
