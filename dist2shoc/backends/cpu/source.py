"""The C source for one problem."""

import dataclasses

from ...model.case import Equation
from ...model.tabulation import ZERO, Tabulation
from ..base import Domain
from ..compiled import source
from ..compiled.records import kernel_file

LOOP_FILES = ("cpu/threads.h", "cpu/rows.h", "cpu/jobs.h")
STRUCT_FILES = ("compiled/call.h", "cpu/jobs.h", "cpu/wavefront.c")
RUN = 4096  # points in one piece of work, where there are no rows


def kernel_sources(domain: Domain, equation: Equation, potential: Tabulation, lanes: int) -> list[str]:
    """One for each library, the stages' first. Each leaves out what it ignores, so that more problems share it."""
    no_scheme = dataclasses.replace(domain, solver=domain.solver.model_copy(update={"scheme": "cd"}))
    no_potential = dataclasses.replace(potential, parts=(ZERO, ZERO), has_walls=False)
    libraries = {
        ("cpu/stage.c", "cpu/wavefront.c"): (domain, equation, potential),
        ("cpu/measure.c",): (domain, equation.model_copy(update={"damping": 0.0}), potential),
        ("cpu/survey.c",): (no_scheme, Equation(), potential),
        ("cpu/fields.c",): (no_scheme, Equation(), no_potential),
    }
    return [
        source.stencil_source(*problem, "cpu/number.h", {"LANES": lanes, "RUN": RUN})
        + "".join(map(kernel_file, (*LOOP_FILES, *files)))
        for files, problem in libraries.items()
    ]
