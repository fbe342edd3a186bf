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
from .bench import shared_if_large

SIDE, END = 32.0, 10.0
_K = f"(2 * pi / {SIDE})"
_W = f"(cos({_K} * x + 0.3) + 0.4 + 0.2 * cos({_K} * z) + 1j * (cos({_K} * y + 0.1) + 0.3 + 0.2 * sin({_K} * z)))"
_PSI = f"{_W} / sqrt(abs({_W})^2 + 2 * {_K}^2)"
CONVERGED = (64, 40)  # points a side, and steps in unit time: good to about 2e-5


def case(points: int, solver: Solver, end: float = END) -> Case:
    grid = Grid([points] * 3, [(0, SIDE)] * 3, "periodic")
    return Case(grid, Equation(a=1, s=-1), Initial(_PSI), Time(end), solver, Output())


def initial_state(points: int) -> np.ndarray:
    problem = case(points, Solver())
    return source_of(problem.initial.psi, problem.grid, "psi", problem.grid.box).values(problem.grid.box, 0)


def _wave_numbers(points: int) -> np.ndarray:
    return 2 * math.pi * np.fft.fftfreq(points, SIDE / points)


def scipy_split_step(psi: np.ndarray, steps: int, end: float = END) -> np.ndarray:
    """The short script that a physicist would write: Strang's splitting, with its half steps joined."""
    from scipy import fft

    dt, k = end / steps, _wave_numbers(len(psi))
    kinetic = np.exp(-1j * dt * (k[:, None, None] ** 2 + k[:, None] ** 2 + k**2))
    psi = psi * np.exp(-0.5j * dt * abs(psi) ** 2)
    for step in range(1, steps + 1):
        psi = fft.ifftn(kinetic * fft.fftn(psi))
        psi *= np.exp(-1j * dt / (1 + (step == steps)) * abs(psi) ** 2)
    return psi


@functools.cache
def _converged_modes(end: float) -> np.ndarray:
    points, rate = CONVERGED
    return np.fft.fftn(scipy_split_step(initial_state(points), math.ceil(rate * end), end), norm="forward")


def converged(grid: Grid, box: Box, end: float = END) -> np.ndarray:
    """The final state, at some points of any grid."""
    k = _wave_numbers(CONVERGED[0])
    waves = [np.exp(1j * np.outer(grid.coordinates(axis, own), k)) for axis, own in enumerate(box)]
    return np.einsum("lmn,il,jm,kn->ijk", _converged_modes(end), *waves, optimize=True)


@dataclass(frozen=True)
class Result:
    scheme: str
    points: int  # along one axis
    steps: int
    error: float  # relative, in the 2-norm
    seconds: float  # in steps, on the slowest rank


def solve(machine: Machine, world: World, problem: Case) -> Result:
    """Collective."""
    system = shared_if_large(problem, machine, world)
    Run(system, problem, Reporter("none", False), []).execute()
    (seconds,) = world.maximum(system.stepping_seconds)
    exact = converged(problem.grid, system.domain.patch.box, problem.time.end)
    squares = system.world.gather_all([np.vdot(values, values).real for values in (system.own_psi() - exact, exact)])
    wrong, whole = np.sum(squares, axis=0)
    return Result(problem.solver.laplacian.label, problem.grid.shape[0], system.step, math.sqrt(wrong / whole), seconds)
