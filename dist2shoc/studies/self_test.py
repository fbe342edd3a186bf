"""The short checks behind `doctor`."""

import numpy as np

from ..backends.choice import Machine
from ..model.case import Case, Equation, Initial, Output, Solver, Time
from ..model.grid import Grid
from ..parallel.world import World
from ..simulation.engine import Engine

KERNEL_TOLERANCE = 1e-12


def small_engine(machine: Machine, world: World) -> Engine:
    """Uneven slabs on a ring, so that every rank has two neighbours, with two kinds of wall."""
    grid = Grid(
        (6 * world.size + 1, 11, 37),
        [(0, 3 * world.size), (-2, 2), (-7, 7)],
        ("periodic", "msd", "dirichlet"),
    )
    equation, psi = Equation(0.5, -1.0, "0.1 * cos(x) + 0.01 * y * z"), "1 + 0.1 * noise(x, y, z)"
    engine = Engine(Case(grid, equation, Initial(psi), Time(0), Solver(), Output()), machine, world)
    engine.dt = 0.005
    return engine


def halo_is_right(engine: Engine) -> bool:
    """Codes each point's place into its value, exchanges, and demands equality."""
    grid, own = engine.case.grid, engine.domain.slab.planes
    engine.load(lambda x, y, z: x + 1j * (y + 100 * z), "psi")
    engine.space.refresh_ghosts()
    wrong = False
    for side, index in enumerate(((own.start - 1) % grid.shape[0], own.stop % grid.shape[0])):
        x, y, z = grid.mesh(range(index, index + 1))
        wrong |= not np.array_equal(engine.space.neighbour_plane(side), x + 1j * (y + 100 * z))
    return not engine.world.largest(wrong)[0]


def kernel_difference(engine: Engine) -> float:
    """The largest difference from the NumPy reference after a few steps."""
    states = []
    for each in (engine, small_engine(Machine("numpy"), engine.world)):
        each.load(each.case.initial.psi, "psi")
        each.advance(5)
        states.append(each.read(each.domain.slab.planes))
    return engine.world.largest(float(np.nan_to_num(abs(states[0] - states[1]), nan=np.inf).max()))[0]
