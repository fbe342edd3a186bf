"""Noise, gravity, dispersion, ensembles and sweeps give the same results on any ranks."""

import numpy as np
import pytest
from support import (
    CASE,
    assert_close,
    assert_independent_of_split,
    dispersive,
    few_steps,
    from_case,
    gravitating,
    noisy,
)
from support.ensembles import ENSEMBLE, assert_same_ensembles

import dist2shoc as ds
from dist2shoc.parallel import resources
from dist2shoc.parallel.world import mpi
from dist2shoc.simulation.plan import Plan
from dist2shoc.simulation.setup import load_case

pytestmark = pytest.mark.mpi

PLANE = "grid.shape=[10, 6]", "grid.bounds=[[-4, 4], [0, 3]]", "time.end=0.11", "ensemble.trajectories=5"


@pytest.fixture
def shared(tmp_path):
    """A folder that all ranks see, with the cases ensemble.toml and single.toml."""
    (tmp_path / "ensemble.toml").write_text(ENSEMBLE)
    (tmp_path / "single.toml").write_text(CASE)
    return mpi().COMM_WORLD.bcast(tmp_path)


def test_noise(on, machine):
    splits = [(3, 1), (2, 2)] if machine["backend"] == "numpy" else [(3, 1)]
    assert_independent_of_split(on, splits, (9, 7, 13), ["dirichlet", "periodic", "neumann"], build=noisy, **machine)


def test_noise_along_a_cut_row(on):
    assert_independent_of_split(on, [(2, 1), (3, 1)], (37,), "neumann", build=noisy, backend="numpy")


@pytest.mark.cuda_library
@pytest.mark.parametrize(("build", "kind"), [(gravitating, "2shoc"), (dispersive, False), (dispersive, True)])
def test_transforms(on, myself, machine, build, kind):
    is_compiled = machine["backend"] != "numpy"
    shape, splits = ((9, 35), [(3, 1)]) if is_compiled else ((9, 6, 5), [(4, 1), (1, 2), (2, 2)])
    alone = few_steps(build(shape, kind, comm=myself, **machine), 1)
    for split in splits:
        for comm in on(split[0] * split[1]):
            ours = few_steps(build(shape, kind, comm=comm, split=split, **machine), 1)
            assert_close(ours.psi, alone.psi[..., *ours.region], 1e-14)
            assert ours.observables() == pytest.approx(alone.observables(), rel=1e-11, abs=1e-11)


def test_an_ensembles_means_have_the_same_bits_however_the_ranks_are_grouped(on, shared):
    for ranks, ranks_per_run in ((1, None), (3, None), (4, 2), (2, 2)):
        for comm in on(ranks):
            out = shared / f"{ranks}-{ranks_per_run}"
            options = {"comm": comm, "ranks_per_run": ranks_per_run, "backend": "numpy"}
            simulation = from_case(shared / "ensemble.toml", *PLANE, **options).run(out=out)
            assert (simulation.rank, simulation.split) == (comm.rank, (ranks_per_run or 1, 1))
            assert_same_ensembles(out, shared / "1-None")
            np.testing.assert_equal(simulation.history, ds.load(out).observables)


def test_by_default_a_grid_gets_the_fewest_ranks_that_hold_it_or_more_if_some_would_be_idle(shared, monkeypatch):
    def ranks_per_run(*settings):
        return from_case(shared / "ensemble.toml", *settings, backend="numpy").split[0]

    assert [ranks_per_run(*PLANE, f"ensemble.trajectories={count}") for count in (1, 2, 3, 4)] == [4, 2, 2, 1]
    assert ranks_per_run("solver.scheme=split-step", "ensemble.trajectories=1") == 1  # in 1-D it cannot be cut
    on_one = Plan(load_case(shared / "ensemble.toml", PLANE), 1, "numpy").bytes_per_rank()
    monkeypatch.setattr(resources, "available_memory", lambda in_use=0: 3 * on_one)
    assert ranks_per_run(*PLANE) == 2


def test_one_groups_error_ends_the_ensemble_on_all_ranks_and_keeps_what_came_before(shared):
    with pytest.raises(ds.InputError, match=r"initial\.psi: is infinite"):
        from_case(shared / "ensemble.toml", "initial.psi=1 / (x + 99 * (trajectory != 2))", backend="numpy").run(
            out=shared / "out"
        )
    assert ds.load(shared / "out").trajectories["trajectory"].tolist() == [0, 1]


def test_a_sweep_has_the_same_table_on_any_ranks_and_each_point_runs_once(on, shared):
    tables = []
    for ranks, ranks_per_run in ((1, None), (4, None), (4, 2)):
        for comm in on(ranks):
            options = {"comm": comm, "ranks_per_run": ranks_per_run, "backend": "numpy", "progress": "none"}
            tables.append(ds.sweep(shared / "single.toml", "equation.s=0,1,nothing,2,3", ["time.end=0.03"], **options))
    for table in tables:
        assert table["status"].tolist() == ["ok", "ok", "failed", "ok", "ok"]
        np.testing.assert_equal(dict(table), dict(tables[0]))
