"""Lists the kernels of a program whose work is a list of items, so that they can be compiled ahead of a run."""

from ..base import Program
from ..domain import Domain
from .evaluation import job_source
from .items import ItemKernels
from .noise import noise_source
from .vortices import vortex_source


def item_sources(kind: type[ItemKernels], domain: Domain, program: Program) -> list[str]:
    """Return the source of the kernel for each of a program's formulas, for its noise, and for finding vortices."""
    sources = [job_source(kind, domain, job)[0] for job in program.formulas]
    sources += [noise_source(kind, domain, job)[0] for job in program.noise]
    return [*sources, vortex_source(kind, domain)] if program.finds_vortices else sources
