"""Keeps an ensemble's folder, on rank 0: it takes in the trajectories in order, and saves their means."""

import time
from collections.abc import Iterable, Mapping

from ...case.case import Case
from ...case.comparison import first_change_of_ensemble
from ...case.trajectories import trajectory_case
from ...errors import InputError
from ...io.ensemble_file import EnsembleResults, Progress, Series, read_progress
from ...io.field_file import FieldDescription
from ...io.recorder import refuse_to_delete_inputs
from ...io.run_folder import RunFolder, holds_results_error
from ...io.saved_fields import SavedField
from ...warning_log import RunWarning, WarningLog
from .trajectories import Outcome

# The results are saved this often, so that a kill loses little; but never for more than a small share of the time.
SAVE_SECONDS, SAVE_SHARE = 2.0, 0.02
MAX_NAMED_FAILURES = 10


class Keeper:
    """Owns the folder from open() on. `descriptions` are those of the reduced fields."""

    def __init__(self, case: Case, folder: RunFolder, descriptions: Mapping[str, FieldDescription]) -> None:
        assert case.ensemble
        self.save_seconds = 0.0  # that the last save took
        self._case = case
        self._numbers = numbers = case.ensemble.numbers
        self._folder = folder
        self._descriptions = descriptions
        # A number that is a formula of the trajectory is stored as its value, so it takes two to compare it.
        self._cases = [trajectory_case(case, numbers.start + offset) for offset in range(2)]
        identities = {name: description.identity for name, description in descriptions.items()}
        progress = Progress([each.to_toml() for each in self._cases], numbers.start, identities=identities)
        self.results = EnsembleResults(folder, progress, len(numbers))
        self._shown = WarningLog(is_shown=True, ignored=case.checks.ignore)
        self._merged_folders: list[int] = []  # which may go once the results are saved
        self._next_save = 0.0

    def open(self, resume: bool, overwrite: bool) -> int:
        """Lock the folder, deal with any results in it, and return how many trajectories are done."""
        folder = self._folder
        folder.claim()
        if folder.result_files() and overwrite:
            refuse_to_delete_inputs(self._case, folder)
            folder.clear()
        elif folder.result_files() and not resume:
            raise holds_results_error(folder.path)
        elif folder.result_files():
            self._restore()
        self.save()
        return self.results.progress.done

    def _restore(self) -> None:
        folder, identities = self._folder, self.results.progress.identities
        if not folder.ensemble.exists():
            raise InputError(f"cannot resume: {folder.path} holds a single run, and no ensemble. Use another --out.")
        stored = read_progress(folder.ensemble)
        changes = list(map(first_change_of_ensemble, stored.cases, self._cases))
        changes += [
            f"output.fields.{name} changed" for name in identities if stored.identities.get(name) != identities[name]
        ]
        if change := next(filter(None, changes), None):
            raise InputError(f"cannot resume from {folder.ensemble}: {change}. Restore it, or use another --out.")
        if stored.done > len(self._numbers):
            raise InputError(f"is fewer than the {stored.done} that {folder.path} holds", "ensemble.trajectories")
        self.results = EnsembleResults(folder, stored, len(self._numbers))
        self.results.restore()

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """Take in those of the outcomes that follow the last one without a gap, and save if that is due."""
        progress = self.results.progress
        for outcome in sorted(outcomes, key=lambda each: each.number):
            if outcome.number != progress.first + progress.done:
                break
            if outcome.failure:
                self.results.add_failure(str(outcome.failure), outcome.failure.status)
                self._shown.warn("ensemble", f"trajectory {outcome.number} has failed: {outcome.failure}")
                continue
            self.results.add(outcome.columns, outcome.series | self._fields_in_folder(outcome))
            for name, message in dict(reversed(outcome.warnings)).items():
                first, text, count = progress.warned.get(name, (outcome.number, message, 0))
                progress.warned[name] = first, text, count + 1
                self._shown.warn(name, f"in trajectory {first}: {text}")
            if outcome.has_folder:
                self._merged_folders.append(outcome.number)
        if time.monotonic() > self._next_save:
            self.save()

    def _fields_in_folder(self, outcome: Outcome) -> dict[str, Series]:
        own = RunFolder(self._folder.trajectory_path(outcome.number))
        fields = {name: SavedField(own.field_path(name)) for name in self._descriptions if outcome.has_folder}
        return {name: Series(field.steps, field.times, field) for name, field in fields.items()}

    def save(self) -> None:
        """Write the results so far, and delete the folders of trajectories that hold nothing else of use."""
        began = time.monotonic()
        self.results.save(self._descriptions, self.warnings)
        for number in self._merged_folders:
            if number != self._numbers.start and not self._case.output.has_files_of_its_own:
                RunFolder(self._folder.trajectory_path(number)).remove()
        self._merged_folders.clear()
        self.save_seconds = time.monotonic() - began
        self._next_save = time.monotonic() + max(SAVE_SECONDS, self.save_seconds / SAVE_SHARE)

    @property
    def warnings(self) -> list[RunWarning]:
        """One warning of each name that any trajectory gave, and one for those that failed."""
        progress = self.results.progress
        warnings = [
            RunWarning(name, f"in {count} of {progress.count} trajectories, first in {first}: {text}")
            for name, (first, text, count) in progress.warned.items()
        ]
        return [*warnings, RunWarning("ensemble", self.failure_text)] if progress.failures else warnings

    @property
    def failure_text(self) -> str:
        """The words for the trajectories that have failed."""
        progress, failures = self.results.progress, self.results.progress.failures
        numbers = ", ".join(str(each.trajectory) for each in failures[:MAX_NAMED_FAILURES])
        return (
            f"{len(failures)} of {progress.done} trajectories failed ({numbers}"
            f"{', ...' * (len(failures) > MAX_NAMED_FAILURES)}). The means leave them out, and so may be biased. "
            f"In trajectory {failures[0].trajectory}, {failures[0].message}"
        )
