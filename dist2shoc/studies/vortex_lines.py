"""A smooth periodic problem, on which Fourier methods are at their best: four bent vortex lines in a uniform gas."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..backends.choice import Machine
from ..case.case import Case, Equation, Initial, Output, Solver, Time
from ..case.grid import Grid
from ..case.sources import source_of
from ..discretization.boxes import Box
from ..io.progress import Reporter
from ..parallel.world import World
from ..simulation.run import Run
from ..timestepping.look_ahead import CHECKED_COST
from .bench import distributed_if_possible

SIDE = 32.0  # of the periodic box
END = 10.0
# The vortex lines are the zeros of _W. Far from them the density is near 1.
_K = f"(2 * pi / {SIDE})"
_W = f"(cos({_K} * x + 0.3) + 0.4 + 0.2 * cos({_K} * z) + 1j * (cos({_K} * y + 0.1) + 0.3 + 0.2 * sin({_K} * z)))"
_PSI = f"{_W} / sqrt(abs({_W})^2 + 2 * {_K}^2)"
REFERENCE_RESOLUTION = (64, 40)  # points along a side, and steps per unit time: the error is about 2e-5


def lines_case(points: int, solver: Solver, end: float = END) -> Case:
    """Return the vortex-line problem on a cube of points^3."""
    grid = Grid([points] * 3, [(0, SIDE)] * 3, "periodic")
    return Case(grid, Equation(a=1, s=-1), Initial(_PSI), Time(end), solver, Output())


def initial_state(points: int) -> np.ndarray:
    """Return the initial psi, of shape (points, points, points)."""
    case = lines_case(points, Solver())
    return source_of(case.initial.psi, case.grid, "psi", case.grid.box).values(case.grid.box, 0)


def _wave_numbers(points: int) -> np.ndarray:
    return 2 * math.pi * np.fft.fftfreq(points, SIDE / points)


def scipy_split_step(psi: np.ndarray, steps: int, end: float = END) -> np.ndarray:
    """Return psi at time `end`, by Strang splitting with SciPy's FFT, as a physicist's short script would do it."""
    from scipy import fft

    dt = end / steps
    k = _wave_numbers(len(psi))
    kinetic = np.exp(-1j * dt * (k[:, None, None] ** 2 + k[:, None] ** 2 + k**2))
    psi = psi * np.exp(-0.5j * dt * abs(psi) ** 2)
    for step in range(1, steps + 1):
        psi = fft.ifftn(kinetic * fft.fftn(psi))
        divisor = 2 if step == steps else 1  # end on a half step
        psi *= np.exp(-1j * dt / divisor * abs(psi) ** 2)
    return psi


@functools.cache
def _reference_modes(end: float) -> np.ndarray:
    """Return the Fourier coefficients of a well-resolved solution at time `end`."""
    points, steps_per_unit_time = REFERENCE_RESOLUTION
    return np.fft.fftn(
        scipy_split_step(initial_state(points), math.ceil(steps_per_unit_time * end), end), norm="forward"
    )


def reference_solution(grid: Grid, box: Box, end: float = END) -> np.ndarray:
    """Return a well-resolved solution at time `end`, Fourier-interpolated to the points of `box` in `grid`."""
    k = _wave_numbers(REFERENCE_RESOLUTION[0])
    waves = [np.exp(1j * np.outer(grid.coordinates(axis, indices), k)) for axis, indices in enumerate(box)]
    return np.einsum("lmn,il,jm,kn->ijk", _reference_modes(end), *waves, optimize=True)


@dataclass(frozen=True)
class Result:
    """The error and cost of one run of the vortex lines. The field names are keys in compactness.json."""

    scheme: str
    points: int  # along one axis
    steps: int
    error: float  # relative, in the 2-norm
    seconds: float  # spent stepping, on the slowest rank
    integrator: str
    plain_steps: float  # of one transform each way for split-step, with those that checked the others; else `steps`


def solve(machine: Machine, world: World, case: Case) -> Result:
    """Run a vortex-line problem, and return its error against the reference solution. All ranks must call it."""
    problem = distributed_if_possible(case, machine, world)
    Run(problem, case, Reporter("none", False), []).execute()
    (seconds,) = world.maximum(problem.stepping_seconds)
    exact = reference_solution(case.grid, problem.model.domain.patch.box, case.time.end)
    squares = problem.model.world.gather_all(
        [np.vdot(values, values).real for values in (problem.model.local_psi() - exact, exact)]
    )
    squared_error, squared_norm = np.sum(squares, axis=0)
    stepper = problem.stepper
    return Result(
        case.solver.laplacian.label,
        case.grid.shape[0],
        problem.model.step,
        math.sqrt(squared_error / squared_norm),
        seconds,
        stepper.label,
        problem.model.step * (CHECKED_COST * stepper.cost if stepper.takes_long_steps else 1),
    )
