"""Orders 6 and 8: every split against one rank."""

import functools

import pytest
from support import (
    BOUNDARIES,
    MIXED,
    assert_independent_of_split,
    few_steps,
    plane_bytes,
    rough,
    slabs,
    slow_but,
    walled,
)

import dist2shoc as ds

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    "problem", slow_but([("numpy", 6), ("numpy", 8), ("cpu", 6), ("cpu", 8)], ("numpy", 6), ("cpu", 8)), ids=str
)
def test_slabs_of_two_planes(on, problem):
    """Nine planes: slabs of 5 and 4, of 3, and of 3, 2, 2, 2."""
    name, order = problem
    for boundary in BOUNDARIES:
        assert_independent_of_split(on, slabs(2, 3, 4), (9, 35), boundary, backend=name, order=order)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_lines_pencils_and_thick_slabs(on, name):
    for boundary in BOUNDARIES:
        for shape, splits in (
            ((9,), [(4, 1)]),
            ((53,), [(3, 1)]),
            ((5, 9, 13), [(2, 2), (1, 4)]),
            ((19, 21, 9), [(2, 2)]),
        ):
            assert_independent_of_split(on, splits, shape, boundary, backend=name, order=8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_rotation_and_hard_walls(on, name):
    assert_independent_of_split(on, [(4, 1)], (9, 35), build=walled, backend=name, order=8)
    for boundary in ("neumann", "dirichlet", "msd"):
        make = functools.partial(rough, (9, 35), [boundary, "msd"], True, backend=name, order=8)
        assert_independent_of_split(on, [(4, 1)], build=make)


@pytest.mark.slow
def test_wide_needs_four_planes(on):
    for boundary in ("neumann", "periodic", "msd"):
        make = functools.partial(rough, (13, 35), [boundary, "msd"], True, scheme="wide", order=8)
        assert_independent_of_split(on, [(3, 1)], build=make)
    for comm in on(4):
        with pytest.raises(ds.InputError, match=r"each needs 4 \(wide order 8; 2shoc needs 2\)"):
            make(comm=comm)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param("emulated", marks=pytest.mark.emulated), pytest.param("cuda", marks=pytest.mark.gpu)]
)
def test_gpu_pencils_by_both_routes(on, request, name):
    if name == "emulated":
        request.getfixturevalue("stand_in").mpi_is_cuda_aware = True
    for halo in ("device", "staged"):
        make = functools.partial(rough, (19, 4, 9), MIXED, True, backend="cuda", halo=halo, order=8)
        assert_independent_of_split(on, [(2, 2)], build=make)


def test_each_step_sends_one_plane(on):
    for comm in on(3):
        problem = few_steps(rough((9, 35), "periodic", order=8, comm=comm))._problem
        before = problem.model.backend.traffic.messages, problem.model.backend.traffic.bytes
        problem.advance(1)
        assert problem.model.backend.traffic.messages - before[0] == 4 * 4 * 2
        assert problem.model.backend.traffic.bytes - before[1] == 4 * 4 * 2 * plane_bytes((9, 35 + 4))
