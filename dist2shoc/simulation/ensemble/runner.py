"""What a Simulation holds of an ensemble from one run to the next."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...backends.choice import Machine
from ...case.case import Case
from ...diagnostics.diagnostic import Row
from ...io.ensemble_file import read_trajectories
from ...io.progress import Reporter
from ...io.run_folder import RunFolder
from ...io.scratch import folder_or_scratch
from ...io.writers import Callback
from ...parallel.world import World
from ...warning_log import RunWarning
from ..groups import into_groups
from .run import EnsembleRun
from .trajectories import Trajectories


class EnsembleRunner:
    """Divides the ranks into groups, and runs an ensemble on them. All ranks must construct it, and call run()."""

    def __init__(
        self, case: Case, machine: Machine, world: World, ranks_per_run: int | None, reporter: Reporter
    ) -> None:
        assert case.ensemble
        self.is_running = False
        self.warnings: list[RunWarning] = []
        self._world = world
        self._reporter = reporter
        self._own_observables: dict[str, np.ndarray] | Path = {}  # or the file to read them from
        self._groups = into_groups(world, machine, [case], case.ensemble.trajectories, ranks_per_run)
        with world.fail_together():
            self.trajectories = Trajectories(case, self._groups, reporter)

    @property
    def own_observables(self) -> dict[str, np.ndarray]:
        """Each trajectory's observables in the last run, on rank 0."""
        known = self._own_observables
        return read_trajectories(known) if isinstance(known, Path) else known

    def run(
        self,
        case: Case,
        history: list[Row],
        out: Path | None,
        resume: bool,
        overwrite: bool,
        walltime: float | None,
        stall_minutes: float | None,
        callbacks: Sequence[Callback],
    ) -> None:
        """Run the ensemble, and put its means in `history`. If any trajectory has failed, then raise its error."""
        with folder_or_scratch(self._world, out) as folder:
            parts = self._world, self._groups, self.trajectories, self._reporter
            run = EnsembleRun(case, *parts, folder, out is not None, walltime, stall_minutes, callbacks)
            self.is_running = True
            try:
                table, self.warnings, error = run.execute(resume, overwrite)
            finally:
                self.is_running = False
            if self._world.is_root:
                path = RunFolder(folder.absolute()).ensemble
                self._own_observables = path if out else read_trajectories(path)
        history[:] = [
            dict(zip(table, row, strict=True)) for row in zip(*(each.tolist() for each in table.values()), strict=True)
        ]
        if error:
            raise error
