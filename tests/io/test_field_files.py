"""The files of reduced fields: what they hold, who can read them, and what a stop, a kill or a fault does to them."""

import errno
import json
import os
import re
import shutil
from unittest import mock

import h5py
import numpy as np
import pytest
import xarray
from support import CASE, command, finish, from_case, start, write_case

import dist2shoc as ds
from dist2shoc.io import disk, field_file, field_files
from dist2shoc.pictures import charts

FIELDS = """
[output.fields.line]
formula = "abs(psi)^2"
every = 0.05
y = "integrate"
precision = "single"

[output.fields.plane]
formula = "psi"
x = { mean = 2 }

[output.fields.point]
formula = "abs(psi)^2"
x = 1.0
y = 0.5
"""


def run(*overrides, out="out", callbacks=(), **flags):
    """Run the case with its three fields, and return them."""
    from_case("case.toml", *overrides, backend="numpy").run(out=out, callbacks=callbacks, **flags)
    return ds.load(out).fields


@pytest.fixture
def unbroken(here):
    write_case(here, CASE + FIELDS)
    return run(out="unbroken")


def assert_same_fields(ours, expected):
    assert list(ours) == list(expected)
    for name, field in expected.items():
        assert np.array_equal(ours[name].times, field.times) and np.array_equal(ours[name], field)
    assert not list(field.path.parent.parent.parent.rglob(".*.partial"))


def test_xarray_and_load_read_them(unbroken):
    line, plane, point = unbroken.values()
    assert (line.shape, line.dtype, plane.shape, plane.dtype, point.shape) == (
        (21, 24),
        "f4",
        (11, 12, 20),
        "c16",
        (11,),
    )
    assert line.times == pytest.approx(np.linspace(0, 1, 21)) and line.steps.tolist() == list(range(0, 101, 5))
    assert np.trapezoid(line[::2], line.coordinates["x"]) == pytest.approx(
        ds.load("unbroken").observables["norm"], rel=1e-6
    )
    assert np.array_equal(plane[..., 3], plane[:][:, :, 3]) and np.array_equal(
        plane[[1, -1], 2], plane[...][[1, -1], 2]
    )
    assert len(list(point)) == 11 and "x: 24" in repr(line)
    with xarray.open_dataset(line.path, engine="h5netcdf") as data:
        assert data["values"].dims == ("time", "x") and data.attrs["formula"] == "abs(psi)^2"
        assert np.array_equal(data["values"].sel(time=0.5, method="nearest"), line[10])
    with xarray.open_dataset(point.path, engine="h5netcdf") as data:
        assert (data["values"].x, data["values"].y, data["values"].step[-1]) == (1, 0.5, 100)


def test_a_resumed_run_has_no_row_doubled_or_lost(unbroken):
    run("time.end=0.62", "output.checkpoint_every=0.2")
    shutil.copy("out/checkpoint.previous.h5", "out/checkpoint.h5")
    early = ds.load("out").fields["line"]
    assert_same_fields(run(resume=True), unbroken)
    assert np.array_equal(early, unbroken["line"][:13])
    assert_same_fields(run(resume=True), unbroken)


def test_a_copy_of_the_folder_at_any_moment_opens_and_resumes(unbroken, here, monkeypatch):
    """A kill leaves the folder as it stands, so each copy is what one would have left."""
    monkeypatch.setattr(field_files, "PUBLISH_SECONDS", 0)
    monkeypatch.setattr(field_files, "PUBLISH_SHARE", 1e9)
    monkeypatch.setattr("dist2shoc.io.background.allows_threads", lambda: False)
    copies, rename = [], disk.rename

    def copy_and_rename(source, target):
        copies.append(shutil.copytree("out", here / f"copy-{len(copies)}"))
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(disk, "rename", copy_and_rename)
        run("output.checkpoint_every=0.3")
    for copy in copies:
        for path in copy.glob("fields/*.h5"):
            with h5py.File(path) as file:
                assert np.array_equal(file["values"], unbroken[path.stem][: len(file["time"])])
    for copy in copies[1 :: len(copies) // 5]:
        resumed = run(out=copy, resume=True)
        assert all(np.array_equal(resumed[name], field) for name, field in unbroken.items())
        assert not list(copy.rglob(".*.partial"))


def test_runs_in_a_row_go_on_in_one_file_even_without_hard_links(unbroken, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "no links")

    monkeypatch.setattr(os, "link", refuse)
    simulation = from_case("case.toml", backend="numpy")
    for end in (0.3, 0.7, 1):
        simulation.run(end, out="out")
    assert_same_fields(ds.load("out").fields, unbroken)


def test_a_changed_field_is_refused_on_resuming_and_loses_nothing(unbroken):
    for change in ("formula=abs(psi)", "y=0", "precision=double"):
        with pytest.raises(ds.InputError, match=r"output\.fields\.line: is no longer what .*line\.h5 holds"):
            run("time.end=2", f"output.fields.line.{change}", out="unbroken", resume=True)
    same = "output.fields.line.formula=abs( psi )**2", "output.fields.line.every=0.1", "output.fields.new.formula=t"
    fields = run("time.end=1.2", *same, out="unbroken", resume=True)
    assert np.array_equal(fields["line"][:21], unbroken["line"]) and len(fields["line"]) == 23
    assert fields["new"].times == pytest.approx([1, 1.1, 1.2])


def test_overwriting_deletes_only_our_own_files(unbroken, here):
    with h5py.File(here / "unbroken/fields/mine.h5", "w") as file:
        file["v"] = 1
    write_case(here)
    assert run(out="unbroken", overwrite=True) == {}
    with pytest.raises(
        ds.InputError, match=r"mine\.h5 is damaged, or is not the file of a reduced field.*Move it away"
    ):
        run("output.fields.mine.formula=psi", out="unbroken", overwrite=True)
    assert (here / "unbroken/fields/mine.h5").exists() and (here / "unbroken/checkpoint.h5").exists()


def test_a_changed_byte_is_noticed(unbroken):
    with h5py.File(unbroken["plane"].path) as file:
        offset = file["values"].id.get_chunk_info(0).byte_offset
    with unbroken["plane"].path.open("r+b") as stream:
        stream.seek(offset + 100)
        stream.write(b"wrong")
    with pytest.raises(ds.InputError, match="damaged"):
        unbroken["plane"][0]


def test_a_full_disk_stops_the_run_before_a_checkpoint_can_pass_the_rows(unbroken, monkeypatch):
    reserve = disk.reserve

    def fill_up(simulation):
        def full(path, *arguments, **options):
            if path.parent.name == "fields":
                raise OSError(errno.ENOSPC, "No space left on device")
            reserve(path, *arguments, **options)

        monkeypatch.setattr(disk, "reserve", full if simulation.time > 0.45 else reserve)

    with pytest.raises(ds.InputError, match=r"cannot write .*fields.*No space"):
        run("output.checkpoint_every=0.1", callbacks=fill_up)
    monkeypatch.setattr(disk, "reserve", reserve)
    assert_same_fields(run(resume=True), unbroken)


def test_a_write_that_fails_within_hdf5_stops_the_run_cleanly(unbroken, here):
    limit = "import resource; from mpi4py import MPI; resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, -1))"
    program = f"{limit}; import sys; from dist2shoc.cli.main import main; sys.exit(main())"
    settings = ["--out", "out", "--backend", "numpy", "--set", "output.checkpoint_every=0.1"]
    result = finish(start("-c", program, "run", "case.toml", *settings), 2)
    assert re.search("fields/.*h5: File too large", result.stderr) and "Traceback" not in result.stderr
    assert_same_fields(run(resume=True), unbroken)


def test_a_file_that_is_replaced_while_it_is_read_is_read_again(unbroken):
    path, reads = unbroken["line"].path, []

    def read(file):
        reads.append(len(file["time"]))
        if len(reads) == 1:
            shutil.copy(unbroken["plane"].path, "next.h5")
            os.replace("next.h5", path)
        return reads[-1]

    assert field_file.read_field_file(path, read) == 11 and reads == [21, 11]


def test_an_observable_may_not_change_its_meaning_within_a_column(here):
    write_case(here, f'{CASE}\n[output.observables]\nnorm_left = "abs(psi)^2 * (x < edge)"\nz = "psi"\n')
    first = from_case("case.toml", "constants.edge=0", backend="numpy").run(0.2, out="out")
    with pytest.raises(ds.InputError, match="norm_left: is no longer what its column holds"):
        run("constants.edge=1", resume=True)
    with pytest.raises(ds.InputError, match="z: is no longer what its column holds"):
        first.run(0.3, output=ds.Output(observables={"z": "2 * psi"}))
    run("constants.edge=0", "output.observables.z=(psi)", "output.observables.w=psi^2", resume=True)

    with mock.patch.object(charts, "save", lambda figure, target: figure):
        figure = charts.draw_observables(here / "out" / "observables.csv", None)
    drawn = {axes.get_title("right"): [line.get_label() for line in axes.lines] for axes in figure.axes}
    assert (drawn["norm"], drawn["norm_left"], drawn["z"]) == (["norm"], ["norm_left"], ["z_real", "z_imag"])


def test_check_counts_them_and_plot_draws_them(unbroken, here):
    report = json.loads(command("check", "case.toml", "--json").stdout)
    assert report["fields"]["line"] == {"shape": [24], "rows": 21, "bytes": 21 * 24 * 4}
    names = {os.path.basename(path) for path in command("plot", "unbroken").stdout.split()}
    drawn = {"field-line.png", "field-line.gif", "field-plane.png", "field-plane.gif", "field-point.png"}
    assert {name for name in names if name.startswith("field")} == drawn
