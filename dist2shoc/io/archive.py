"""Saves a model as a state file, and restores it from one that belongs to the same problem."""

import copy
import dataclasses
import functools
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.layout import Field
from ..case.case import Case
from ..case.comparison import first_change, refuse_redefined_observables
from ..discretization.boxes import Box
from ..errors import InputError
from ..physics.clock import ConstantStepInterval
from ..physics.ground_state import GroundStateSearch, SearchState, search_fields
from ..physics.model import Model
from ..timestepping.controller import ControllerState
from .background import write_now
from .fingerprint import fingerprints_differ, potential_fingerprint
from .restart_keys import CONTROLLER_KEYS, INTERVAL_KEYS, SEARCH_KEYS, from_stored, to_stored
from .run_folder import RunFolder
from .state_file import DamagedFile, Header, StateFile
from .state_writer import StateContents, state_write
from .warning_files import stored_warnings


@dataclasses.dataclass(frozen=True)
class Restored:
    """The state file that a run resumes from, and the newer ones that were damaged."""

    path: Path
    header: Header
    damaged: list[Path]

    @property
    def search(self) -> SearchState | None:
        """The state of the ground-state search, if the file was written during one."""
        stored = self.header.restart.get("relaxation")
        return SearchState(**from_stored(stored, SEARCH_KEYS)) if stored else None

    @property
    def end(self) -> float:
        """The time.end of the run that wrote the file."""
        return tomllib.loads(self.header.case)["time"]["end"]


def _read_on_host(field: Field, local_box: Box, component: int) -> np.ndarray:
    return field.component(component).layout.read(field.memory, local_box)


class Archive:
    """Writes and reads all that a run needs to go on with the same bits. All ranks must call each method.

    `has_choice` says whether the case leaves the choice among several time steppers to the run.
    """

    def __init__(self, model: Model, controller_state: ControllerState, case: Case, has_choice: bool) -> None:
        self._has_choice = has_choice
        self._model = model
        self._controller_state = controller_state
        self._case = case
        self._fingerprint = potential_fingerprint(model)

    def save(self, path: Path) -> None:
        """Write the present state to a file."""
        write_now(self._model.world, state_write(self._model.world, path, self.contents()))

    def contents(self, search: GroundStateSearch | None = None, psi_on_host: Field | None = None) -> StateContents:
        """Return what a file of the present state holds, with that of any unfinished search.

        Given a copy of psi in host memory, it stays valid while the model goes on.
        """
        model, case = self._model, self._case
        # The stored case then repeats the run, if it is run again; unless a given step would change the method.
        if model.dt and not model.interval.first_step and (self._controller_state.is_fixed or not self._has_choice):
            case = dataclasses.replace(case, time=case.time.model_copy(update={"dt": model.dt}))
        about_psi = {"is_edited": self._controller_state.edits_seen != model.edits, "seeds": list(model.noise_seeds)}
        restart: dict[str, Any] = {
            "potential": self._fingerprint,
            "leg": to_stored(model.interval, INTERVAL_KEYS),
            "review": to_stored(self._controller_state, CONTROLLER_KEYS) | about_psi,
        }
        restart |= {"checks": model.check_memory, "warnings": [list(each) for each in model.warnings.given]}
        if model.step_fraction:
            restart["step_fraction"] = model.step_fraction
        fields = {"psi": functools.partial(self._read, model.workspace.psi)}
        if psi_on_host:
            fields["psi"] = functools.partial(_read_on_host, psi_on_host)
        if search:
            restart["relaxation"] = to_stored(search.state, SEARCH_KEYS)
            fields |= {name: functools.partial(self._read, field) for name, field in search.fields.items()}
        header = Header(model.step, model.time, model.dt, case.to_toml(), copy.deepcopy(restart))
        return StateContents(
            case.grid, model.domain.patch, header, model.domain.complex, fields, model.equation.components or ()
        )

    def restore(self, folder: RunFolder) -> Restored | None:
        """Load the newest sound checkpoint, or before the first one the newest snapshot. Return None if none exists."""
        faults: dict[Path, str] = {}
        for path in self._model.world.on_root(folder.restart_files):
            try:
                header = self._load(path)
            except DamagedFile as error:
                faults[path] = str(error)
                continue
            for fault in faults.values():
                self._model.warn("checkpoint", f"{fault}. Falling back to {path.name}.")
            return Restored(path, header, list(faults))
        if faults:
            raise InputError(
                f"cannot resume: {'; '.join(faults.values())}. Move the damaged files away to resume from the "
                "newest snapshot, or from the start if there is none."
            )
        return None

    def _load(self, path: Path) -> Header:
        """Set the model and the controller's state from a state file, and return its header."""
        model = self._model
        with model.world.fail_together():
            file = StateFile(path)
        with file:
            header = file.header
            self._refuse_changes(header, path)
            is_searching = "relaxation" in header.restart
            fields = {"psi": model.workspace.psi}
            # The first two releases searched by another method, from which psi alone is of use.
            if is_searching and "descent" in header.restart["relaxation"] and self._case.ground_state:
                fields |= search_fields(model, self._case.ground_state)
            model.discard_psi()
            for name, field in fields.items():
                file.load(model.world, model.domain.patch.box, name, functools.partial(self._write, field))
        # The first release stored neither of these.
        interval = ConstantStepInterval(**from_stored(header.restart.get("leg", {"dt": header.dt}), INTERVAL_KEYS))
        controller = header.restart.get("review", {})
        is_edited = controller.get("is_edited", True)
        model.restore(header.step, interval, controller.get("seeds", ()), is_edited, is_searching)
        model.check_memory = header.restart.get("checks", {})
        model.warnings.restore(stored_warnings(header))
        self._controller_state.assign(ControllerState(**from_stored(controller, CONTROLLER_KEYS)))
        if not is_edited:
            self._controller_state.edits_seen = model.edits
        return header

    def _read(self, field: Field, local_box: Box, component: int) -> np.ndarray:
        return self._model.backend.read(field.component(component), local_box)

    def _write(self, field: Field, global_box: Box, values: np.ndarray, component: int) -> None:
        self._model.backend.write(field.component(component), self._model.domain.patch.to_local(global_box), values)

    def _refuse_changes(self, header: Header, path: Path) -> None:
        """Raise an InputError if the file was written for another problem than the present case."""
        if "step_fraction" in header.restart:
            raise InputError(f"cannot resume from {path}: it was taken within a step. It can serve as initial.psi.")
        change = first_change(header.case, self._case)
        stored, present = header.restart["potential"], self._fingerprint
        if not change and stored and present and fingerprints_differ(stored, present):
            change = "equation.potential has other values than it had"
        if change:
            raise InputError(
                f"cannot resume from {path}: {change}. Restore it, or start a new run in another folder, "
                f"if you like with this file as initial.psi, its resample = true and time.start = {header.time!r}."
            )
        refuse_redefined_observables(header.case, self._case)
