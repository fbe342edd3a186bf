"""Saving a system's state, and restoring it if it belongs to the same problem."""

import dataclasses
import functools
import itertools
import logging
import math
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..backends.layout import Field
from ..case.case import FROM_PYTHON, OPTIONAL, Case
from ..case.case_file import fields_for, read_constants
from ..case.section import is_table
from ..case.sources import FormulaSource
from ..discretization import boxes
from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.formula import Formula
from ..parallel.exact_sums import LIMBS, limbs_of, to_floats
from ..physics.ground_state import Descent, Relaxation, search_fields
from ..physics.model import System
from ..timestepping.intervals import ConstantStepInterval, Review
from . import disk
from .restart_keys import CONTROLLER_KEYS, INTERVAL_KEYS, SEARCH_KEYS, from_stored, to_stored
from .run_folder import RunFolder
from .state_file import DamagedFile, Header, StateFile
from .state_writer import write_state

log = logging.getLogger("dist2shoc")

_FIXED_TABLES = ("grid", "equation", "dipolar", "solver", "initial", "ground_state")
_FREE_KEYS = ("ground_state.tolerance", "ground_state.max_iterations", "ground_state.step_fraction")
_WORD_KEYS = ("solver.scheme", "solver.precision")


@dataclasses.dataclass(frozen=True)
class Restored:
    path: Path
    header: Header
    damaged: list[Path]

    @property
    def descent(self) -> Descent | None:
        saved = self.header.restart.get("relaxation")
        return Descent(**from_stored(saved, SEARCH_KEYS)) if saved else None


class Archive:
    """Collective throughout."""

    def __init__(self, system: System, case: Case) -> None:
        self._system = system
        self._case = case
        self._fingerprint = _potential_fingerprint(system)

    def save(
        self,
        path: Path,
        put_in_place: Callable[[Path, Path], None] = disk.rename,
        relaxation: Relaxation | None = None,
    ) -> None:
        system, case = self._system, self._case
        if system.dt and not system.leg.first:
            case = dataclasses.replace(case, time=case.time.model_copy(update={"dt": system.dt}))
        restart: dict[str, Any] = {"potential": self._fingerprint}
        restart |= {"leg": to_stored(system.leg, INTERVAL_KEYS), "review": to_stored(system.review, CONTROLLER_KEYS)}
        fields = {"psi": functools.partial(self._read, system.space.psi)}
        if relaxation:
            restart["relaxation"] = to_stored(relaxation.descent, SEARCH_KEYS)
            fields["velocity"] = functools.partial(self._read, relaxation.velocity)
        header = Header(system.step, system.time, system.dt, case.to_toml(), restart)
        write_state(
            system.world,
            path,
            case.grid,
            system.domain.patch,
            header,
            system.domain.complex,
            fields,
            put_in_place,
            system.equation.components or (),
        )

    def _read(self, field: Field, box: Box, component: int) -> np.ndarray:
        return self._system.backend.read(field.component(component), box)

    def restore(self, folder: RunFolder) -> Restored | None:
        """From the newest sound checkpoint; before the first, from the newest snapshot. None if nothing was saved."""
        world, faults = self._system.world, {}
        for path in world.on_root(lambda: folder.checkpoints() or folder.snapshots()[::-1]):
            try:
                header = self._load(path)
            except DamagedFile as error:
                faults[path] = str(error)
                continue
            for fault in faults.values() if world.is_root else ():
                log.warning(f"{fault}. Falling back to {path.name}.")
            return Restored(path, header, list(faults))
        if faults:
            raise InputError(
                f"cannot resume: {'; '.join(faults.values())}. Move the damaged files away to resume from the "
                "newest snapshot, or from the start if there is none."
            )
        return None

    def _load(self, path: Path) -> Header:
        system, space = self._system, self._system.space
        with system.world.fail_together():
            file = StateFile(path)
        with file:
            header = file.header
            self._refuse_changes(header, path)
            fields = {"psi": space.psi} | (
                {"velocity": search_fields(system)[0]} if "relaxation" in header.restart else {}
            )
            system.has_state = False
            for name, field in fields.items():
                file.load(system.world, system.domain.patch.box, name, functools.partial(self._store, field))
        system.step, system.has_state, system.saved_at = header.step, True, None
        system.leg = ConstantStepInterval(**from_stored(header.restart.get("leg", {"dt": header.dt}), INTERVAL_KEYS))
        system.review = Review(**from_stored(header.restart.get("review", {}), CONTROLLER_KEYS))
        system.needs_relaxing = "relaxation" in header.restart
        system.edits += 1
        return header

    def _store(self, field: Field, box: Box, values: np.ndarray, component: int) -> None:
        self._system.backend.write(field.component(component), self._system.domain.patch.to_local(box), values)

    def _refuse_changes(self, header: Header, path: Path) -> None:
        change = _first_change(header.case, self._case)
        then, now = header.restart["potential"], self._fingerprint
        if not change and then and now and _differ(then, now):
            change = "equation.potential has other values than it had"
        if change:
            raise InputError(
                f"cannot resume from {path}: {change}. Restore it, or start a new run in another folder, "
                f"if you like with this file as initial.psi, its resample = true and time.start = {header.time!r}."
            )


def _first_change(stored_toml: str, case: Case) -> str | None:
    then, now = tomllib.loads(stored_toml), tomllib.loads(case.to_toml())
    constants = read_constants(then.get("constants", {})), case.constants
    for table in OPTIONAL:
        if (table in then) != (table in now):
            return f"[{table}] was {'removed' if table in then else 'added'}"
    then["solver"].setdefault("order", 4)
    if (start := then["time"].get("start", 0.0)) != case.time.start:
        return f"time.start changed from {start} to {case.time.start}"
    for table in _FIXED_TABLES:
        for name in {**then.get(table, {}), **now.get(table, {})}:
            key, values = f"{table}.{name}", (then[table].get(name), now[table].get(name))
            old, new = (_meaning(key, *each) for each in zip(values, constants, (then, now), strict=True))
            if old != new and key not in _FREE_KEYS:
                renamed = [f"constants.{c}" for c, value in constants[0].items() if constants[1].get(c) != value]
                same_text = values[0] == values[1]
                return f"{key} changed " + (
                    f"with {', '.join(renamed)}" if same_text else "from {} to {}".format(*values)
                )
    return None


def _meaning(key: str, value: Any, constants: Any, tables: dict[str, Any]) -> Any:
    """Files may have moved, and a script's fields cannot be compared by name."""
    if is_table(value):
        return {name: _meaning(key, item, constants, tables) for name, item in value.items()}
    if isinstance(value, dict) or value == FROM_PYTHON:
        return FROM_PYTHON
    is_formula = isinstance(value, str) and key not in _WORD_KEYS
    return Formula(value, constants, fields_for(key, tables)) if is_formula else value


def _differ(then: list[float], now: list[float]) -> bool:
    walls = abs(sum(then[3:]) - sum(now[3:]))
    return walls > 1e-6 or math.dist(then[:2], now[:2]) > 1e-10 * max(then[2], now[2])


def _potential_fingerprint(system: System) -> list[float] | None:
    """For a V that is no formula: its product with a fixed irregular field, its size, and that product for its walls.

    Unlike a checksum, this survives the last-bit differences between hosts.
    """
    sources = [
        (number, source) for number, source in enumerate(system.potential) if not isinstance(source, FormulaSource)
    ]
    if not sources:
        return None
    grid, limbs = system.grid, np.zeros((4, LIMBS), np.int64)
    with system.world.fail_together():
        for (number, source), box in itertools.product(sources, system.potential.pieces(system.domain.patch.box)):
            v = np.broadcast_to(source.values(box, system.start), boxes.shape_of(box))
            weights = (np.ravel_multi_index(np.ix_(*box), grid.shape) + number * grid.points) * math.sqrt(2) % 1 - 0.5
            v, is_wall = np.where(np.isfinite(v), v, 0), v.real == math.inf
            terms = v.real * weights, v.imag * weights, abs(v) ** 2, is_wall * weights
            limbs += limbs_of(np.array([term.sum(axis=-1).ravel() for term in terms]))
    real, imaginary, squares, walls = to_floats(system.world.sum_integers(limbs))
    return [real, imaginary, math.sqrt(squares), walls]
