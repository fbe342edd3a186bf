"""Files written and read by several ranks, with whichever h5py is installed."""

import errno
import os
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from support import (
    MIXED,
    assert_same_bits,
    assert_same_results,
    from_case,
    rough,
    save_matlab_73,
    saved_psi,
    simulate,
    write_case,
)

import dist2shoc as ds
from dist2shoc.io import state_file, state_writer
from dist2shoc.parallel import resources
from dist2shoc.physics.workspace import Workspace

pytestmark = pytest.mark.mpi


@pytest.fixture
def case(mpi_tmp_path, communicators):
    if communicators[4].rank == 0:
        write_case(mpi_tmp_path)
    communicators[4].Barrier()
    return mpi_tmp_path / "case.toml"


def test_hdf5_is_the_build_that_was_meant():
    """CI names the build, so that it cannot test the serial one twice."""
    actual = "parallel" if state_writer.has_parallel_hdf5() else "serial"
    assert os.environ.get("DIST2SHOC_TEST_HDF5", actual) == actual
    assert actual in state_writer.hdf5_description()


@pytest.mark.parametrize("shape", [(11,), (11, 35), (11, 7, 13)], ids=str)
def test_file_is_the_same_whatever_wrote_it(on, myself, mpi_tmp_path, monkeypatch, shape):
    """One rank takes the serial route, and several take mpio if h5py has it. Transfers are uneven and split."""
    monkeypatch.setattr(state_writer, "CHUNK_POINTS", 1)
    monkeypatch.setattr(state_file, "MAX_TRANSFER_BYTES", 16 * 30)
    expected = rough(shape, MIXED, comm=myself).psi
    for comm in on(1, 2, 3, 4):
        path = mpi_tmp_path / f"{comm.size}.h5"
        simulation = rough(shape, MIXED, comm=comm)
        simulation.save(path)
        assert path.read_bytes() == (mpi_tmp_path / "1.h5").read_bytes()
        with h5py.File(path, locking=False) as file:
            assert_same_bits(file["psi"][...], expected)
            assert file["psi"].attrs["crc32"] == zlib.crc32(expected.tobytes())
        simulation.psi = path
        assert_same_bits(simulation.psi, expected[simulation.planes])


def test_resume_on_other_rank_counts(on, case):
    for comm in on(1):
        from_case(case, "time.end=0.3", "output.snapshot_every=0.1", comm=comm).run(out=case.parent / "unbroken")
    for comm in on(3, 1, 4):
        end = {3: 0.1, 1: 0.2, 4: 0.3}[comm.size]
        from_case(case, f"time.end={end}", "output.snapshot_every=0.1", comm=comm).run(
            out=case.parent / "out", resume=True
        )
    for _ in on(1):
        assert_same_results(case.parent / "out", case.parent / "unbroken")


def test_bad_value_in_one_slab_is_raised_on_all(on):
    for comm in on(3):
        with pytest.raises(ds.InputError, match=r"infinite at index \(8,\)"):
            simulate(ds.Grid([9], [(0, 8)]), ds.Equation(), "1 / (x - 8)", comm=comm).run(0)


def test_blow_up_is_raised_on_all(on):
    for comm in on(3):
        with pytest.raises(ds.BlowUp):
            rough((9, 35), "periodic", comm=comm).run(5, dt=0.5, allow_unstable=True)


def test_failed_write_on_one_rank_keeps_the_checkpoint(on, case, monkeypatch):
    for comm in on(3):
        out = case.parent / "out"
        from_case(case, "time.end=0.05", comm=comm).run(out=out)
        before = saved_psi(out)
        pieces = state_writer._pieces

        def failing(*arguments, comm=comm, pieces=pieces):
            if comm.rank == 2:
                raise ds.InputError(os.strerror(errno.ENOSPC))
            yield from pieces(*arguments)

        monkeypatch.setattr(state_writer, "_pieces", failing)
        with pytest.raises(ds.InputError, match="No space"):
            from_case(case, "time.end=0.1", comm=comm).run(out=out, resume=True)
        comm.Barrier()
        assert_same_bits(saved_psi(out), before)
        assert not list(out.glob(".*.partial"))


def test_ranks_on_one_host_add_up(on, monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 50_000_000)
    monkeypatch.setattr(Workspace, "__init__", lambda *arguments: pytest.fail("allocated"))
    for comm in on(3):
        with pytest.raises(ds.InputError, match=r"for the 3 rank\(s\).*47\.7 MiB is available"):
            rough((60, 128, 128), "periodic", backend="numpy", comm=comm)


def test_too_many_ranks(on):
    for comm in on(4):
        with pytest.raises(ds.InputError, match=r"4 ranks are too many for 7 planes.*limit is 3"):
            rough((7,), "periodic", comm=comm)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("psi.npy", lambda path, values: np.save(path, np.asfortranarray(values))),
        ("psi.npz", lambda path, values: np.savez_compressed(path, values)),
        ("old.mat", lambda path, values: scipy.io.savemat(path, {"u": values})),
        ("new.mat", lambda path, values: save_matlab_73(path, {"u": values})),
        ("psi.csv", lambda path, values: np.savetxt(path, values, delimiter=",", header="0,1,2,3,4", comments="")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_rank_reads_its_planes(on, mpi_tmp_path, name, write):
    values = np.random.default_rng(0).normal(size=(11, 5)) * (1 + 2j)
    for _ in on(1):
        write(mpi_tmp_path / name, values)
    for comm in on(3):
        simulation = simulate(ds.Grid(values.shape, [(0, 1)] * 2), ds.Equation(), mpi_tmp_path / name, comm=comm)
        assert_same_bits(simulation.psi, values[simulation.planes])


def test_resampling_a_state_with_fewer_planes_than_ranks(on, mpi_tmp_path):
    for comm in on(1):
        simulate(ds.Grid((3, 4), [(0, 1)] * 2), ds.Equation(), "x^2 * y", comm=comm).save(mpi_tmp_path / "state.h5")
    for comm in on(4):
        psi = {"file": mpi_tmp_path / "state.h5", "resample": True}
        simulation = simulate(ds.Grid((11, 5), [(0, 1)] * 2), ds.Equation(), psi, comm=comm)
        x, y = simulation.coordinates
        assert simulation.psi == pytest.approx(x**2 * y)
