"""Orders 6 and 8: every split against one rank."""

import functools

import pytest
from support import BOUNDARIES, MIXED, assert_same_bits, few_steps, plane_bytes, rough, slow_but, walled

import dist2shoc as ds

pytestmark = pytest.mark.mpi


def assert_independent_of_split(on, myself, splits, make):
    alone = few_steps(make(comm=myself), 2)
    for split in splits:
        for comm in on(split[0] * split[1]):
            shared = few_steps(make(comm=comm, split=split), 2)
            assert_same_bits(shared.psi, alone.psi[shared.region])
            assert shared.observables() == pytest.approx(alone.observables(), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("problem", slow_but([("numpy", 6), ("cpu", 6), ("cpu", 8)], ("numpy", 6)), ids=str)
def test_slabs_of_two_planes(on, myself, problem):
    """Nine planes: slabs of 5 and 4, of 3, and of 3, 2, 2, 2."""
    for boundary in BOUNDARIES:
        make = functools.partial(rough, (9, 35), boundary, backend=problem[0], order=problem[1])
        assert_independent_of_split(on, myself, [(2, 1), (3, 1), (4, 1)], make)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_lines_pencils_and_thick_slabs(on, myself, name):
    for boundary in BOUNDARIES:
        for shape, splits in (
            ((9,), [(4, 1)]),
            ((53,), [(3, 1)]),
            ((5, 9, 13), [(2, 2), (1, 4)]),
            ((19, 21, 9), [(2, 2)]),
        ):
            assert_independent_of_split(
                on, myself, splits, functools.partial(rough, shape, boundary, backend=name, order=8)
            )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["numpy", "cpu"])
def test_rotation_and_hard_walls(on, myself, name):
    assert_independent_of_split(on, myself, [(4, 1)], functools.partial(walled, (9, 35), backend=name, order=8))
    for boundary in ("neumann", "dirichlet", "msd"):
        make = functools.partial(rough, (9, 35), [boundary, "msd"], True, backend=name, order=8)
        assert_independent_of_split(on, myself, [(4, 1)], make)


@pytest.mark.slow
def test_wide_needs_four_planes(on, myself):
    for boundary in ("neumann", "periodic", "msd"):
        make = functools.partial(rough, (13, 35), [boundary, "msd"], True, scheme="wide", order=8)
        assert_independent_of_split(on, myself, [(3, 1)], make)
    for comm in on(4):
        with pytest.raises(ds.InputError, match=r"each needs 4 \(wide order 8; 2shoc needs 2\)"):
            make(comm=comm)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param("emulated", marks=pytest.mark.emulated), pytest.param("cuda", marks=pytest.mark.gpu)]
)
def test_gpu_pencils_by_both_routes(on, myself, request, name):
    if name == "emulated":
        request.getfixturevalue("stand_in").mpi_is_cuda_aware = True
    for halo in ("device", "staged"):
        make = functools.partial(rough, (19, 4, 9), MIXED, True, backend="cuda", halo=halo, order=8)
        assert_independent_of_split(on, myself, [(2, 2)], make)


@pytest.mark.slow
def test_each_step_sends_one_plane(on):
    for comm in on(3):
        system = few_steps(rough((9, 35), "periodic", order=8, comm=comm))._system
        before = system.backend.traffic.messages, system.backend.traffic.bytes
        system.advance(1)
        assert system.backend.traffic.messages - before[0] == 4 * 4 * 2
        assert system.backend.traffic.bytes - before[1] == 4 * 4 * 2 * plane_bytes((9, 35 + 4))
