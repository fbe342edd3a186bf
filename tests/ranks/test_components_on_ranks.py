"""Components: every split against one rank."""

import functools

import pytest
from support import (
    assert_independent_of_split,
    assert_same_bits,
    assert_same_results,
    few_steps,
    mixture,
    on_numpy,
    slabs,
)

import dist2shoc as ds
from dist2shoc.backends.cpu import tiles

pytestmark = pytest.mark.mpi
WALLS = ["dirichlet", "periodic"]


@pytest.mark.slow
def test_slabs_share_one_message_a_face(on):
    make = functools.partial(mixture, (9, 35), WALLS)
    assert_independent_of_split(on, slabs(4), build=make)
    for comm in on(2):
        problem = few_steps(make(comm=comm))._problem
        before = problem.model.backend.traffic.messages
        problem.advance(1)
        assert problem.model.backend.traffic.messages - before == 8


@pytest.mark.slow
def test_wavefront(on, myself, eager_wavefront, monkeypatch):
    make = functools.partial(mixture, (59, 71), WALLS)
    assert_independent_of_split(on, slabs(2), build=make)
    ahead = few_steps(make(comm=myself))
    monkeypatch.setattr(tiles, "MIN_POINTS", 10**9)
    assert_same_bits(ahead.psi, few_steps(make(comm=myself)).psi)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cpu", pytest.param("emulated", marks=pytest.mark.emulated), pytest.param("cuda", marks=pytest.mark.gpu)]
)
def test_pencils_and_a_higher_order(on, request, name):
    if name == "emulated":
        request.getfixturevalue("stand_in")
    how = {"backend": "cpu" if name == "cpu" else "cuda", "order": 6}
    assert_independent_of_split(on, [(2, 2)], (9, 4, 11), [*WALLS, "periodic"], build=mixture, **how)


@pytest.mark.slow
def test_ground_state_and_default_step(on):
    equation = ds.Equation(components=["u", "v"], interaction="(1 + t) * abs(u)^2 * abs(v)^2", potential="x^2")
    problem = ds.Grid((9, 6), [(-2, 2)] * 2), equation, {"u": 1, "v": "1 + x"}

    def work(simulation):
        simulation.relax(magnetization=1, tolerance=0.1)
        return simulation.run(0.05, tolerance=1e-6)

    assert_independent_of_split(on, slabs(3), *problem, build=on_numpy, work=work)


def test_files_are_the_same_from_any_split(on, mpi_tmp_path):
    def run(steps, out, **how):
        simulation = mixture((5, 4, 3), "periodic", backend="numpy", **how)
        simulation.run(
            0.004 * steps, dt=0.004, output=ds.Output(observe_every=0.004), out=mpi_tmp_path / out, resume=True
        )

    for comm in on(1):
        run(2, "unbroken", comm=comm)
    for comm in on(4, 2):
        run(4 // comm.size, "out", comm=comm)
    for _ in on(1):
        assert_same_results(mpi_tmp_path / "out", mpi_tmp_path / "unbroken")
