"""Ensembles: their means against exact values, their standard errors, and their folders."""

import math
import signal

import h5py
import numpy as np
import pytest
import xarray
from support import command, finish, from_case, on_numpy, refusal, simulate, start, wait_for, write_case
from support.ensembles import ENSEMBLE, assert_same_ensembles, assert_within_errors

import dist2shoc as ds
from dist2shoc.io import scratch
from dist2shoc.io.ensemble_file import read_progress
from dist2shoc.simulation.ensemble import run


@pytest.fixture
def ensemble(here):
    """Returns a simulation of the shared ensemble, given some overrides."""
    return lambda *overrides: from_case(write_case(here, ENSEMBLE), *overrides, backend="numpy")


def line(points, length):
    return ds.Grid([points], [(0, length)], "periodic")


@pytest.mark.parametrize(
    "start", [{"psi": "sqrt(8) + noise(x, seed=trajectory)"}, {"psi": "sqrt(8)", "noise": ds.Noise(initial=0.5)}]
)
def test_n1_wigner_dephasing(start):
    simulation = simulate(line(4096, 2048), ds.Equation(a=0, s=-0.25), ensemble=ds.Ensemble(30), **start)
    means = simulation.run(1, output=ds.Output(observables={"mean": "psi / 2048"})).history
    assert_within_errors(means, "mean_real", -1.1945782)
    assert_within_errors(means, "mean_imag", -1.1566825)
    assert simulation.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["2shoc", "split-step"])
def test_n2_pair_creation(scheme):
    grid = line(16, 2 * math.pi)
    psi = f"100 + noise(x, seed=trajectory) / sqrt(2 * {grid.spacing[0]})"
    simulation = simulate(grid, ds.Equation(0.5, -1e-4), psi, ensemble=ds.Ensemble(600), scheme=scheme)
    observables = {"forward": "psi * exp(-1j * x)", "backward": "psi * exp(1j * x)"}
    own = simulation.run(1, output=ds.Output(observables=observables)).trajectories
    held = (
        sum(own[f"{name}_{part}"][:, -1] ** 2 for name in observables for part in ("real", "imag")) / (4 * math.pi)
        - 0.5
    )
    assert abs(held.mean() - 0.646909) < 4 * held.std() / math.sqrt(len(held))
    assert simulation.warnings == []


def test_n3_heating_from_nothing():
    equation, count = ds.Equation(0.5, potential=1, damping=0.25), 600
    simulation = simulate(line(16, 8), equation, 0, noise=ds.Noise(0.5, seed=1), ensemble=ds.Ensemble(count)).run(1)
    assert_within_errors(simulation.history, "norm", 1.617171)
    assert simulation.history["norm_stderr"][-1] * math.sqrt(count) == pytest.approx(0.458088, rel=4 / math.sqrt(count))
    assert simulation.warnings == []


@pytest.mark.slow
def test_n4_interacting_equilibrium():
    equation, output = ds.Equation(0.5, -1, -1, damping=0.3), ds.Output(5, observables={"squared": "abs(psi)^4"})
    simulation = simulate(line(1024, 512), equation, 0, noise=ds.Noise(0.5), ensemble=ds.Ensemble(24), scheme="cd")
    own = simulation.run(100, output=output).trajectories
    density, squared = (own[name][:, 8:].mean(axis=1) / 512 for name in ("norm", "squared"))
    for values, exact in ((density, 0.8142615), (squared / density**2, 1.499507)):
        assert abs(values.mean() - exact) < 4 * values.std() / math.sqrt(len(values))
    assert simulation.warnings == []


@pytest.mark.slow
def test_a_condensing_ring_agrees_with_xmds2():
    """The means and standard errors are those of 1000 paths in XMDS2 3.1.0, from scripts/benchmarks/many_runs.py."""
    equation, output = ds.Equation(0.5, -1, -1, damping=0.1), ds.Output(observables={"squared": "abs(psi)^4"})
    options = {"noise": ds.Noise(0.1), "ensemble": ds.Ensemble(300), "progress": "none"}
    means = ds.Simulation(line(256, 128), equation, 0, **options).run(10, output=output).history
    for name, theirs, error in [("norm", 25.4093, 0.0753), ("squared", 9.0153, 0.0514)]:
        assert abs(means[name][-1] - theirs) < 4 * math.hypot(error, means[f"{name}_stderr"][-1])


def test_the_means_and_errors_are_those_of_the_trajectories_run_one_by_one(ensemble):
    ensemble().run(out="out")
    results = ds.load("out")
    singles = [
        ds.load(f"{n}") for n in range(6) if ensemble("ensemble.trajectories=1", f"ensemble.first={n}").run(out=f"{n}")
    ]
    assert results.observables["time"] == pytest.approx([0, 0.1, 0.2, 0.21], abs=1e-14)
    assert results.trajectories["trajectory"].tolist() == list(range(6))

    def assert_mean_of(values, mean, error, tolerance=1e-12):
        assert mean == pytest.approx(np.mean(values, axis=0), rel=tolerance)
        assert error == pytest.approx(np.std(values, axis=0, ddof=1) / math.sqrt(6), rel=tolerance)

    for name in ("norm", "energy", "squared"):
        own = np.array([each.observables[name] for each in singles])
        assert np.array_equal(results.trajectories[name], own)
        assert_mean_of(own, results.observables[name], results.observables[f"{name}_stderr"])
    for name, field in results.fields.items():
        assert_mean_of([each.fields[name][...] for each in singles], field[...], field.stderr[...], 1e-6)
    assert np.array_equal(results.states[-1], singles[0].states[-1])
    with xarray.open_dataset("out/fields/density.h5", engine="h5netcdf") as data:
        assert data["values_stderr"].dims == ("time", "x")
        assert data["time"].values == pytest.approx([0, 0.15])


@pytest.mark.parametrize("method", [{}, {"integrator": "auto"}, {"scheme": "split-step"}])
@pytest.mark.parametrize("potential", ["trajectory * cos(x)", "trajectory * cos(x) * (t > 0.13) * sin(9 * t)"])
def test_trajectories_with_their_own_steps_are_observed_at_the_same_times(method, potential):
    equation = ds.Equation("0.5 + trajectory", potential=potential)
    simulation = on_numpy(line(24, 2 * math.pi), equation, 1, ensemble=ds.Ensemble(3), **method)
    own = simulation.run(0.301, output=ds.Output(0.1)).trajectories
    assert own["time"] == pytest.approx(np.tile([0, 0.1, 0.2, 0.3, 0.301], (3, 1)), abs=1e-12)
    alone = on_numpy(
        line(24, 2 * math.pi), ds.Equation(2.5, potential=potential.replace("trajectory", "2")), 1, **method
    )
    assert own["kinetic"][2, 2] == pytest.approx(alone.run(0.2).history["kinetic"][-1], rel=0.01)


@pytest.mark.parametrize(
    "more", [[], ["ground_state.norm=8", "noise.initial=0.1", "initial.psi=1"], ["equation.s=-speed"]]
)
def test_neither_more_trajectories_nor_folders_nor_scratch_files_change_a_bit(ensemble, here, monkeypatch, more):
    ensemble(*more).run(out="at-once")
    assert [path.name for path in here.glob("at-once/trajectories/*")] == ["000000000"]
    monkeypatch.setattr(run, "LONG_SECONDS", 0)
    monkeypatch.setattr(scratch, "MAX_BYTES_IN_MEMORY", 0)
    ensemble(*more, "ensemble.trajectories=2").run(out="out")
    ensemble(*more).run(out="out", resume=True)
    assert_same_ensembles("out", "at-once")
    assert [path.name for path in here.glob("out/trajectories/*")] == ["000000000"]


def test_a_long_trajectory_goes_on_from_its_own_checkpoint(ensemble):
    ensemble().run(out="unbroken")
    seen = []

    def stop_in_the_first(simulation):
        seen.append((simulation.trajectory, simulation.step))
        if len(seen) == 2:
            signal.raise_signal(signal.SIGUSR1)

    with pytest.raises(ds.Stopped, match="stopped by SIGUSR1 with 0 of 6 trajectories in out"):
        ensemble().run(out="out", callbacks=stop_in_the_first)
    ensemble().run(out="out", callbacks=stop_in_the_first, resume=True)
    assert len(seen) == len(set(seen)) == 6 * 4
    assert_same_ensembles("out", "unbroken")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("noise.seed=3", r"noise\.seed changed"),
        ("time.end=1", r"time\.end changed"),
        ("output.observe_every=0.05", r"output\.observe_every changed"),
        ("constants.speed=0.2 * trajectory", r"initial\.psi changed"),
        ("equation.damping=0.1 + trajectory", r"equation\.damping changed"),
        ("ensemble.first=1", r"ensemble\.first changed|initial\.psi changed"),
        ("ensemble.trajectories=1", "is fewer than the 2"),
    ],
)
def test_resuming_another_ensemble_is_refused_and_loses_nothing(ensemble, here, change, message):
    ensemble("ensemble.trajectories=2").run(out="out")
    before = (here / "out" / "ensemble.h5").read_bytes()
    with pytest.raises(ds.InputError, match=message):
        ensemble(change).run(out="out", resume=True)
    assert (here / "out" / "ensemble.h5").read_bytes() == before


def test_a_folder_holds_an_ensemble_or_a_single_run(ensemble, here):
    single = from_case(write_case(here), "time.end=0", backend="numpy")
    ensemble("output.snapshot_every=0.1").run(out="out")
    assert len(list(here.glob("out/trajectories/*/snapshots/*.h5"))) == 6 * 3
    with pytest.raises(ds.InputError, match="already holds results"):
        ensemble().run(out="out")
    with pytest.raises(ds.InputError, match=r"time\.dt"):
        ensemble("time.dt=1").run(out="out", overwrite=True)
    with pytest.raises(ds.InputError, match="holds an ensemble"):
        single.run(out="out", resume=True)
    assert ds.load("out").case["ensemble"]["trajectories"] == 6
    single.run(out="out", overwrite=True)
    assert ds.load("out").trajectories == {}
    with pytest.raises(ds.InputError, match="holds a single run"):
        ensemble().run(out="out", resume=True)


def test_a_damaged_file_is_refused(ensemble):
    ensemble("ensemble.trajectories=2").run(out="out")
    with h5py.File("out/ensemble.h5") as file:
        offset = file["sums/observables/mean"].id.get_chunk_info(0).byte_offset
    with open("out/ensemble.h5", "r+b") as stream:
        stream.seek(offset)
        stream.write(b"damage")
    with pytest.raises(ds.InputError, match=r"ensemble\.h5 is damaged"):
        ensemble().run(out="out", resume=True)


@pytest.mark.parametrize("failing", [0, 2])
def test_a_trajectory_that_blows_up_is_reported_and_the_others_go_on(ensemble, failing):
    settings = f"initial.psi=1 + 99 * (trajectory == {failing})", "time.dt=0.01", "time.allow_unstable=true"
    for resume in (False, True):
        with pytest.raises(ds.BlowUp, match=rf"1 of 6 trajectories failed \({failing}\)"):
            ensemble(*settings).run(out="out", resume=resume)
    results = ds.load("out")
    own = results.trajectories["norm"][:, -1]
    assert np.isnan(own).tolist() == [number == failing for number in range(6)]
    assert results.observables["norm"][-1] == pytest.approx(np.nanmean(own))
    assert [each.name for each in results.warnings] == ["ensemble"]


def test_the_trajectories_warnings_are_counted():
    grid, psi = ds.Grid([33], [(-8, 8)]), "gaussian(x - 3.5 * trajectory, width=1.2)"
    (warning,) = on_numpy(grid, ds.Equation(0.5), psi, ensemble=ds.Ensemble(3)).run(0).warnings[-1:]
    assert (warning.name, warning.message.partition(":")[0]) == ("box", "in 1 of 3 trajectories, first in 2")


def test_trajectory_is_a_name_only_in_an_ensemble_and_gives_way_to_the_cases_own(ensemble, here):
    assert ensemble("constants.speed=0", "constants.trajectory=2", "time.end=0").run().history["norm_stderr"] == [0]
    with pytest.raises(ds.InputError, match=r"time\.end: must be the same in every trajectory"):
        ensemble("time.end=1 + speed")
    with pytest.raises(ds.InputError, match="unknown name 'trajectory'"):
        from_case(write_case(here), "initial.psi=trajectory")


@pytest.mark.slow
def test_a_killed_ensemble_resumes_on_other_ranks_and_is_checked_and_drawn(here):
    line = (
        "run",
        write_case(here, ENSEMBLE),
        "--set=ensemble.trajectories=500",
        "--set=constants.speed=0",
        "--backend=numpy",
    )
    process = start("-m", "dist2shoc", *line, "--out=out")
    wait_for(lambda: (here / "out" / "observables.csv").exists())
    process.kill()
    finish(process, -signal.SIGKILL)
    done = read_progress(here / "out" / "ensemble.h5").done
    assert 0 < done < 500
    line = *line, f"--set=ensemble.trajectories={done + 5}"
    assert f"{done} are done already" in command(*line, "--out=out", "--resume", ranks=2).stdout
    command(*line, "--out=unbroken")
    assert_same_ensembles("out", "unbroken")
    assert "ensemble   6 trajectories, each on 2 rank(s)" in command("check", "case.toml", "--ranks=12").stdout
    assert {"observables.png", "field-density.png", "state.png"} <= set(
        command("plot", "out", "--no-animation").stdout.replace("/", " ").split()
    )
    assert "ranks_per_run: should divide" in refusal(*line, "--ranks-per-run=2")
