"""The ground-state search and its multigrid cycle on several ranks, against one rank."""

import math

import numpy as np
import pytest
from support import assert_close, assert_same_bits, multigrid_solver, simulate, slow_but

import dist2shoc as ds

pytestmark = pytest.mark.mpi
SPLITS = [(2, 1), (4, 1), (1, 3), (2, 2)]


@pytest.mark.parametrize("boundary", ["periodic", "neumann", "dirichlet"])
@pytest.mark.parametrize("shape", slow_but([(8, 7, 5), (19, 6, 9), (9, 22, 4)], (8, 7, 5)), ids=str)
def test_cycle_has_the_same_bits_when_ranks_run_out_of_points(on, myself, machine, shape, boundary):
    grid, random = ds.Grid(shape, [(0, 1)] * 3, boundary), np.random.default_rng(0)
    diagonal, b = 10 ** random.uniform(-3, 0, shape), random.normal(size=shape)

    def solved(**options):
        simulation = simulate(grid, ds.Equation(), 1, **machine, **options)
        region = simulation.region
        return region, multigrid_solver(simulation._model.backend, diagonal[region], [1, 0.6, 0.2])(b[region])

    _, alone = solved(comm=myself)
    for split in SPLITS:
        for comm in on(math.prod(split)):
            region, shared = solved(comm=comm, split=split)
            assert_same_bits(shared + 0, alone[region] + 0)


@pytest.mark.parametrize(
    ("boundary", "bounds", "guess", "search"),
    [
        ("periodic", (-6, 6), "(x + 1j * y)^2 * gaussian(x, y)^2", "nearest"),
        pytest.param(
            "dirichlet", (-8, 10), "(x - y) * gaussian(x, y)^2 * (1 + z^2)", "nearest", marks=pytest.mark.slow
        ),
        pytest.param("neumann", (-6, 6), "x * gaussian(x, y)", "lowest", marks=pytest.mark.slow),
    ],
    ids=["vortex", "off-centre", "lowest"],
)
def test_symmetries_saddles_and_starts_do_not_depend_on_the_ranks(on, myself, machine, boundary, bounds, guess, search):
    grid = ds.Grid((19, 19, 5), [bounds, bounds, (-1, 1)], boundary)
    # The single-precision preconditioner magnifies the rounding of sums, which fades only as the vortex converges.
    residual = 1e-8 if boundary == "periodic" else 1e-4

    def relaxed(**options):
        simulation = simulate(grid, ds.Equation(0.5, -1, "(x^2 + y^2) / 2"), guess, **machine, **options)
        return simulation, simulation.relax(norm=1, tolerance=residual, search=search)["iterations"]

    alone, iterations = relaxed(comm=myself)
    assert ("saddle" in [warning.name for warning in alone.warnings]) == (search == "nearest")
    for split in [(3, 1), (2, 2)]:
        for comm in on(math.prod(split)):
            shared, shared_iterations = relaxed(comm=comm, split=split)
            assert shared_iterations == iterations and shared.warnings == alone.warnings
            # A GPU's sums depend on the cut.
            (assert_close if machine["backend"] == "cuda" else assert_same_bits)(shared.psi, alone.psi[shared.region])


def test_a_mended_seam_and_a_misplaced_wall_are_the_same_on_any_ranks(on, myself):
    def work(comm):
        equation = ds.Equation(0.5, 0, "x^2 / 2 + inf * (abs(y) > 1.2)")
        grid = ds.Grid((24, 9), [(-5, 5), (-2, 2)], ["periodic", "dirichlet"])
        simulation = simulate(grid, equation, "tanh(x)", backend="numpy", comm=comm)
        simulation.relax(norm=1, tolerance=1e-3)
        return simulation

    alone = work(myself)
    assert abs(alone.psi[12]).max() == 0 and "hard wall" in alone.warnings[0].message
    for comm in on(3):
        shared = work(comm)
        assert_same_bits(shared.psi, alone.psi[shared.region])
        assert shared.warnings == alone.warnings
