"""Runs the variants of a case, each into a folder of its own."""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends.choice import Machine
from ..case.case import Case
from ..diagnostics.checks.faces import Face
from ..diagnostics.checks.open_faces import open_faces
from ..formatting import shape_text
from ..io.progress import Reporter
from ..io.run_folder import RunFolder
from ..io.table import read_columns
from ..parallel import watchdog
from ..parallel.world import World
from ..simulation.problem import Problem
from ..simulation.run import Run, watched_for_stalls
from .differences import Outcome

OWN_RUN = "case"  # the name of the run of the case as it was given
PERTURBATION = {
    "double": 1e-6,
    "single": 1e-4,
}  # relative: far above the rounding, and far below any error that matters


class Findings(NamedTuple):
    """What the case's own run found out about it."""

    constant_dt: float | None  # the step, if it took one throughout and the user could have given it
    order_in_time: int
    stepper: str  # the name of the time stepper that it ended with
    open_faces: list[Face]
    seconds: float  # spent on its steps


@dataclasses.dataclass
class Runner:
    """Runs cases with the options of `run`. `walltime` is the seconds for all. All ranks must call each method."""

    machine: Machine
    world: World
    reporter: Reporter
    out: Path
    resume: bool
    overwrite: bool
    walltime: float | None
    stall_minutes: float | None

    def __post_init__(self) -> None:
        self._began = time.monotonic()

    def run_own(self, case: Case) -> tuple[Outcome, Findings]:
        """Run the case as it was given, with its warnings shown."""
        problem = self._set_up(case, warns=True)
        outcome = self._execute(OWN_RUN, case, problem)
        model, stepper = problem.model, problem.stepper
        is_constant = problem.has_fixed_step(case.time) or not (
            model.interval.first_step or model.is_time_dependent or stepper.takes_long_steps
        )
        faces = [] if "box" in case.checks.ignore else open_faces(model)
        return outcome, Findings(
            model.dt if is_constant else None, stepper.order, stepper.name, faces, problem.stepping_seconds
        )

    def run(self, name: str, case: Case) -> Outcome:
        """Run a variant. Its warnings are kept in its folder, and not shown."""
        return self._execute(name, case, self._set_up(case))

    def run_perturbed(self, name: str, case: Case) -> tuple[Outcome, float]:
        """Run a case with a tiny, smooth change to the state that it evolves. Return also that change's size."""
        problem = self._set_up(case)
        model, grid = problem.model, case.grid
        size = PERTURBATION[case.solver.precision]

        def perturb() -> None:
            if model.step:
                return
            mesh = grid.mesh(model.domain.patch.box)
            # Unlike along each axis and off centre, so that it breaks every symmetry of the state.
            angles = [(axis + 1) * (2 * math.pi * x / grid.lengths[axis] + 1) for axis, x in enumerate(mesh)]
            change = sum(np.cos(angle) + 1j * np.sin(2 * angle) for angle in angles)
            problem.load_psi(model.local_psi() * (1 + size * change), "psi")

        return self._execute(name, case, problem, perturb), size

    def _set_up(self, case: Case, warns: bool = False) -> Problem:
        with watchdog.extended_limit():
            return Problem(case, self.machine, self.world, warns)

    def _execute(self, name: str, case: Case, problem: Problem, at_start: Callable[[], None] | None = None) -> Outcome:
        self.reporter.say(f"run {name}, on {shape_text(case.grid.shape)} points")
        folder = RunFolder(self.out / name)
        seconds_left = None if self.walltime is None else self.walltime - (time.monotonic() - self._began)
        callbacks = [(2 * case.time.duration, at_start)] if at_start else []
        with watched_for_stalls(self.world, self.stall_minutes):
            run = Run(
                problem,
                case,
                self.reporter if name == OWN_RUN else self.reporter.progress_only(),
                [],
                folder.path,
                seconds_left,
            )
            run.execute(self.resume, self.overwrite, callbacks=callbacks)
        history = self.world.on_root(lambda: read_columns(folder.table))
        return Outcome(case.grid, folder.checkpoint, history, list(problem.model.warnings.given))
