"""The studies run end to end and count right. No test here depends on how fast anything is."""

import json

import numpy as np
import pytest
from support import command, plane_bytes

from dist2shoc.backends.choice import Machine
from dist2shoc.case.grid import Grid
from dist2shoc.cli import verify
from dist2shoc.errors import Dist2shocError
from dist2shoc.parallel.resources import allowed_cores
from dist2shoc.parallel.world import alone
from dist2shoc.studies import paper, projection, scaling

TINY = ("--shape", "8,9,10", "--steps", "3", "--repeats", "2")


def test_verify_fails_on_a_mismatch(here, monkeypatch):
    monkeypatch.setitem(paper.QUICK, 2, (1, 0.01))
    monkeypatch.setitem(paper.PUBLISHED, (2, "cd"), ([0.059782 * 1.002], [0.062855]))
    with pytest.raises(Dist2shocError, match="1 of 2 columns"):
        verify.command.main(["--dim", "2"], standalone_mode=False)


@pytest.mark.slow
def test_verify_by_default(here):
    output = command("verify", "--threads", "1").stdout
    assert "all 24 columns match" in output and "1.1492e-03 (1.1492e-03)" in output
    assert (here / "results" / "verify" / "convergence.png").exists()


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_2shoc_on_25_points_is_about_as_accurate_as_cd_on_97():
    coarse = paper.solve(Machine("cpu", 1), alone(), 3, "2shoc", 2, None)
    fine = paper.solve(Machine("cpu", 1), alone(), 3, "cd", 8, None)
    assert (coarse.points, fine.points) == (25, 97)
    assert fine.agrees and coarse.errors[0] == pytest.approx(fine.errors[0], rel=0.25)


@pytest.mark.slow
def test_bench_reports_what_was_really_sent(here):
    result = json.loads(command("bench", *TINY, "--boundary", "periodic", "--backend", "cpu", ranks=2).stdout)
    assert (result["messages_per_step"], result["halo_bytes_per_step"]) == (16, 16 * plane_bytes((8, 9, 10)))
    assert result["rate"] == pytest.approx(8 * 9 * 10 / result["seconds_per_step"])
    assert result["compute_seconds_per_step"] + result["halo_wait_seconds_per_step"] == pytest.approx(
        result["seconds_per_step"]
    )
    assert result["bandwidth_share"] == pytest.approx(240 * result["rate"] / result["stream_bandwidth"])
    assert result["io_seconds_per_checkpoint"] > 0 and result["peak_memory_bytes"] > result["array_bytes"]
    assert result["hardware"]["processor"] and result["versions"]["mpi"]
    assert not list(here.iterdir())


@pytest.mark.slow
def test_a_scaling_study_of_leapfrog_sends_half_the_messages(here):
    output = command(
        "scaling", "strong", "--ranks", "2", *TINY, "--integrator", "auto", "--no-io", "--out", "study"
    ).stdout
    result = json.loads((here / "study" / "strong-00002.json").read_text())
    assert (result["integrator"], result["messages_per_step"]) == ("leapfrog", 4) and "by leapfrog" in output
    assert result["simulated_time_per_second"] == pytest.approx(result["dt"] / result["seconds_per_step"])


def test_bench_on_the_gpu(cuda, monkeypatch):
    from dist2shoc.studies import bench

    monkeypatch.setattr(bench, "COPY_POINTS", 1000)
    result = bench.run_bench(bench.bench_case((9, 7, 13)), Machine("cuda"), alone(), 2, 1, None)
    assert result["bytes_per_point_step"] == 240 and result["hardware"]["gpu"] and result["bandwidth_share"] > 0


@pytest.mark.slow
def test_weak_scaling_marks_runs_with_more_ranks_than_cores(here):
    counts = [1, 3]
    command("scaling", "weak", "--ranks", "1,3", *TINY, "--no-io", "--backend", "cpu", "--out", "study")
    (points,) = scaling.gather(here / "study").values()
    assert [point.result["shape"][0] for point in points] == [8, 24]
    assert [point.efficiency is None for point in points] == [count > len(allowed_cores()) for count in counts]
    assert command("plot", "study").stdout.strip() == "study/scaling.png"


@pytest.mark.slow
def test_scaling_compares_slabs_with_pencils(here):
    output = command(
        "scaling", "weak", "--ranks=1,2", "--split=slabs", "--split=1,2", *TINY, "--no-io", "--out=study"
    ).stdout
    (points,) = scaling.gather(here / "study").values()
    assert [point.result["shape"] for point in points] == [[8, 9, 10], [16, 9, 10], [8, 18, 10]]
    assert "1 x 2 pencils" in output and (here / "study" / "scaling.png").exists()


def test_speedup_and_efficiency(here):
    common = {"format": "dist2shoc-bench-1", "scaling": "strong", "shape": [64], "boundary": ["msd"], "threads": 1}
    common |= {"scheme": "2shoc", "precision": "double", "backend": "cpu"}
    for ranks, rate in ((2, 10), (8, 30), (16, 5)):
        (here / f"{ranks}.json").write_text(
            json.dumps(common | {"ranks": ranks, "rate": rate, "oversubscribed": ranks > 8})
        )
    (points,) = scaling.gather(here).values()
    assert [(point.speedup, point.efficiency) for point in points] == [(1, 1), (3, 0.75), (None, None)]


@pytest.mark.slow
def test_compactness_study(here):
    assert (
        "2 times the messages of `wide`, and 1 times the bytes"
        in command("compactness", "--quick", "--out", "study").stdout
    )
    study = json.loads((here / "study" / "compactness.json").read_text())
    assert {row["scheme"]: row["messages"] for row in study["slabs"]} == {
        "2shoc": 16,
        "2shoc-single": 16,
        "2shoc-multi": 16,
        "wide": 8,
        "cd": 8,
    }
    assert [row["messages"] for row in study["rivalry"]["steps"]] == [16, 2]
    compact, fourier = (row["error"] for row in study["rivalry"]["vortex_lines"] if row["points"] == 24)
    assert fourier < compact < 0.01
    assert (here / "study" / "compactness.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["rk4", "leapfrog"])
def test_projection_is_labelled(here, integrator):
    output = command("project", "--quick", "--integrator", integrator, "--out", "study").stdout
    assert f"Parameters, for {integrator}" in output
    assert "a projection, not a measurement" in output and "| 1024 " in output
    assert command("plot", "study").stdout.strip() == "study/projection.png"


def test_model_by_hand():
    assert projection._fit_costs(np.array([[1, 1], [1, 2], [1, 10]]), np.array([5, 7, 23])) == pytest.approx([3, 2])
    exposed = projection.CostModel(1, 1, face_point=2, launches=[10, 20, 30], latency=1, link=16, is_gpu=False)
    assert exposed.strong_efficiency(10, 2, "slabs") == pytest.approx(1010 / (2 * (20 + 500 + 2 * 200 + 8 * 201)))
    assert exposed.strong_efficiency(10, 4, "pencils") == pytest.approx(1010 / (4 * (30 + 250 + 2 * 200 + 8 * 201)))
    assert exposed.strong_efficiency(10, 6, "slabs") is None
    assert (
        projection.CostModel(1, 1, 0, [0, 0, 0], latency=1, link=1e9, is_gpu=True).strong_efficiency(100, 4, "slabs")
        == 1
    )


def test_a_leapfrog_step_is_projected_to_take_a_third_of_rk4s_on_one_gpu():
    grid = Grid([512] * 3, [(0, 1)] * 3, "periodic")
    rk4, leapfrog = (projection.assumed_gpu(integrator=name).step_seconds(grid, (1, 1)) for name in ("rk4", "leapfrog"))
    assert leapfrog / rk4 == pytest.approx(80 / 240, rel=0.01)


def test_pencils_are_projected_to_scale_where_slabs_do_not():
    gpu = projection.assumed_gpu(1800e9, 20e-6, 25e9)
    assert gpu.weak_efficiency(512, 1024, "slabs") < 0.1 and gpu.weak_efficiency(512, 1024, "pencils") >= 0.9
