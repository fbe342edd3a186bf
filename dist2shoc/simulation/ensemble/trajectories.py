"""Runs one trajectory after another, on one group of ranks."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...case.case import Case
from ...case.trajectories import shares_equation, trajectory_case
from ...diagnostics.diagnostic import Row
from ...errors import BlowUp, Dist2shocError, NotConverged
from ...io.ensemble_file import TABLE, Series
from ...io.field_rows import FieldsInMemory
from ...io.progress import Reporter
from ...io.table import read_columns
from ...io.writers import Callback
from ...warning_log import RunWarning
from ..groups import Groups
from ..problem import Problem
from ..run import Run


class Outcome(NamedTuple):
    """What a trajectory gave, as the first rank of its group knows it."""

    number: int
    warnings: list[RunWarning]
    failure: Dist2shocError | None = None
    columns: Sequence[str] = ()
    series: dict[str, Series] = {}  # noqa: RUF012
    has_folder: bool = False  # if so, its reduced fields are there, and not in `series`


class Trajectories:
    """Holds the problem of the present trajectory. All ranks of the group must call each method."""

    def __init__(self, case: Case, groups: Groups, reporter: Reporter) -> None:
        assert case.ensemble
        self._groups = groups
        self._reporter = reporter
        self._problem: Problem | None = None
        self._has_failed = False  # after a blow-up, any field may hold NaN
        self._begin(case, case.ensemble.first)

    @property
    def problem(self) -> Problem:
        """That of the trajectory which is running, or which ran last."""
        assert self._problem
        return self._problem

    def _begin(self, case: Case, number: int) -> Case:
        """Set a trajectory up, and return its own case."""
        own = trajectory_case(case, number)
        if self._problem and shares_equation(case) and not self._has_failed:
            self._problem.begin(own)
        else:
            reporter, self._problem = None if self._problem else self._reporter, None  # only one takes memory
            self._problem = Problem(own, self._groups.machine, self._groups.world, warns=False, reporter=reporter)
        self._has_failed = False
        return own

    def try_out(self, case: Case, number: int) -> None:
        """Raise any InputError that a trajectory would meet before its first step."""
        own = self._begin(case, number)
        model = self.problem.loaded_model()
        if not model.awaits_ground_state:
            bounds = model.stability_bounds(own.time.end, dt=own.time.dt)
            self.problem.controller(own, bounds, self.problem.monitor(bounds, own.time.end)).start(model.time)

    def run(
        self,
        case: Case,
        number: int,
        folder: Path | None,
        reporter: Reporter,
        walltime: float | None,
        callbacks: Sequence[Callback],
    ) -> Outcome:
        """Run a trajectory to its end, or until it blows up. In a folder, it goes on from any checkpoint there."""
        own = self._begin(case, number)
        model = self.problem.model
        rows: list[Row] = []
        fields = None if folder else FieldsInMemory(model)
        run = Run(self.problem, own, reporter, rows, folder, walltime, fields)
        outcome = Outcome(number, model.warnings.given, has_folder=bool(folder))
        try:
            run.execute(resume=True, callbacks=callbacks)
        except (BlowUp, NotConverged) as error:
            self._has_failed = True
            return outcome._replace(warnings=model.warnings.given, failure=type(error)(str(error)))
        columns, values = list(rows[0]) if rows else [], np.array([list(row.values()) for row in rows])
        if recorder := run.recorder:
            table = model.world.on_root(lambda: read_columns(recorder.folder.table))
            columns, values = list(table), np.stack(list(table.values()), axis=1)
        series = {TABLE: Series(values[:, 0], values[:, 1], values)} | (fields.series() if fields else {})
        return outcome._replace(warnings=model.warnings.given, columns=columns, series=series)
