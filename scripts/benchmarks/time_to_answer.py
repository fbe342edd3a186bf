"""The benchmark's parts on the time to an answer: leapfrog, split-step against its peers, and small jobs."""

import functools
import logging
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from races import CUBE, SECOND_RELEASE, Row, compared, devito_forms, race, release, rival, turns_on
from xmds_peer import Peer, Problem

import dist2shoc as ds
from dist2shoc.case.case import Solver
from dist2shoc.formatting import shape_text
from dist2shoc.pictures.canvas import new_figure, save
from dist2shoc.studies import vortex_lines

END = ("--end", 1)  # of the run whose default step counts
SCIPY_POINTS, SCIPY_STEPS = 32, 65
ROUNDS = 5
LINES_PSI = vortex_lines.lines_case(SCIPY_POINTS, Solver()).initial.psi.text
PROBLEMS = (
    Problem("vortex lines", ds.Grid([32, 32, 16], [(0, 32)] * 3, "periodic"), 1, -1, "0", LINES_PSI, 10),
    Problem(
        "a trapped cloud",
        ds.Grid([96, 96], [(-10, 10)] * 2, "periodic"),
        *(0.5, -100, "0.5 * (x * x + 1.2 * y * y)", "gaussian(x - 0.5, y, width=2) / sqrt(4 * pi)", 5),
    ),
)
# Each peer's step counts or tolerances, which span the errors that are compared.
XMDS_SETTINGS = {"RK4": (30, 100, 300, 1000, 3000), "ARK45": (1e-3, 1e-6, 1e-9), "ARK89": (1e-3, 1e-6, 1e-9)}
SCIPY_STEP_COUNTS = (100, 300, 1000)
TOLERANCES = (1e-3, 1e-6, 1e-9)
FIGURE = Path("results", "error-against-time.png")

Runner = Callable[[], tuple[np.ndarray, float]]  # returns the final psi, and the seconds that count


def leapfrog() -> Iterator[Row]:
    """Simulated time a second: a rate in point-steps times the default step. Devito takes the same steps as we do."""
    for shape, ranks in (([96] * 3, 1), (CUBE, 1), ([256] * 3, 1), ([2048] * 2, 1), (CUBE, 2)):
        rivals = {name: rival("ours.py", "--integrator", name, *END, ranks=ranks) for name in ("rk4", "leapfrog")}
        if ranks == 1:
            rivals |= devito_forms() | devito_forms("leapfrog in Devito", "--integrator", "leapfrog")
            rivals["second"] = rival("ours.py", PYTHONPATH=release(SECOND_RELEASE).name)
        rates = race(shape, rivals)
        in_rk4_steps = rates["leapfrog"] * rates["dt of leapfrog"] / rates["dt of rk4"]
        what = f"{shape_text(shape)} on {ranks} rank(s): leapfrog's simulated time against RK4's"
        yield compared(what, in_rk4_steps, rates["rk4"], 2 if ranks == 1 else 1.8)
        if ranks == 1:
            yield compared("... against Devito's RK4", in_rk4_steps, rates["Devito"], 3)
            yield compared("... against Devito's leapfrog", rates["leapfrog"], rates["leapfrog in Devito"], 1)
            yield compared("... RK4 against the second release", rates["rk4"], rates["second"], 0.95)


def leapfrog_memory() -> Iterator[Row]:
    def peaks(side: int) -> np.ndarray:
        rivals = {name: rival("ours.py", "--integrator", name, *END) for name in ("leapfrog", "rk4")}
        return np.array([turns[0]["peak"] for turns in turns_on([side] * 3, rivals, 1)[1].values()])

    fixed = peaks(32)
    for side in (128, 192, 256):
        ours, rk4 = (peaks(side) - fixed) / (side**3 - 32**3)
        yield Row(f"bytes a point at {side}^3, leapfrog against RK4", f"{ours:.1f}, {rk4:.1f}", ours / rk4, most=1)


def whole_run(problem: Problem, fft: str = "scipy", run: dict[str, Any] | None = None, **options: Any) -> Runner:
    """The time is all of run(): choosing the step, the checks and the steps."""

    def runner() -> tuple[np.ndarray, float]:
        equation = ds.Equation(problem.a, problem.s, problem.potential)
        with mock.patch.dict(os.environ, DIST2SHOC_FFT=fft):
            simulation = ds.Simulation(problem.grid, equation, problem.psi, threads=1, progress="none", **options)
            simulation.observables()  # which sets psi up, and loads the kernels
            began = time.perf_counter()
            simulation.run(problem.end, **run or {})
            seconds = time.perf_counter() - began
        return simulation.psi, seconds

    return runner


def scipy_script(problem: Problem, initial: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """Strang's splitting with SciPy's transform, as a physicist's short script would do it."""
    from scipy import fft

    grid, dt = problem.grid, problem.end / steps
    potential = (
        ds.Simulation(grid, ds.Equation(), problem.potential, backend="numpy").psi.real
        if problem.potential != "0"
        else 0
    )
    began = time.perf_counter()
    k = np.ix_(*(2 * math.pi * np.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing, strict=True)))
    kinetic = np.exp(-1j * dt * problem.a * sum(each**2 for each in k))
    psi = initial * np.exp(0.5j * dt * (problem.s * abs(initial) ** 2 - potential))
    for step in range(1, steps + 1):
        psi = fft.ifftn(kinetic * fft.fftn(psi))
        psi *= np.exp(1j * dt / (2 if step == steps else 1) * (problem.s * abs(psi) ** 2 - potential))
    return psi, time.perf_counter() - began


def initial_psi(problem: Problem) -> np.ndarray:
    return ds.Simulation(problem.grid, ds.Equation(), problem.psi, backend="numpy").psi


def relative_error(psi: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(psi - exact) / np.linalg.norm(exact))


def in_turns(runners: dict[Any, Runner]) -> tuple[dict[Any, np.ndarray], dict[Any, np.ndarray]]:
    """Each runner's final psi, and its seconds by round. A first round, which compiles and plans, is not timed."""
    logging.getLogger("dist2shoc").setLevel(logging.ERROR)  # the grids are as coarse as the error allows
    states = {name: runner()[0] for name, runner in runners.items()}
    seconds = np.array([[runner()[1] for runner in runners.values()] for _ in range(ROUNDS)])
    return states, dict(zip(runners, seconds.T, strict=True))


def timed(what: str, ours: np.ndarray, theirs: np.ndarray, most: float) -> Row:
    return Row(what, f"{np.median(ours):.3f} s, {np.median(theirs):.3f} s", float(np.median(ours / theirs)), most=most)


def accuracy() -> Iterator[Row]:
    """Each rival has the smallest even grid, and SciPy the fewest steps, that reach an error of 1e-3."""

    def lines(points: int) -> Problem:
        return PROBLEMS[0]._replace(grid=vortex_lines.lines_case(points, Solver()).grid)

    fourier = lines(SCIPY_POINTS)
    given_step = {"dt": fourier.end / SCIPY_STEPS, "allow_unstable": True}
    rivals = {
        "SciPy": (fourier, functools.partial(scipy_script, fourier, initial_psi(fourier), SCIPY_STEPS), 1),
        "order 4, 88^3, auto": (lines(88), whole_run(lines(88), integrator="auto"), math.inf),
        "order 8, 52^3": (lines(52), whole_run(lines(52), order=8), math.inf),
        "order 8, 52^3, auto": (lines(52), whole_run(lines(52), order=8, integrator="auto"), 2.5),
        "split-step, 32^3, SciPy's steps": (fourier, whole_run(fourier, run=given_step, scheme="split-step"), 1),
        "split-step, 32^3, default step": (fourier, whole_run(fourier, scheme="split-step"), 1),
        "... with FFTW": (fourier, whole_run(fourier, "fftw", scheme="split-step"), 1),
    }
    states, seconds = in_turns({name: runner for name, (_, runner, _) in rivals.items()})
    for name, (problem, _, most) in rivals.items():
        error = relative_error(states[name], vortex_lines.reference_solution(problem.grid, problem.grid.box))
        yield timed(f"vortex lines to {error:.1e}: {name}, against SciPy", seconds[name], seconds["SciPy"], most)


def xmds() -> Iterator[Row]:
    """The error is that in time alone, against many steps on the same grid. XMDS2's time is interpolated to it."""
    if not shutil.which("xmds2"):
        sys.exit("this part needs XMDS2: on Debian, apt-get install xmds2")
    figure = new_figure(11, 4.5)
    for problem, axes in zip(PROBLEMS, figure.subplots(1, len(PROBLEMS)), strict=True):
        initial = initial_psi(problem)
        runners: dict[tuple[str, float], Runner] = {}
        for algorithm, settings in XMDS_SETTINGS.items():
            runners |= {(f"XMDS2, {algorithm}", each): Peer(problem, initial, algorithm, each).run for each in settings}
        runners |= {
            ("a SciPy script", n): functools.partial(scipy_script, problem, initial, n) for n in SCIPY_STEP_COUNTS
        }
        for tolerance in TOLERANCES:
            run = functools.partial(whole_run, problem, run={"tolerance": tolerance}, scheme="split-step")
            runners |= {("split-step", tolerance): run("scipy"), ("split-step with FFTW", tolerance): run("fftw")}
            for order in (2, 4) if tolerance == max(TOLERANCES) else (4,):
                runners[f"split-step with FFTW, order {order}", tolerance] = run("fftw", time_order=order)
        states, seconds = in_turns(runners)
        exact, _ = whole_run(problem, run={"dt": problem.end / 600}, scheme="split-step", time_order=6)()
        curves: dict[str, list[tuple[float, float]]] = {}
        for (name, setting), psi in states.items():
            curves.setdefault(name, []).append((relative_error(psi, exact), np.median(seconds[name, setting])))
        for name, curve in curves.items():
            axes.loglog(*np.transpose(curve)[::-1], "o-" if name.startswith("split") else "x--", label=name)
        axes.set(xlabel="seconds", ylabel="relative error", title=f"{problem.name}, {shape_text(problem.grid.shape)}")
        for tolerance in TOLERANCES:
            best = min(seconds_to(tolerance, curve) for name, curve in curves.items() if name.startswith("XMDS2"))
            is_loose = tolerance == max(TOLERANCES)
            for name, most in (
                ("split-step", math.inf if is_loose else 1),
                ("split-step with FFTW", 1 if is_loose else 0.333),
            ):
                what = f"{problem.name} to {tolerance:g} (reached {relative_error(states[name, tolerance], exact):.0e})"
                yield timed(f"{what}: {name} against XMDS2", seconds[name, tolerance], np.array(best), most)
    axes.legend(fontsize="small")
    FIGURE.parent.mkdir(exist_ok=True)
    save(figure, FIGURE)


def seconds_to(error: float, curve: list[tuple[float, float]]) -> float:
    """A method's time at this error, from its runs; infinite if it never gets there. Unstable runs do not count."""
    errors, seconds = np.log(sorted(run for run in curve if run[0] < 0.1)).T
    return math.exp(np.interp(math.log(error), errors, seconds, left=math.inf))


def default_step() -> Iterator[Row]:
    """Whole runs on 256 points, with the default step and with its mean given."""
    line = ds.Grid([256], [(-16, 16)], "periodic")
    problems = (
        Problem("a trapped cloud", line, 0.5, -10, "x^2 / 8", "gaussian(x - 1, width=2)", 50),
        Problem("a breather", line, 0.5, 1, "0", "2 * sech(x)", 20),
        Problem("a stirred cloud", line, 0.5, -10, "x^2 / 8 + gaussian(x - 3 * sin(t))", "gaussian(x, width=2)", 20),
    )
    for problem in problems:
        for options in ({}, {"integrator": "leapfrog"}, {"scheme": "split-step"}):
            equation = ds.Equation(problem.a, problem.s, problem.potential)
            first = ds.Simulation(problem.grid, equation, problem.psi, progress="none", **options).run(problem.end)
            order = {"time_order": int(first.integrator[-1])} if "scheme" in options else {}
            given = {"dt": problem.end / first.step, "allow_unstable": True}
            runners = {
                "default": whole_run(problem, **options),
                "given": whole_run(problem, run=given, **options, **order),
            }
            seconds = in_turns(runners)[1]
            yield timed(f"{problem.name} by {first.integrator}: default step against given", *seconds.values(), 2)


def compiling() -> Iterator[Row]:
    """The processor time that an empty cache adds to a short run of an example."""

    def added_seconds(folder: str, variables: dict[str, str]) -> float:
        line = [sys.executable, "-m", "dist2shoc", "run", "case.toml", "--overwrite", "--threads=1"]
        line += ["--set", "time.end=1e-3", "--set", "output.vortices=false"]
        used = []
        with tempfile.TemporaryDirectory() as cache:
            for _ in ("cold", "warm"):
                before = resource.getrusage(resource.RUSAGE_CHILDREN)
                subprocess.run(
                    line,
                    cwd=folder,
                    env=os.environ | variables | {"DIST2SHOC_CACHE": cache},
                    capture_output=True,
                    check=True,
                )
                used.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2]))
        return used[0] - used[1]

    for name in ("soliton-collision", "paper-2d", "immiscible-mixture", "stirred-condensate", "vortex-ring"):
        with tempfile.TemporaryDirectory() as folder:
            earlier = release(SECOND_RELEASE).name  # its examples suit both releases
            shutil.copy(Path(earlier, "dist2shoc", "examples", f"{name}.toml"), Path(folder, "case.toml"))
            both = ({}, {"PYTHONPATH": earlier})
            ours, second = np.array([[added_seconds(folder, variables) for variables in both] for _ in range(3)]).T
        yield timed(f"compiling {name}, against the second release", ours, second, 0.5)


PARTS = (leapfrog, leapfrog_memory, accuracy, xmds, default_step, compiling)
