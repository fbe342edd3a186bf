"""Simulation: the class that scripts and the command line both use."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from .. import signals
from ..backends.choice import Machine
from ..backends.vortices import Vortices
from ..case.case import Case, Checks, Equation, GroundState, Initial, Output, Solver, Time
from ..case.case_file import case_of_tables, with_names
from ..case.comparison import refuse_redefined_observables
from ..case.convolution import Convolution
from ..case.dipolar import Dipolar
from ..case.ensemble import Ensemble
from ..case.field_output import as_formula_text
from ..case.gravity import Gravity
from ..case.grid import Grid
from ..case.noise import Noise
from ..diagnostics.observables import Observer
from ..diagnostics.spectra import Spectra
from ..diagnostics.user_observables import refuse_taken_columns
from ..diagnostics.vortex_count import find_vortices, vortex_floor
from ..diagnostics.vortices import concatenate_vortices
from ..discretization import boxes
from ..errors import InputError, suggestion
from ..io.progress import Reporter
from ..io.run_folder import refuse_impossible_resume
from ..io.writers import Callback
from ..parallel.patch import parse_split
from ..parallel.world import World
from ..physics.model import Model
from ..warning_log import RunWarning
from .ensemble.runner import EnsembleRunner
from .problem import Problem
from .run import Run, watched_for_stalls
from .setup import load_case
from .wall_clock import parse_walltime

Function = Callable[["Simulation"], object]


class Simulation:
    """A wave function on a grid, evolving under an equation, shared among MPI ranks.

    Under MPI every rank must make the same calls. Lengths and times are in any consistent units, and hbar is 1, so an
    energy is a frequency.

    Parameters
    ----------
    grid : Grid
        The points and the boundaries.
    equation : Equation
        The coefficients and the potential.
    psi : field
        The initial state: a number, a formula, a callable of the coordinates, a path, an array shaped like the grid
        or like this rank's part, or a dict of these by component. |psi|^2 is a density.
    ground_state : GroundState, optional
        If given, `psi` is a guess, and the first run relaxes it before it evolves it.
    dipolar : Dipolar, optional
        A dipole-dipole interaction.
    scheme : str, default "2shoc"
        The Laplacian: "2shoc", "2shoc-single", "2shoc-multi", "wide", "cd" or "split-step".
    order : int, default 4
        The order in space, for "2shoc" and "wide": 4, 6 or 8.
    precision : str, default "double"
        "double" or "single".
    start : float, default 0
        The time at step 0.
    backend : str, default "auto"
        "cuda", "cpu" or "numpy"; "auto" takes the first of them that works on every rank.
    threads : int, optional
        For each rank, on the cpu back end. The default is the rank's share of the cores.
    halo : str, default "auto"
        How a GPU's halos travel: "device" (CUDA-aware MPI), or "staged" through the host.
    split : str or pair of int, optional
        "auto", "slabs", "pencils", or the ranks along x and y. The default is slabs wherever they fit.
    progress : str, default "auto"
        "bar", "lines" or "none".
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the grid. The default is all.
    integrator : str, default "rk4"
        The time stepper: "rk4", "leapfrog", or "auto" for whichever meets the tolerance sooner. "split-step" is a time
        stepper itself, and ignores "rk4" and "auto".
    time_order : int, optional
        The order in time of "split-step": 2, 4 or 6. The default is 2 with a given `dt`, and else the fastest.
    checks : Checks, optional
        Which warnings to give.
    definitions : dict of str to str, optional
        Named formulas of the place and t, which any other formula of the simulation may use.
    noise : Noise, optional
        White noise that is added to psi.
    ensemble : Ensemble, optional
        Makes each `run` one of many trajectories, from the start. `history` then holds their means, and `psi`, `time`
        and the like are those of the trajectory that this rank is running, or ran last.
    gravity : Gravity, optional
        Self-gravity.
    convolution : Convolution, optional
        A nonlocal interaction with any kernel.
    ranks_per_run : int, optional
        In an ensemble, the ranks that share one grid. The default is the fewest whose memory holds it, or more if some
        would be idle.

    Raises
    ------
    InputError
        If the settings are invalid, or the grid does not fit in memory.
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
        split: str | Sequence[int] | None = None,
        progress: str = "auto",
        comm: Any = None,
        integrator: str = "rk4",
        time_order: int | None = None,
        checks: Checks | None = None,
        definitions: Mapping[str, str | float] | None = None,
        noise: Noise | None = None,
        ensemble: Ensemble | None = None,
        gravity: Gravity | None = None,
        convolution: Convolution | None = None,
        ranks_per_run: int | None = None,
    ) -> None:
        tables = {
            **{"grid": grid, "equation": equation, "initial": Initial(psi), "ground_state": ground_state},
            **{"dipolar": dipolar, "gravity": gravity, "convolution": convolution, "noise": noise},
            **{"time": Time(start, start=start), "solver": Solver(scheme, precision, order, integrator, time_order)},
            **{"ensemble": ensemble, "output": Output(), "checks": Checks() if checks is None else checks},
        }
        machine = Machine(backend, threads, halo, parse_split(split))
        self._set_up(case_of_tables(tables, definitions or {}), machine, progress, comm, ranks_per_run, has_end=False)

    @classmethod
    def from_case(
        cls,
        case: str | os.PathLike[str] | Case,
        overrides: Iterable[str] = (),
        *,
        backend: str = "auto",
        threads: int | None = None,
        halo: str = "auto",
        split: str | Sequence[int] | None = None,
        progress: str = "auto",
        comm: Any = None,
        ranks_per_run: int | None = None,
    ) -> Self:
        """Return the simulation that a case file describes. Its `run` then defaults to the file's settings.

        Parameters
        ----------
        case : str or path
            The case file.
        overrides : iterable of str
            Changes to its keys, such as "time.end=20".
        backend, threads, halo, split, progress, comm, ranks_per_run
            As for `Simulation`.

        Returns
        -------
        Simulation
        """
        machine = Machine(backend, threads, halo, parse_split(split))
        world = machine.world(comm)
        if not isinstance(case, Case):
            case = world.on_root(functools.partial(load_case, Path(case), overrides))
        simulation = cls.__new__(cls)
        simulation._set_up(case, machine, progress, world, ranks_per_run, has_end=True)
        return simulation

    def _set_up(
        self, case: Case, machine: Machine, progress: str, comm: Any, ranks_per_run: int | None, has_end: bool
    ) -> None:
        self._world = world = machine.world(comm)
        self._reporter = Reporter(progress, world.is_root)
        self._case = case
        self._has_end = has_end
        self._is_assigned = False  # whether a script has replaced psi
        self._machine, self._progress = machine, progress
        self._ensemble = EnsembleRunner(case, machine, world, ranks_per_run, self._reporter) if case.ensemble else None
        if not self._ensemble:
            if ranks_per_run not in (None, world.size):
                raise InputError(f"needs an [ensemble], or else all {world.size} ranks share the grid", "ranks_per_run")
            self._single_problem = Problem(case, machine, world, reporter=self._reporter)
        self._folder: Path | None = None  # that the last run wrote to
        self._rows: list[dict[str, float]] = []

    @property
    def _problem(self) -> Problem:
        return self._ensemble.trajectories.problem if self._ensemble else self._single_problem

    @property
    def _model(self) -> Model:
        return self._problem.model

    # ---- Running ----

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
        """Find the ground state, if one was asked for, and then evolve psi to the time `end`.

        Another call goes on from the time reached, with the same dt for as long as that suits. A setting that is left
        out keeps its value from the case file or from the last call.

        Parameters
        ----------
        end : float
            The final time. It is required, unless the simulation came from a case file.
        dt : float, optional
            The time step. By default it is chosen to be stable and to meet `tolerance`.
        allow_unstable : bool, optional
            Accept a `dt` above the stability bound.
        tolerance : float, optional
            The relative error in psi that the time steps may add up to; at first 1e-3.
        start : float, optional
            The time at step 0. It cannot change once a step has been taken.
        output : Output, optional
            What to record, and how often.
        callbacks : callable, or sequence of callables and of (interval, callable)
            Each is called as f(simulation): at every observation, or at its own interval of simulated time. It may
            assign `psi`.
        out : str or path, optional
            The folder for the results. Without it, no file is written.
        resume, overwrite : bool, default False
            Go on from the results that are already in `out`, or replace them.
        walltime : float or str, optional
            Write a checkpoint and stop before this many seconds, or "HH:MM:SS", have passed.
        stall_minutes : float, optional
            End the process if a rank makes no progress for so long. By default this applies only on several ranks.

        Returns
        -------
        Simulation
            This simulation.

        Raises
        ------
        InputError, BlowUp, NotConverged, Stopped
            On all ranks together.
        """
        if end is None and not self._has_end:
            raise InputError("is required", "time.end")
        refuse_impossible_resume(out, resume, overwrite)
        given = {"end": end, "dt": dt, "allow_unstable": allow_unstable, "tolerance": tolerance, "start": start}
        time = Time(**dict(self._case.time) | {key: value for key, value in given.items() if value is not None})
        if not self._ensemble:
            self._problem.start_at(time.start)
        case = dataclasses.replace(
            self._case, time=time, output=with_names(output or self._case.output, self._case.names)
        )
        refuse_taken_columns(case)
        if self._rows and not self._ensemble and output and output.observables:
            refuse_redefined_observables(self._case.to_toml(), case)
        self._case = case
        folder = None if out is None else Path(out)
        continues = folder is not None and folder.resolve() == self._folder and not overwrite
        calls = [self._bind_callback(callback) for callback in ([callbacks] if callable(callbacks) else callbacks)]
        seconds = parse_walltime(walltime) if isinstance(walltime, str) else walltime
        if self._ensemble:
            self._ensemble.run(case, self._rows, folder, resume, overwrite, seconds, stall_minutes, calls)
            return self
        run = Run(self._problem, self._case, self._reporter, self._rows, folder, seconds)
        try:
            with watched_for_stalls(self._model.world, stall_minutes):
                run.execute(resume, overwrite, continues, calls)
        finally:
            self._folder = folder.resolve() if folder and run.recorder and run.recorder.has_table else None
        return self

    def relax(self, **settings: Any) -> dict[str, float]:
        """Relax psi to the ground state now, before the first time step.

        Parameters
        ----------
        **settings
            Those of `GroundState`, such as `norm`. They override the simulation's own.

        Returns
        -------
        dict of str to float
            The ground state's observables, with the search's `iterations` and its `residual`, which is an energy.
            With ``search="lowest"`` also ``"energy from the guess"``, and so for each other start.
        """
        if self._ensemble:
            raise InputError("each trajectory of an ensemble relaxes for itself; give Simulation a ground_state")
        if self._problem.loaded_model().step:
            raise InputError("relax() comes before the first step; start a new Simulation from this one's psi")
        ground_state = with_names(GroundState(**dict(self._case.ground_state or {}) | settings), self._case.names)
        case = dataclasses.replace(self._case, ground_state=ground_state)
        self._problem.stepper.validate(case)
        self._case = case
        with signals.caught(), watched_for_stalls(self._model.world):
            return Run(self._problem, case, self._reporter, self._rows).relax(ground_state)

    def _description(self, needs_end: bool) -> tuple[Case, Machine, str, World]:
        """Return what another simulation of the same case is made from: the case, machine, progress mode and ranks."""
        if needs_end and not (self._has_end or self._rows):
            raise InputError("is required", "time.end")
        case, model = self._case, self._model
        if self._is_assigned and model.step:
            raise InputError(
                "psi was assigned and then evolved, so this run cannot be repeated. Call converge before run()."
            )
        if self._is_assigned:
            ground_state = case.ground_state if model.awaits_ground_state else None
            case = dataclasses.replace(case, initial=Initial(self.psi), ground_state=ground_state)
        return case, self._machine, self._progress, self._world

    def _bind_callback(self, callback: Function | tuple[float, Function]) -> Callback:
        """Return a user's callback as (interval or None, function with this simulation as its argument)."""
        interval, function = callback if isinstance(callback, tuple) else (None, callback)
        if not callable(function) or (interval is not None and not interval > 0):
            raise InputError(f"a callback is a function, or (interval > 0, function); got {callback!r}")
        return interval, functools.partial(function, self)

    # ---- The state ----

    @property
    def psi(self) -> np.ndarray:
        """A complex copy of this rank's part of the state, indexed (x, y, z), after a first axis for any components.

        Assign any field to it to replace the state. Changing the copy in place has no effect.
        """
        return self._problem.loaded_model().local_psi()

    @psi.setter
    def psi(self, value: Any) -> None:
        if self._ensemble and not self._ensemble.is_running:
            raise InputError("each trajectory of an ensemble begins anew, so only a callback can assign it", "psi")
        self._problem.load_psi(with_names(Initial(value), self._case.names).psi, "psi")
        self._is_assigned = True

    def refresh_potential(self) -> None:
        """Read V again, after changing in place the array that was given as V, or one that its callable reads.

        V is otherwise read only once, unless it depends on t. The step is chosen anew, as after assigning `psi`.

        Returns
        -------
        None
        """
        self._problem.loaded_model().refresh_potential()

    def gather(self) -> np.ndarray | None:
        """Collect the whole state on rank 0, which must have room for it.

        Returns
        -------
        numpy.ndarray or None
            On rank 0, psi with the grid's shape, after a first axis for any components. None on the other ranks.
        """
        return self._problem.loaded_model().gather_psi()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the present state as a state file, which `load` reads and which can be an initial state.

        Parameters
        ----------
        path : str or path
            The HDF5 file. One that exists is replaced.
        """
        self._problem.loaded_model()
        self._problem.archive(self._case).save(Path(path))

    @property
    def planes(self) -> range:
        """The global x indices of this rank's part."""
        return self._model.domain.patch.box[0]

    @property
    def region(self) -> tuple[slice, ...]:
        """The slices that select this rank's part from an array of the grid's shape."""
        return boxes.slices(self._model.domain.patch.box)

    @property
    def split(self) -> tuple[int, int]:
        """The number of ranks along x, and along y."""
        return self._model.domain.patch.split

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """x, y and z of this rank's part, as far as the grid has them, shaped to broadcast against psi."""
        return self.grid.mesh(self._model.domain.patch.box)

    @property
    def grid(self) -> Grid:
        """The whole grid."""
        return self._model.grid

    @property
    def rank(self) -> int:
        """This process's number among all those of the simulation, from 0."""
        return self._world.rank

    @property
    def trajectory(self) -> int:
        """The number of the present trajectory of an ensemble, for a callback; and otherwise 0."""
        return self._model.trajectory

    @property
    def backend(self) -> str:
        """The back end in use: "cuda", "cpu" or "numpy"."""
        return self._model.backend.name

    @property
    def step(self) -> int:
        """The number of time steps taken."""
        return self._model.step

    @property
    def time(self) -> float:
        """The simulated time of the present state."""
        return self._model.time

    @property
    def dt(self) -> float:
        """The present time step; 0 until a run has chosen it."""
        return self._model.dt

    @property
    def integrator(self) -> str:
        """The time stepper in use, such as "leapfrog" or "split-step of order 4". A run may have to choose it first."""
        return self._problem.stepper.label

    # ---- Diagnostics ----

    @property
    def warnings(self) -> list[RunWarning]:
        """The warnings given so far, each with `name` and `message`. A resumed run has those from before it too."""
        return list(self._ensemble.warnings if self._ensemble else self._model.warnings.given)

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The observations of this simulation's runs: for each column, an array with one value an observation.

        In an ensemble they are means, and each has its standard error beside it, as "norm" has "norm_stderr".
        """
        columns = {column: None for row in self._rows for column in row}
        return {column: np.array([row.get(column, np.nan) for row in self._rows]) for column in columns}

    @property
    def trajectories(self) -> dict[str, np.ndarray]:
        """Each trajectory's own observables in an ensemble's last run, of shape (trajectories, observations).

        Only rank 0 has them.
        """
        return self._ensemble.own_observables if self._ensemble else {}

    def stability_bound(self, end: float = 0.0) -> float:
        """Return the longest stable time step for the present state.

        Parameters
        ----------
        end : float, default 0
            The time until which a time-dependent potential is allowed for.

        Returns
        -------
        float
            A time; infinite if nothing limits the step.
        """
        return self._problem.max_stable_dt(end)

    def observables(self) -> dict[str, float]:
        """Return the norm, the energies and the other observables of the present state.

        Returns
        -------
        dict of str to float
            The columns of observables.csv, the same on every rank.
        """
        model = self._problem.loaded_model()
        return Observer(model, self._case.output, self._problem.fields.open).row(model.measure())

    def integrate(self, formula: str) -> float | complex:
        """Return the integral over the grid of a formula of the present state.

        Parameters
        ----------
        formula : str
            Of the components, their derivatives such as ``diff(psi, x)``, the place and t.

        Returns
        -------
        float or complex
            The same on every rank. It is complex if the formula is.
        """
        self._problem.loaded_model()
        return self._problem.integral_of(as_formula_text(formula)).number()

    def vortices(self, threshold: float | None = None, component: str | None = None) -> Vortices:
        """Find the vortices of the present state, on a 2-D or 3-D grid.

        Parameters
        ----------
        threshold : float, optional
            Windings are ignored where the density is below this share of its peak. The default is
            `Output.vortex_threshold`.
        component : str, optional
            The name of the component to search. The default is all.

        Returns
        -------
        Vortices
            `positions` of shape (count, dim), `charges` of shape (count,) and, in 3-D, the lines' `length`. They are
            the same on every rank.
        """
        model, names = self._problem.loaded_model(), self._case.equation.names
        if component not in (None, *names):
            raise InputError(f"unknown component {component!r}. {suggestion(str(component), names)}")
        if threshold is None:
            threshold = self._case.output.vortex_threshold
        sums = model.measure()
        numbers = [number for number, name in enumerate(names) if component in (None, name)]
        by_component = [find_vortices(model, vortex_floor(sums, threshold, number), number) for number in numbers]
        return concatenate_vortices(by_component) if len(by_component) > 1 else by_component[0]

    def spectrum(self) -> dict[str, np.ndarray]:
        """Return the spectra of the kinetic energy and of the norm, on a 2-D or 3-D grid.

        Returns
        -------
        dict of str to numpy.ndarray
            Arrays with one value for each shell of wave number, the same on every rank: `k` in radians per length;
            the energies `incompressible`, `compressible` and `quantum`; and the norm, `number`.
        """
        model = self._problem.loaded_model()
        return Spectra(model.backend, model.equation).compute(model.workspace.psi)
