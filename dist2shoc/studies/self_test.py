"""The short tests that `doctor` runs. All ranks must call each function."""

import dataclasses
import functools
import math

import numpy as np

from ..backends.choice import Machine
from ..case.case import Case, Equation, GroundState, Initial, Output, Solver, Time
from ..case.grid import Grid
from ..diagnostics.observables import Observer
from ..discretization import boxes
from ..parallel.world import World
from ..physics.clock import ConstantStepInterval
from ..physics.fourier import Transform
from ..simulation.problem import Problem
from .bench import split_for_any_grid

KERNEL_TOLERANCE = 1e-12
HALO_SIDE = 512  # planes of 4 MiB take MPI's route for large messages, as those of a real run do
MAX_TRANSFORM_POINTS = 1 << 21  # about, on each rank


def _set_up(machine: Machine, world: World, grid: Grid, equation: Equation, psi: object) -> Problem:
    """Return a small problem in its initial state, split across all ranks, with warnings off."""
    machine = dataclasses.replace(machine, split=split_for_any_grid(machine, world))
    problem = Problem(Case(grid, equation, Initial(psi), Time(0), Solver(), Output()), machine, world, warns=False)
    problem.loaded_model()
    return problem


def halo_is_right(machine: Machine, world: World, side: int = HALO_SIDE) -> bool:
    """Return whether a halo exchange on a periodic grid delivers every value exactly, to the right place."""

    def encode_position(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return x + 1j * (y + (1 << 24) * z)

    along_x, along_y = split_for_any_grid(machine, world)
    shape = (2 * along_x, side, side) if along_y == 1 else (16 * along_x, 16 * along_y, side * side // 16)
    grid = Grid(shape, [(0, points) for points in shape], "periodic")
    problem = _set_up(machine, world, grid, Equation(), encode_position)
    problem.model.workspace.refresh_ghosts()
    domain = problem.model.domain
    has_mismatch = False
    for axis in domain.patch.cut_axes:
        for ghost in (-1, domain.patch.shape[axis]):
            received = problem.model.backend.read(
                problem.model.workspace.psi, boxes.with_axis(domain.box, axis, range(ghost, ghost + 1))
            )
            index = grid.stored_index(axis, domain.patch.box[axis].start + ghost)
            sent = encode_position(*grid.mesh(boxes.with_axis(domain.patch.box, axis, range(index, index + 1))))
            has_mismatch |= not np.array_equal(received, sent)
    return not world.maximum(has_mismatch)[0]


def transform_is_right(machine: Machine, world: World, side: int = HALO_SIDE) -> bool:
    """Return whether the FFT turns a plane wave into a single mode, and its inverse restores the wave.

    Raise MissingFft if there is no library for it.
    """
    along_x, along_y = split_for_any_grid(machine, world)
    # Each message takes MPI's route for large ones, unless the ranks are so many that a real run's would not.
    shape = (
        2 * along_x,
        2 * world.size,
        max(min(side * side // 16, MAX_TRANSFORM_POINTS // (4 * along_x)), 2 * along_y),
    )
    problem = _set_up(machine, world, Grid(shape, [(0, 1)] * 3, "periodic"), Equation(), 0)
    backend = problem.model.backend
    transform = Transform(backend)
    wave = np.exp(2j * np.pi * sum(index / points for index, points in zip(np.ix_(*transform.box), shape, strict=True)))
    expected_modes = functools.reduce(np.logical_and, [index == 1 for index in np.ix_(*transform.modes)])
    with backend.arrays as xp:
        with problem.model.world.fail_together():  # where cuFFT is missing, no rank may wait in an exchange
            backend.arrays.plain_fft.transform(xp.asarray(np.ones(2, complex)), [0], is_inverse=False)
        modes = transform.forward(xp.asarray(wave / math.prod(shape)))
        errors = [
            backend.arrays.download(modes) - expected_modes,
            backend.arrays.download(transform.inverse(modes)) - wave,
        ]
    is_right_here = all((abs(error) < KERNEL_TOLERANCE).all() for error in errors)
    return not problem.model.world.maximum(not is_right_here)[0]


def small_problem(machine: Machine, world: World) -> Problem:
    """Set up a small, awkward problem: uneven patches, periodic x, two kinds of wall, and a time-dependent V."""
    along_x, along_y = split_for_any_grid(machine, world)
    bounds = [(0, 3 * along_x), (-2, 2 * along_y), (-7, 7)]
    grid = Grid((6 * along_x + 1, 5 * along_y + 6, 37), bounds, ("periodic", "msd", "dirichlet"))
    equation = Equation(0.5, -1.0, "0.1 * cos(x + y * z) + 0.1 * gaussian(y - t, z)")
    return _set_up(machine, world, grid, equation, "(y - 0.1 + 1j * (z - 0.1)) / 7 + 0.01 * noise(x, y, z)")


def _run_all_kernels(problem: Problem) -> np.ndarray:
    """Launch each kernel that a run would, and return psi, the step bound and the observables as one vector."""
    search = problem.search(GroundState(imprint="exp(0.1j * y)"))
    search.iterate()
    search.finish()
    bound = problem.max_stable_dt()
    problem.model.set_interval(ConstantStepInterval(0.005))
    problem.advance(5)
    current = "imag(conj(psi) * diff(psi, x))"
    output = Output(exact="exp(1j * t) * z", vortices=True, observables={"current": current})
    row = Observer(problem.model, output, problem.fields.open).row(problem.model.measure())
    return np.concatenate([problem.model.local_psi().ravel(), [bound, *row.values()]])


def kernel_difference(problem: Problem) -> float:
    """Return the largest difference between a back end's results and NumPy's, for a problem from small_problem().

    The difference is relative for values above 1, and absolute for the rest.
    """
    reference_problem = small_problem(Machine("numpy", split=problem.model.domain.patch.split), problem.model.world)
    ours = _run_all_kernels(problem)
    reference = _run_all_kernels(reference_problem)
    differences = abs(ours - reference) / np.maximum(abs(reference), 1)
    return problem.model.world.maximum(float(np.nan_to_num(differences, nan=np.inf).max()))[0]
