"""Observables, reduced fields, vortices and spectra on any ranks, and states that are written behind the steps."""

import errno
import math

import numpy as np
import pytest
from support import MIXED, saved_step, simulate, slow_but, uneven_grid
from support.reduced_output import (
    check_release_from_a_trap,
    check_spreading_gaussian,
    check_thinning,
    random_rules,
    run_with_fields,
)

import dist2shoc as ds
from dist2shoc.backends.cpu.backend import CpuBackend
from dist2shoc.backends.cuda import exchange
from dist2shoc.io import state_writer
from dist2shoc.parallel.world import mpi

pytestmark = pytest.mark.mpi

SPLITS = {1: [(4, 1)], 2: [(4, 1)], 3: [(3, 1), (2, 2), (1, 4)]}
NOISE = {1: "noise(x)", 2: "noise(x, y)", 3: "noise(x, y, z)"}


def assert_same_on_each_split(on, dim, result_on):
    """Assert that `result_on(comm=, split=)`, a dict of arrays, has the bits of one rank's on each split."""
    expected = mpi().COMM_WORLD.bcast([result_on(comm=comm, split=None) for comm in on(1)])[0]
    for split in SPLITS[dim]:
        for comm in on(math.prod(split)):
            for name, values in result_on(comm=comm, split=split).items():
                assert np.array_equal(values, expected[name]), (split, name)


def as_arrays(fields):
    return {name: np.asarray(field) for name, field in fields.items()}


@pytest.mark.slow
def test_exact_values_on_slabs_and_pencils(on, machine, mpi_tmp_path):
    for split in ((3, 1), (2, 2)):
        for comm in on(math.prod(split)):
            check_spreading_gaussian(mpi_tmp_path / "out", comm=comm, split=split, **machine)
            check_thinning(mpi_tmp_path / "out", (64, 5, 4), comm=comm, split=split, **machine)
    for comm in on(2):
        check_release_from_a_trap(mpi_tmp_path / "out", comm=comm, **machine)


@pytest.mark.parametrize(
    "kind", slow_but([(1, "real"), (2, "momentum"), (3, "real"), (3, "momentum")], (3, "real")), ids=str
)
def test_any_rules_give_the_same_bits(on, machine, mpi_tmp_path, monkeypatch, kind):
    dim, space = kind
    monkeypatch.setattr(exchange, "PIECE_BYTES", 256)
    grid = uneven_grid((9, 8, 3)[:dim], MIXED if space == "real" else "periodic")
    random, coordinates = np.random.default_rng(dim), [grid.coordinates(axis) for axis in range(dim)]
    formula = "psi * diff(psi, x)" + " + diff(psi, x, y)" * (dim > 1) if space == "real" else "k * psi"
    wanted = {}
    for number in range(12):
        rules = random_rules(random, coordinates)
        wanted[f"f{number}"] = {"formula": formula, "space": space}
        cuts = dict(zip("xyz", (-0.4, -0.4, -2.3 if space == "real" else 1), strict=True))  # between the points
        wanted[f"f{number}"] |= {name: cuts[name] if isinstance(rule, float) else rule for name, rule in rules.items()}

    def fields_on(**ranks):
        simulation = simulate(grid, ds.Equation(), NOISE[dim], **ranks, **machine)
        return as_arrays(run_with_fields(simulation, mpi_tmp_path / "out", wanted))

    assert_same_on_each_split(on, dim, fields_on)


@pytest.mark.parametrize("boundary", ["periodic", "neumann", "dirichlet"])
def test_derivatives_of_order_8_reach_past_a_thin_neighbour(on, boundary):
    def integral_on(**ranks):
        simulation = simulate(
            uneven_grid((8, 9, 4), boundary), ds.Equation(), NOISE[3], backend="numpy", order=8, **ranks
        )
        return {"integral": simulation.integrate("abs(diff(psi, x, y))^2 + diff(psi, x, x) * conj(psi)")}

    assert_same_on_each_split(on, 3, integral_on)


@pytest.mark.parametrize("dim", slow_but([2, 3], 2))
def test_compiled_states_vortices_and_spectra(on, monkeypatch, dim):
    monkeypatch.setattr(CpuBackend, "min_compiled_points", 0)

    def results_on(**ranks):
        grid = uneven_grid((9, 200) if dim == 2 else (9, 8, 7), "periodic")
        simulation = simulate(grid, ds.Equation(), f"{NOISE[dim]} * exp(sin(x * y))", **ranks)
        row = simulation.run(0, output=ds.Output(vortices=True)).observables()
        return row | simulation.spectrum() | {"positions": simulation.vortices().positions}

    assert_same_on_each_split(on, dim, results_on)


def test_momentum_space_in_1d_is_refused_on_several_ranks(on, mpi_tmp_path):
    for comm in on(2):
        simulation = simulate(uneven_grid((16,), "periodic"), ds.Equation(), 1, backend="numpy", comm=comm)
        with pytest.raises(ds.InputError, match="in 1-D its limit is 1 rank"):
            run_with_fields(simulation, mpi_tmp_path / "out", {"n": {"formula": "psi", "space": "momentum"}})


def test_shared_files_that_fail_on_one_rank_behind_the_steps_stop_all(on, mpi_tmp_path, monkeypatch):
    write, calls = state_writer._write_at_offsets, []

    def failing(*arguments):
        calls.append(arguments)
        if mpi().COMM_WORLD.rank == 1 and len(calls) == 2:
            raise OSError(errno.EIO, "Input/output error")
        write(*arguments)

    monkeypatch.setattr(state_writer, "_write_at_offsets", failing)
    for comm in on(3):
        simulation = simulate(uneven_grid((9, 8), "periodic"), ds.Equation(), 1, backend="numpy", comm=comm)
        with pytest.raises(ds.InputError, match="Input/output error"):
            simulation.run(0.1, dt=0.001, output=ds.Output(checkpoint_every=0.01), out=mpi_tmp_path / "out")
        assert saved_step(mpi_tmp_path / "out") == 10 and simulation.step <= 30
