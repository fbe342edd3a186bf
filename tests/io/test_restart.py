"""State files, the run's folder, and resuming."""

import os
import shutil
import tomllib
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    CASE,
    TESTS,
    assert_close,
    assert_same_bits,
    assert_same_results,
    finish,
    from_case,
    rows_of,
    saved_psi,
    saved_step,
    simulate,
    start,
    write_case,
)

import dist2shoc as ds
from dist2shoc.io import checksum, run_folder
from dist2shoc.io.run_folder import RunFolder


@pytest.fixture
def run(here):
    """A function that runs the shared case, with overrides, into the folder `out`."""
    case = write_case(here)

    def run_case(*overrides, out="out", backend="cpu", **options):
        return from_case(case, *overrides, backend=backend).run(out=out, **options)

    return run_case


@pytest.fixture
def unbroken(run, here):
    run(out="unbroken")
    return here / "unbroken"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def test_layout_and_axes_on_a_grid_that_is_no_cube(here):
    """Guards against the fault of pygpe #11."""
    grid = ds.Grid((12, 16, 20), [(-4, 5), (-7, 5), (-8, 9)])
    psi = "gaussian((x - 0.5) / 1.0, (y + 1) / 1.3, (z - 0.7) / 1.6)"
    simulate(grid, ds.Equation(), psi).run(0, out="out")
    (row,) = rows_of(here / "out")
    with h5py.File(here / "out" / "checkpoint.h5") as file:
        assert (file.attrs["format_version"], file.attrs["dist2shoc_version"]) == (1, ds.__version__)
        assert (file.attrs["step"], file.attrs["time"]) == (0, 0) and file.attrs["dt"] > 0
        assert tomllib.loads(file.attrs["case"])["initial"]["psi"] == psi
        density = abs(file["psi"][...]) ** 2
        for axis, (name, centre, width) in enumerate(zip("xyz", (0.5, -1, 0.7), (1.0, 1.3, 1.6), strict=True)):
            x = file["psi"].dims[axis][0]
            assert x.name == f"/{name}"
            weights = density.sum(axis=tuple({0, 1, 2} - {axis}))
            assert np.average(x, weights=weights) == pytest.approx(centre, abs=1e-3)
            assert np.average((x[:] - centre) ** 2, weights=weights) == pytest.approx(width**2 / 2, rel=1e-3)
            assert float(row[f"mean_{name}"]) == pytest.approx(centre, abs=1e-3)


def test_outputs_fall_where_asked_and_change_nothing(run, unbroken, here):
    assert [int(row["step"]) for row in rows_of(unbroken)] == list(range(0, 101, 10))
    assert [path.name for path in sorted(unbroken.glob("snapshots/*"))] == [
        f"psi_{n:09d}.h5" for n in range(0, 101, 25)
    ]
    run("output.observe_every=0.333", "output.snapshot_every=9", "output.checkpoint_every=0.07", "output.vortices=true")
    assert [(row["step"], row["time"]) for row in rows_of(here / "out")] == [
        ("0", "0.0"),
        ("33", "0.33"),
        ("67", "0.67"),
        ("100", "1.0"),
    ]
    assert_same_bits(saved_psi(here / "out"), saved_psi(unbroken))
    with h5py.File(here / "out" / "checkpoint.previous.h5") as file:
        assert file.attrs["step"] == 98


def test_snapshot_starts_another_run(run, unbroken, caplog):
    from_file = "initial.psi={file = 'unbroken/snapshots/psi_000000050.h5'}"
    assert_same_bits(run(from_file, "time.end=0.5").psi, saved_psi(unbroken))
    assert not caplog.text
    with h5py.File(unbroken / "snapshots" / "psi_000000050.h5", "r+") as file:
        file["psi"][5, 5] = 3
    assert run(from_file, "time.end=0", overwrite=True).psi[5, 5] == 3
    assert "does not match its checksum" in caplog.text


@given(st.lists(st.binary(max_size=40), max_size=5))
def test_checksum_of_parts_is_the_crc_of_the_whole(parts):
    total = 0
    for n, part in enumerate(parts):
        total ^= checksum._shift_crc(zlib.crc32(part), sum(map(len, parts[n + 1 :])))
    assert total == zlib.crc32(b"".join(parts))


def test_resume_from_nothing_then_later_then_at_the_end(run, unbroken, here):
    for end in (0, 0.5, 1.0, 1.0):
        run(f"time.end={end}", resume=True)
    assert_same_results(here / "out", unbroken)


def test_stop_leaves_no_extra_row(run, unbroken, here):
    for step in (1, 2):
        with pytest.raises(ds.Stopped, match=f"wall time at step {step} "):
            run(resume=True, walltime=0)
    run(resume=True)
    assert_same_results(here / "out", unbroken)


@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_rows_beyond_the_checkpoint_are_neither_lost_nor_doubled(run, unbroken, here, has_checkpoint):
    def crash(simulation):
        if simulation.step == 70:
            raise KeyboardInterrupt

    overrides = ["output.checkpoint_every=0.3"] if has_checkpoint else []
    with pytest.raises(KeyboardInterrupt):
        run(*overrides, callbacks=[crash])
    with (here / "out" / "observables.csv").open("a") as table:
        table.write("8\0\0")
    run(resume=True)
    assert_same_results(here / "out", unbroken)


def test_resumed_run_keeps_its_dt(here, capsys):
    case = write_case(here, CASE.replace("dt = 0.01\n", ""))
    dt = from_case(case).run(out="out").dt
    resumed = from_case(case, "time.end=1.37", "time.dt=0.001", progress="lines").run(out="out", resume=True)
    assert resumed.dt == dt and abs(resumed.time - 1.37) <= dt / 2
    log = capsys.readouterr().out
    assert "nearest step" in log and "time.dt = 0.001 is not used" in log


def test_new_columns_on_resume(run, here):
    run("time.end=0.2")
    run("time.end=0.4", "output.exact=0", resume=True)
    assert [row["error_real"] == "nan" for row in rows_of(here / "out")] == [True] * 3 + [False] * 2


@pytest.mark.parametrize(
    "change",
    [
        "grid.shape=[24, 21]",
        "grid.boundary=neumann",
        "equation.s=-2",
        "equation.potential=x^2",
        "solver.scheme=cd",
        "solver.precision=single",
        "initial.psi=1",
        "time.end=0.1",
    ],
)
def test_changed_problem_is_refused_by_key(run, here, change):
    run("time.end=0.2")
    before = contents(here / "out")
    with pytest.raises(ds.InputError, match=change.split("=")[0]):
        run(change, resume=True)
    assert contents(here / "out") == before


def test_formulas_are_compared_by_meaning(run):
    run("time.end=0.1", "constants.w=2", "equation.potential=w*x^2")
    run("time.end=0.2", "constants.w=2", "constants.unused=1", "equation.potential=w * x**2", resume=True)
    with pytest.raises(ds.InputError, match=r"equation\.potential changed with constants\.w"):
        run("constants.w=3", "equation.potential=w * x**2", resume=True)


def test_files_are_compared_by_content(run, here):
    v = np.random.default_rng(0).random((24, 20))
    for name in ("v.npy", "moved.npy", "psi.npy"):
        np.save(name, v)
    from_file = "initial.psi={file = 'psi.npy'}"
    run("time.end=0.1", from_file, "equation.potential={file = 'v.npy'}")
    os.remove("psi.npy")
    run("time.end=0.2", from_file, "equation.potential={file = 'moved.npy'}", resume=True)
    v[7, 7] += 1e-5
    np.save("moved.npy", v)
    with pytest.raises(ds.InputError, match=r"equation\.potential has other values"):
        run(from_file, "equation.potential={file = 'moved.npy'}", resume=True)


def flip_data(path):
    with h5py.File(path) as file:
        offset = file["psi"].id.get_offset() + 1000
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def edit_step(path):
    with h5py.File(path, "r+") as file:
        file.attrs["step"] = 51


DAMAGE = {
    "bit": flip_data,
    "attribute": edit_step,
    "truncated": lambda path: os.truncate(path, path.stat().st_size - 100),
    "empty": lambda path: os.truncate(path, 0),
    "header": lambda path: path.write_bytes(path.read_bytes()[:60] + bytes(40) + path.read_bytes()[100:]),
}


WIPE_EACH_STRETCH = """
from pathlib import Path
from dist2shoc.io.state_file import DamagedFile, StateFile
from dist2shoc.parallel.world import alone

def contents(path):
    parts = []
    with StateFile(path) as state:
        state.load(alone(), state.grid.box, "psi", lambda planes, values, _: parts.append(values.tobytes()))
        return state.header, parts

good, outcomes = Path("out/checkpoint.h5"), set()
for at in range(0, len(data := good.read_bytes()), 48):
    Path("wiped.h5").write_bytes(data[:at] + bytes(48) + data[at + 48 :])
    try:
        assert contents(Path("wiped.h5")) == contents(good)
        outcomes.add("harmless")
    except DamagedFile:
        outcomes.add("detected")
print("both" if len(outcomes) == 2 else outcomes)
"""


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_checkpoint_is_named_and_the_previous_used(run, unbroken, here, caplog, damage):
    run("time.end=0.5", "output.checkpoint_every=0.2")
    DAMAGE[damage](here / "out" / "checkpoint.h5")
    run(resume=True)
    assert "out/checkpoint.h5 is damaged" in caplog.text
    assert_same_results(here / "out", unbroken)
    with h5py.File(here / "out" / "checkpoint.previous.h5") as file:
        assert file.attrs["step"] == 40


@pytest.mark.slow
def test_damage_anywhere_is_detected_or_harmless(run, here):
    """Zeros in the heap of variable-length strings make HDF5 loop for ever, so a child does the reading."""
    run("time.end=0")
    assert finish(start("-c", WIPE_EACH_STRETCH), timeout=60).stdout.split() == ["both"]


def test_two_damaged_checkpoints_are_refused_and_nothing_is_lost(run, here):
    run("time.end=0.5", "output.checkpoint_every=0.2")
    for path in (here / "out").glob("checkpoint*"):
        flip_data(path)
    before = contents(here / "out")
    with pytest.raises(ds.InputError, match=r"checkpoint\.h5 is damaged.*checkpoint\.previous\.h5 is damaged"):
        run(resume=True)
    assert contents(here / "out") == before


def test_newer_format_is_refused(run, here):
    run("time.end=0.5", "output.checkpoint_every=0.2")
    with h5py.File(here / "out" / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ds.InputError, match="format_version 3"):
        run(resume=True)
    with pytest.raises(ds.InputError, match="format_version 3"):
        run("initial.psi={file = 'out/checkpoint.h5'}", out="other")


def test_format_1_still_resumes(here):
    shutil.copytree(TESTS / "data" / "format_1", "old")
    case = here / "old" / "case.toml"
    resumed = from_case(case).run(out="old", resume=True)
    assert resumed.history["step"][0] == 60
    assert_close(resumed.psi, from_case(case).run().psi)
    assert [int(row["step"]) for row in rows_of(here / "old")] == list(range(0, 101, 10))


def test_results_are_replaced_only_when_asked(run, here):
    run()
    (here / "out" / "notes.txt").write_text("mine")
    before = contents(here / "out")
    with pytest.raises(ds.InputError, match="already holds results"):
        run()
    for bad in (
        "time.dt=1",
        "initial.psi=1 / (x + 6)",
        "output.exact=log(x)",
        "initial.psi={file = 'out/checkpoint.h5'}",
    ):
        with pytest.raises(ds.InputError, match=bad.split("=")[0]):
            run(bad, overwrite=True)
    assert contents(here / "out") == before
    run("time.end=0.1", overwrite=True)
    assert {path.name for path in contents(here / "out")} == {
        "checkpoint.h5",
        "observables.csv",
        "psi_000000000.h5",
        "notes.txt",
    }


def test_one_job_at_a_time(run, here, monkeypatch):
    monkeypatch.setattr(run_folder, "LOCK_TIMEOUT_SECONDS", 0)
    other = RunFolder(here / "out")
    other.claim()
    with pytest.raises(ds.InputError, match="in use by another job"):
        run(resume=True)
    other.release()
    assert run(resume=True).step == 100


@pytest.mark.parametrize("extra", [(), ("equation.damping=0.01", "equation.s=1")], ids=str)
def test_blow_up_never_replaces_a_good_checkpoint(run, here, extra):
    unstable = "time.dt=0.1", "time.end=100", "time.allow_unstable=true", "output.checkpoint_every=0.1"
    with pytest.raises(ds.BlowUp):
        run(*unstable, *extra, backend="numpy" if extra else "cpu")
    assert np.isfinite(saved_psi(here / "out")).all()
    assert saved_step(here / "out") > 0


def test_script_continues_its_own_folder_with_callbacks(here, unbroken):
    seen = []
    simulation = from_case(here / "case.toml")
    for end in (0.5, 1.0):
        simulation.run(end, out="out", callbacks=[lambda s: seen.append(s.step), (0.4, lambda s: seen.append(-s.step))])
    assert seen == [0, 0, 10, 20, 30, 40, -40, 50, 60, 70, 80, -80, 90, 100]
    assert simulation.history["step"].tolist() == list(range(0, 101, 10))
    assert_same_results(here / "out", unbroken)


@pytest.mark.parametrize("change", [{"tolerance": 1e-8}, {"end": 0.65}], ids=str)
def test_outputs_after_the_checkpoint_do_not_outlive_a_resume(here, change):
    def run(end=1.0, **options):
        output = ds.Output(observe_every=0.1, snapshot_every=0.1, checkpoint_every=0.5, spectrum_every=0.1)
        grid = ds.Grid((16, 16), [(-8, 8)] * 2, "periodic")
        simulation = simulate(grid, ds.Equation(s=-9), "gaussian(x, y, width=2)", backend="numpy")
        return simulation.run(end, output=output, out="out", **options)

    def crash(simulation):
        if simulation.time > 0.88:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(callbacks=crash)
    end = run(resume=True, **change).time
    results = ds.load("out")
    rows = results.observables["time"].tolist()
    assert results.times.tolist() == rows and rows[-1] == end
    assert {spectrum["time"][0] for spectrum in results.spectra} <= set(rows)
