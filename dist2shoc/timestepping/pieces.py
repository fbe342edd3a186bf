"""Runs a few trial stages for an error estimate, without making whole work fields resident.

Where work fields take memory only as they are touched, the stages cover the patch piece by piece. Each stage takes in a
margin round the piece, wide enough for the stencils of those that follow. The pieces change no bit.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.kernels import Launch
from ..backends.layout import Field
from ..discretization import boxes
from ..discretization.boxes import Box
from ..physics.model import Model
from ..physics.sample import Sample

MAX_STAGES = 5  # RK4's estimate and leapfrog's both take this many
MAX_PIECES = 16  # each is a round of halo exchanges
MIN_MARGINS = 6  # a patch that is thinner than this many margins would gain nothing from pieces

Piece = list[list[range]]  # for each stage, the runs of planes that it covers
TrialStage = tuple[Callable[[Sequence[Box]], list[Launch]], Field]  # its launches on any boxes, and where they write


def sampled_stages(model: Model, sample: Sample, stages: Sequence[TrialStage]) -> np.ndarray:
    """Return each stage's result at this rank's entries of the sample, by (stage, entry). All ranks must call it."""
    backend, domain = model.backend, model.domain
    is_local = sample.is_local(sample.indices)
    indices, components = sample.indices[is_local], sample.components[is_local]
    values = np.zeros((len(stages), len(indices)), complex)
    pieces = _pieces(type(backend), domain, backend.threads)
    # Every rank takes part in the exchanges of every piece, if need be with an empty one.
    pieces += [[[]] * MAX_STAGES] * (int(model.world.maximum(len(pieces))[0]) - len(pieces))
    for piece in pieces:
        planes = indices[:, 0] - domain.patch.box[0].start
        in_piece = np.flatnonzero(sum(((run.start <= planes) & (planes < run.stop) for run in piece[-1]), 0 * planes))
        for number, ((launches_on, out), runs) in enumerate(zip(stages, piece[-len(stages) :], strict=True)):
            launches = launches_on([boxes.with_axis(domain.box, 0, run) for run in runs])
            backend.synchronize()
            for launch in launches:
                launch()
            values[number, in_piece] = sample.read(out, indices[in_piece], components[in_piece])
        if backend.has_sparse_stages(domain, backend.threads):
            for field in {out for _, out in stages}:
                backend.clear(field)  # which gives its memory back
    return values


def _pieces(backend_type: type[Backend], domain: Domain, threads: int) -> list[Piece]:
    """Return the pieces that cover the patch. The first is its two ends."""
    planes = domain.box[0]
    reach = domain.scheme.steps + ("msd" in domain.grid.boundary)
    widest = (MAX_STAGES - 1) * reach
    if not backend_type.has_sparse_stages(domain, threads) or len(planes) < MIN_MARGINS * widest:
        return [[[planes]] * MAX_STAGES]
    margins = range(widest, -1, -reach)
    pieces = [[[planes[: widest + margin], planes[-widest - margin :]] for margin in margins]]
    inner = planes[widest:-widest]
    for run in boxes.even_pieces(inner, min(len(inner) // (2 * widest), MAX_PIECES)):
        pieces.append([[range(run.start - margin, run.stop + margin)] for margin in margins])
    return pieces


def piece_bytes(backend_type: type[Backend], domain: Domain, threads: int) -> int:
    """Return the memory that the stages touch in one work field, where a time step leaves that untouched."""
    if not backend_type.has_sparse_stages(domain, threads):
        return 0
    planes = max(sum(map(len, piece[0])) for piece in _pieces(backend_type, domain, threads))
    return planes * backend_type.layer_bytes(domain)
