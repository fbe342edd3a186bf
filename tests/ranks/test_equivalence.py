"""Slabs on several ranks against one rank."""

import numpy as np
import pytest
from support import (
    BOUNDARIES,
    MIXED,
    SCHEMES,
    SHAPES,
    assert_close,
    assert_independent_of_split,
    assert_same_bits,
    few_steps,
    nlsemagic,
    plane_bytes,
    rough,
    simulate,
    slabs,
    slow_but,
    walled,
)

import dist2shoc as ds
from dist2shoc.backends.choice import Machine
from dist2shoc.backends.cpu import tiles
from dist2shoc.parallel.world import world_of
from dist2shoc.studies import self_test

pytestmark = pytest.mark.mpi
HOST = pytest.mark.parametrize("name", ["numpy", "cpu"])


@HOST
@pytest.mark.parametrize("boundary", BOUNDARIES[:3])
@pytest.mark.parametrize("dim", SHAPES)
def test_reproduces_nlsemagic(on, name, dim, boundary):
    for comm in on(3):
        assert_close(*nlsemagic(dim, boundary, backend=name, comm=comm))


@HOST
@pytest.mark.parametrize("scheme", slow_but(SCHEMES, "2shoc"))
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("dim", SHAPES)
def test_same_bits(on, name, dim, boundary, scheme):
    """Nine planes: slabs of 5 and 4, of 3, and of 3, 2, 2, 2."""
    assert_independent_of_split(on, slabs(2, 3, 4), (9, *SHAPES[dim][1:]), boundary, backend=name, scheme=scheme)


@HOST
@pytest.mark.parametrize("options", [{"everything": True}, {"precision": "single"}], ids=str)
@pytest.mark.parametrize("shape", slow_but([(8,), (53,), (8, 35), (29, 7, 13)], (8, 35)), ids=str)
def test_same_bits_with_all_terms_and_in_single_precision(on, name, shape, options):
    assert_independent_of_split(on, slabs(3, 4), shape, MIXED, backend=name, **options)


@pytest.mark.parametrize("shape", [(41,), (9, 37), (9, 5, 19)], ids=str)
@pytest.mark.slow
def test_same_bits_with_vector_functions_in_the_potential(on, myself, shape):
    last = "xyz"[len(shape) - 1]
    equation = ds.Equation(potential=f"99 * exp(-(x - t)^2 - 99 * {last}^2) + 99 * cos(x + {last} + t)")
    problem = ds.Grid(shape, [(-3, 3)] * len(shape)), equation, "1 + x"
    alone = few_steps(simulate(*problem, comm=myself))
    assert_close(alone.psi, few_steps(simulate(*problem, backend="numpy", comm=myself)).psi)
    for comm in on(2, 3, 4):
        shared = few_steps(simulate(*problem, comm=comm))
        assert_same_bits(shared.psi, alone.psi[shared.planes])


@pytest.mark.parametrize("scheme", slow_but(["2shoc", "wide", "cd"], "2shoc"))
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(59, 71), (59, 23, 7)], ids=str)
def test_same_bits_with_the_wavefront(on, eager_wavefront, shape, boundary, scheme):
    """On 3 ranks, two slabs of `2shoc` are thick enough for it and one is not."""
    assert_independent_of_split(on, slabs(2, 3), shape, boundary, scheme=scheme)


@HOST
def test_ground_state_has_the_same_bits(on, myself, name):
    alone = rough((13, 12), "dirichlet", backend=name, comm=myself)
    alone.relax(tolerance=1e-3)
    for comm in on(3):
        shared = rough((13, 12), "dirichlet", backend=name, comm=comm)
        shared.relax(tolerance=1e-3)
        assert_same_bits(shared.psi, alone.psi[shared.planes])


def test_halo_carries_the_neighbours_plane(on):
    for comm in on(1, 2, 3, 4):
        assert self_test.halo_is_right(Machine("cpu", 1), world_of(comm), side=37)


@pytest.mark.parametrize(
    ("scheme", "messages", "planes"), [("2shoc", 16, 16), ("2shoc-multi", 16, 16), ("wide", 8, 16), ("cd", 8, 8)]
)
def test_messages_per_step(on, scheme, messages, planes):
    """With an msd wall, it shares the kernels of test_each_scheme."""
    for comm in on(2):
        problem = few_steps(rough((12, 35), ["periodic", "msd"], scheme=scheme, comm=comm))._problem
        traffic = problem.model.backend.traffic
        traffic.messages = traffic.bytes = 0
        problem.advance(1)
        assert (traffic.messages, traffic.bytes) == (messages, planes * plane_bytes((12, 35)))


@pytest.mark.slow
def test_default_step_and_building_blocks_do_not_depend_on_ranks(on, myself):
    grid = ds.Grid((13, 9, 8), [(-3, 3)] * 3, "msd")
    psi = "vortex_ring(x, y, z, radius=1.3) * vortex(x - 0.2, y - 0.1, charge=2) * (1 + 0.1 * noise(x, y, z, seed=4))"
    equation = ds.Equation(s=-1, potential="x^2 * sin(t)")
    alone = simulate(grid, equation, psi, comm=myself).run(0.05)
    for comm in on(2, 4):
        shared = simulate(grid, equation, psi, comm=comm).run(0.05)
        assert shared.dt == alone.dt
        assert_same_bits(shared.psi, alone.psi[shared.planes])


@pytest.mark.parametrize(
    "potential", ["9 * cos(x) * (0.1 < t < 0.13)", lambda x, t: 9 * np.cos(x) * (t > 0.11)], ids=["formula", "callable"]
)
@pytest.mark.slow
def test_a_step_that_changes_does_not_depend_on_ranks(on, myself, potential):
    problem = (
        ds.Grid([67], [(0, 2 * np.pi)], "periodic"),
        ds.Equation(0.01, 3, potential),
        "1 + cos(x) / 2 + 0.003 * noise(x)",
    )
    alone = simulate(*problem, comm=myself).run(0.4)
    assert alone._model.interval.first_step
    for comm in on(3):
        shared = simulate(*problem, comm=comm).run(0.4)
        assert_same_bits(shared.psi, alone.psi[shared.planes])


@pytest.mark.slow
def test_step_size_update_where_only_one_rank_has_the_wavefront(on, myself, eager_wavefront, monkeypatch):
    monkeypatch.setattr(tiles, "MIN_POINTS", 50 * 20)
    problem = ds.Grid((99, 20), [(0, 90), (0, 19)], "periodic"), ds.Equation(0.1, -3), "1 + sin(pi * x / 9) / 3"
    alone = simulate(*problem, comm=myself).run(1)
    for comm in on(2):
        shared = simulate(*problem, comm=comm).run(1)
        assert shared._problem.controller_state.accurate_dt == alone._problem.controller_state.accurate_dt
        assert_same_bits(shared.psi, alone.psi[shared.planes])


@pytest.mark.slow
@HOST
def test_hard_walls(on, myself, name):
    alone = few_steps(walled((9, 35), backend=name, comm=myself))
    for comm in on(3, 4):
        shared = few_steps(walled((9, 35), backend=name, comm=comm))
        assert_same_bits(shared.psi, alone.psi[shared.planes])
        assert_close(shared.vortices().positions.sum(axis=0), alone.vortices().positions.sum(axis=0))


def test_each_rank_evaluates_only_its_own_slab(on):
    for comm in on(3):
        seen = []
        simulation = simulate(
            ds.Grid((9, 4), [(0, 8), (0, 1)]),
            ds.Equation(),
            lambda x, y, seen=seen: seen.extend(x.ravel()) or x + y,
            comm=comm,
        )
        simulation.run(0)
        assert set(seen) == set(simulation.planes)


def test_a_slab_shaped_array_is_a_field(on):
    for comm in on(3):
        simulation = rough((10, 5), "periodic", comm=comm)
        doubled = 2 * simulation.psi
        simulation.psi = doubled
        assert_same_bits(simulation.psi, doubled)


@HOST
def test_laplacian(on, name):
    grid = ds.Grid((11, 8), [(0, 1), (0, 2)], ["periodic", "neumann"])
    u = np.random.default_rng(0).normal(size=grid.shape)
    whole = ds.Laplacian(grid, backend=name, distributed=False)(u)
    for comm in on(2, 4):
        laplacian = ds.Laplacian(grid, backend=name, comm=comm)
        assert_same_bits(laplacian(u[laplacian.planes]), whole[laplacian.planes])


@pytest.mark.parametrize("psi", ["vortex_ring(x, y, z, radius=3.9)", "vortex(x - 0.5, z) * (abs(y) < 5) * (x < 3)"])
def test_vortices_across_faces(on, myself, psi):
    problem = (
        ds.Grid((25, 25, 12), [(-6, 6), (-6, 6), (-3, 3)], "neumann"),
        ds.Equation(),
        psi,
    )
    alone = simulate(*problem, comm=myself).vortices()
    for comm in on(2, 3, 4):
        shared = simulate(*problem, comm=comm).vortices()
        assert_close(shared.positions, alone.positions)
        assert shared.length == pytest.approx(alone.length, rel=1e-12)
