"""Simulation: what scripts and the command line both use."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from .. import signals
from ..backends.choice import Machine
from ..case.case import Case, Dipolar, Equation, GroundState, Initial, Output, Solver, Time
from ..case.case_file import read_case
from ..case.grid import Grid
from ..diagnostics.observables import Observer, find_vortices, vortex_floor
from ..diagnostics.spectra import Spectra
from ..diagnostics.vortices import Vortices, joined
from ..discretization import boxes
from ..errors import InputError, suggestion
from ..io.archive import Archive
from ..io.progress import Reporter
from ..io.writers import Callback
from ..parallel import watchdog
from ..physics.model import System
from .run import Run
from .wall_clock import parse_walltime

Function = Callable[["Simulation"], object]


class Simulation:
    """A state on a grid, evolving under an equation, spread over the ranks of `comm` (default: all).

    `psi`, like any field, is a number, a formula, a callable of the coordinates, a path, or an array
    shaped like the grid or like this rank's part. Under MPI every rank must make the same calls.
    """

    def __init__(
        self,
        grid: Grid,
        equation: Equation,
        psi: Any,
        *,
        ground_state: GroundState | None = None,
        dipolar: Dipolar | None = None,
        scheme: str = "2shoc",
        order: int = 4,
        precision: str = "double",
        start: float = 0.0,
        backend: str = "auto",
        threads: int | None = None,
        halo: str = "auto",
        split: Any = None,
        progress: str = "auto",
        comm: Any = None,
    ) -> None:
        case = Case(
            grid,
            equation,
            Initial(psi),
            Time(start, start=start),
            Solver(scheme, precision, order),
            Output(),
            ground_state,
            dipolar=dipolar,
        )
        self._start(case, Machine(backend, threads, halo, split), progress, comm)
        self._has_end = False

    @classmethod
    def from_case(
        cls,
        case: str | os.PathLike[str] | Case,
        overrides: Iterable[str] = (),
        *,
        backend: str = "auto",
        threads: int | None = None,
        halo: str = "auto",
        split: Any = None,
        progress: str = "auto",
        comm: Any = None,
    ) -> Self:
        """From a case file, with overrides such as "time.end=20". run() then defaults to the file's settings."""
        machine = Machine(backend, threads, halo, split)
        world = machine.world(comm)
        if not isinstance(case, Case):
            case = world.on_root(functools.partial(read_case, Path(case), overrides))
        simulation = cls.__new__(cls)
        simulation._start(case, machine, progress, world)
        simulation._has_end = True
        return simulation

    def _start(self, case: Case, machine: Machine, progress: str, comm: Any) -> None:
        world = machine.world(comm)
        self._reporter = Reporter(progress, world.is_root)
        self._case = case
        self._system = System(case, machine, world)
        self._folder: Path | None = None
        self._rows: list[dict[str, float]] = []

    def run(
        self,
        end: float | None = None,
        *,
        dt: float | None = None,
        allow_unstable: bool | None = None,
        tolerance: float | None = None,
        start: float | None = None,
        output: Output | None = None,
        callbacks: Function | Sequence[Function | tuple[float, Function]] = (),
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        walltime: float | str | None = None,
        stall_minutes: float | None = None,
    ) -> Self:
        """Evolves to the time `end`. Files are written only if `out` names a folder.

        A callback f is called as f(simulation) at every observation, or as (interval, f) at its own interval.
        Another call goes on from the time reached, with the same dt for as long as that suits.
        """
        if end is None and not self._has_end:
            raise InputError("is required", "time.end")
        if resume and overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        if resume and out is None:
            raise InputError("resume needs `out`, the folder to resume from")
        given = {"end": end, "dt": dt, "allow_unstable": allow_unstable, "tolerance": tolerance, "start": start}
        time = Time(**dict(self._case.time) | {key: value for key, value in given.items() if value is not None})
        self._system.start_at(time.start)
        self._case = dataclasses.replace(self._case, time=time, output=output or self._case.output)
        folder = None if out is None else Path(out)
        continues = folder is not None and folder.resolve() == self._folder and not overwrite
        calls = [self._scheduled(callback) for callback in ([callbacks] if callable(callbacks) else callbacks)]
        seconds = parse_walltime(walltime) if isinstance(walltime, str) else walltime
        run = Run(self._system, self._case, self._reporter, self._rows, folder, seconds)
        try:
            with self._watched(stall_minutes):
                run.execute(resume, overwrite, continues, calls)
        finally:
            self._folder = folder.resolve() if folder and run.recorder and run.recorder.has_table else None
        return self

    def _watched(self, minutes: float | None = None) -> contextlib.AbstractContextManager[None]:
        """A process alone waits for no other, so by default it is not watched."""
        world = self._system.world
        if minutes is not None and not minutes > 0:
            raise InputError(f"should be above 0; got {minutes}", "stall_minutes")
        usual = watchdog.DEFAULT_SECONDS if world.size > 1 else math.inf
        return watchdog.watching(60 * minutes if minutes else usual, world.rank, world.host)

    def _scheduled(self, callback: Function | tuple[float, Function]) -> Callback:
        interval, function = callback if isinstance(callback, tuple) else (None, callback)
        if not callable(function) or (interval is not None and not interval > 0):
            raise InputError(f"a callback is a function, or (interval > 0, function); got {callback!r}")
        return interval, functools.partial(function, self)

    def relax(self, **settings: Any) -> dict[str, float]:
        """Relaxes the state to the ground state now, and returns its observables. Takes GroundState's settings."""
        system = self._ready()
        if system.step:
            raise InputError("relax() comes before the first step; start a new Simulation from this one's psi")
        chosen = GroundState(**dict(self._case.ground_state or {}) | settings)
        self._case = dataclasses.replace(self._case, ground_state=chosen)
        run = Run(system, self._case, self._reporter, self._rows)
        with signals.caught(), self._watched():
            return run.relax(chosen)

    def _ready(self) -> System:
        self._system.ensure_state()
        return self._system

    @property
    def psi(self) -> np.ndarray:
        """A copy of this rank's part, on the host, with a first axis for any `components`. It may be assigned."""
        return self._ready().own_psi()

    @psi.setter
    def psi(self, value: Any) -> None:
        self._system.load(Initial(value).psi, "psi")

    def gather(self) -> np.ndarray | None:
        """The whole field on rank 0, which must have room for it; None on the others."""
        return self._ready().whole_psi()

    @property
    def planes(self) -> range:
        """The global x indices of this rank's part."""
        return self._system.domain.patch.box[0]

    @property
    def region(self) -> tuple[slice, ...]:
        """Selects this rank's part from an array of the grid's shape."""
        return boxes.slices(self._system.domain.patch.box)

    @property
    def split(self) -> tuple[int, int]:
        """The ranks along x and y."""
        return self._system.domain.patch.split

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """x, y, z of this rank's part, shaped to broadcast against psi."""
        return self.grid.mesh(self._system.domain.patch.box)

    @property
    def grid(self) -> Grid:
        return self._system.grid

    @property
    def rank(self) -> int:
        return self._system.world.rank

    @property
    def backend(self) -> str:
        return self._system.backend.name

    @property
    def step(self) -> int:
        return self._system.step

    @property
    def time(self) -> float:
        return self._system.time

    @property
    def dt(self) -> float:
        """The present step; 0 until a run has chosen it."""
        return self._system.dt

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The observations made by this object's runs, by column."""
        columns = {column: None for row in self._rows for column in row}
        return {column: np.array([row.get(column, np.nan) for row in self._rows]) for column in columns}

    def stability_bound(self, end: float = 0.0) -> float:
        """The largest stable dt for the present state, and for V until `end`."""
        system = self._ready()
        return system.bound(system.extremes(end))

    def observables(self) -> dict[str, float]:
        """The columns of observables.csv for the present state, the same on every rank."""
        system = self._ready()
        return Observer(system, self._case.output).row(system.measure())

    def vortices(self, threshold: float | None = None, component: str | None = None) -> Vortices:
        """Positions, charges and, in 3-D, line length: of one component or all. See output.vortex_threshold."""
        system, names = self._ready(), self._case.equation.names
        if component not in (None, *names):
            raise InputError(f"unknown component {component!r}. {suggestion(str(component), names)}")
        share, sums = self._case.output.vortex_threshold if threshold is None else threshold, system.measure()
        numbers = [number for number, name in enumerate(names) if component in (None, name)]
        found = [find_vortices(system, vortex_floor(sums, share, number), number) for number in numbers]
        return joined(found) if len(found) > 1 else found[0]

    def spectrum(self) -> dict[str, np.ndarray]:
        """The columns of `dist2shoc spectrum` for the present state, the same on every rank."""
        system = self._ready()
        return Spectra(system.backend, system.equation).of(system.space.psi)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the present state as a state file."""
        Archive(self._ready(), self._case).save(Path(path))
