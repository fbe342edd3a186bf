"""Sweeps: their points, their table, their failures, and their Slurm job."""

import csv
import os
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import CASE, command, from_case, refusal, write_case
from support.ensembles import ENSEMBLE

import dist2shoc as ds
from dist2shoc.sweeps.points import Point, points_of, split_values

SWEPT = "[constants]\ng = 1\n" + CASE.replace("s = -1.0", 's = "-g"').replace("end = 1.0", "end = 0.05")
QUIET = {"backend": "numpy", "progress": "none"}
HOSTILE = ["../../x", "$(touch made)", "`touch made`", '"a, b"', "it's", "1 / 2", "a\nb"]


def rows_in(folder):
    with open(f"{folder}/sweep.csv", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2, 5", ["1", "2", "5"]),
        ("[8, 8],[16, 16]", ["[8, 8]", "[16, 16]"]),
        ("hypot(x, y),{ file = 'a,b' }", ["hypot(x, y)", "{ file = 'a,b' }"]),
        ('"a,]\\",b",c', ['"a,]\\",b"', "c"]),
    ],
)
def test_commas_within_brackets_and_quotes_do_not_split(text, values):
    assert split_values(text) == values


def test_a_scripts_values_become_the_text_that_a_command_line_would_give():
    values = [np.float64(0.5), True, "x^2", np.array([8, 8]), {"up": "x", "down": 1}]
    texts = [point.values["a.b"] for point in points_of({"a.b": values})]
    assert texts == ["0.5", "true", "x^2", "[8, 8]", '{ "up" = "x", "down" = 1 }']


@given(st.lists(st.text("./\\$'\" ,=%é\0a" + "x" * 5, min_size=1, max_size=200), min_size=2, max_size=2, unique=True))
def test_different_values_get_different_plain_folders(values):
    one, other = (Point({"constants.g": value}).folder_name for value in values)
    assert one != other
    assert len(one) < 255 and one.isascii() and ".." not in one and not set(one) & set("/\\$'\" \0")


def test_each_point_is_the_run_with_those_settings(here):
    vary = {"constants.g": [1, 2], "grid.shape": [[24, 20], [30, 20]]}
    table = ds.sweep(write_case(here, SWEPT), vary, ["equation.a=0.4"], out="out", **QUIET)
    assert (table["constants.g"].tolist(), table["grid.shape"][1], table.failures) == ([1, 1, 2, 2], "[30, 20]", [])
    alone = from_case("case.toml", "constants.g=2", "grid.shape=[30, 20]", "equation.a=0.4", backend="numpy").run()
    row = rows_in("out")[-1]
    assert {name: float(row[name]) for name in alone.history} == {
        name: values[-1] for name, values in alone.history.items()
    }
    assert np.array_equal(ds.load(here / "out" / row["folder"]).states[-1], alone.psi)
    assert (here / "out" / "sweep.png").exists()


def test_a_stopped_sweep_resumes_and_takes_more_values_without_running_a_point_again(here):
    path = write_case(here, SWEPT)
    ds.sweep(path, "constants.g=1", out="out", **QUIET)
    first = (here / "out" / "constants.g=1" / "checkpoint.h5").stat().st_mtime_ns
    with pytest.raises(ds.InputError, match="already holds results"):
        ds.sweep(path, "constants.g=1", out="out", **QUIET)
    with pytest.raises(ds.Stopped, match="stopped by the wall time with 1 of 2 points"):
        ds.sweep(path, "constants.g=1,2", out="out", resume=True, walltime=0, **QUIET)
    assert [row["status"] for row in rows_in("out")] == ["ok", "unfinished"]
    resumed = ds.sweep(path, "constants.g=1,2", out="out", resume=True, **QUIET)
    np.testing.assert_equal(dict(resumed), dict(ds.sweep(path, "constants.g=1,2", **QUIET)))
    assert (here / "out" / "constants.g=1" / "checkpoint.h5").stat().st_mtime_ns == first


def test_a_point_may_be_an_ensemble(here):
    table = ds.sweep(write_case(here, ENSEMBLE), {"noise.temperature": [0.1, 1]}, ["ensemble.trajectories=2"], **QUIET)
    assert table["norm"][0] < table["norm"][1] and (table["norm_stderr"] > 0).all()


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("g=1,2", "takes TABLE.KEY=VALUE"),
        ("constants.g=1,,2", "takes TABLE.KEY=VALUE"),
        ("constants.g=1,1", "with one value twice"),
        (["constants.g=1", "constants.g=2"], "has constants.g twice"),
        ("constants.gg=1,2", "never mentions gg"),
        ("time.ned=1,2", r"--vary time\.ned: unknown key"),
    ],
)
def test_refusals_come_before_any_run(here, vary, message):
    with pytest.raises(ds.InputError, match=message):
        ds.sweep(write_case(here, SWEPT), vary, out="out", **QUIET)
    assert not (here / "out").exists()


@pytest.mark.slow
def test_failed_points_show_in_the_table_and_the_status_and_values_stay_text(here):
    values = ["1e6", "2", *HOSTILE]
    line = write_case(here, SWEPT), f"--vary=constants.g={','.join(values)}", "--set=time.allow_unstable=true"
    assert "7 of 9 points failed" in refusal("sweep", *line, "--out=a/b/out", "--backend=numpy", status=3, ranks=2)
    rows = rows_in("a/b/out")
    assert [row["constants.g"] for row in rows] == values
    assert [row["exit_status"] for row in rows] == list("302222202")
    assert "blew up" in rows[0]["message"] and rows[0]["status"] == "failed" and rows[0]["norm"] == "nan"
    assert [sorted(os.listdir(folder)) for folder in (".", "a", "a/b")] == [["a", "case.toml"], ["b"], ["out"]]
    assert command("plot", "a/b/out").stdout == "a/b/out/sweep.png\n"


@pytest.mark.parametrize(
    "line", [["sweep", "my case.toml", "--vary", f"a.b={','.join(HOSTILE)}"], ["case.toml", "--ranks-per-run=2"]]
)
def test_the_slurm_job_passes_each_argument_on_as_it_is(here, line):
    script = command("job-script", "--ranks=4", "--time=1:00:00", *line).stdout
    assert "#SBATCH --time=1:00:00\n#SBATCH --ntasks=4\n" in script
    srun = "srun() { printf '%s\\0' \"$@\"; }\n"
    passed = subprocess.run(["bash"], input=srun + script, capture_output=True, text=True, check=True).stdout.split(
        "\0"
    )
    name, *rest = line if "sweep" in line else ["run", *line]
    assert passed[passed.index("dist2shoc") + 1 : -1] == [name, "--resume", *rest]
    assert os.listdir() == []


def test_loading_a_sweeps_folder_names_a_run_in_it(here):
    ds.sweep(write_case(here, SWEPT), {"constants.g": [1]}, out="out", **QUIET)
    with pytest.raises(ds.InputError, match=r"Name one of the runs in it, such as out/constants\.g=1"):
        ds.load("out")
