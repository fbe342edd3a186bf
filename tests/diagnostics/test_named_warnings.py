"""Warnings have names, stay with the results, and can be ignored. They change nothing else."""

import json

import numpy as np
import pytest
from support import ROOT, assert_same_bits, command, on_numpy, refusal, write_case

import dist2shoc as ds
from dist2shoc.case.checks import WARNING_NAMES

SPREADING = ds.Grid([41], [(-5, 5)]), ds.Equation(0.5), "gaussian(x)"


def names(holder):
    return [warning.name for warning in holder.warnings]


def test_a_warning_is_kept_through_resumes_and_shown_again(here, caplog, capsys):
    first = on_numpy(*SPREADING).run(2, out="out")
    assert names(first) == ["box"] and caplog.messages == [f"[box] {first.warnings[0].message}"]
    assert first.warnings[0].message in capsys.readouterr().err
    resumed = on_numpy(*SPREADING).run(2.5, out="out", resume=True)
    assert resumed.warnings == first.warnings and len(caplog.messages) == 1
    assert first.warnings[0].message in capsys.readouterr().err
    assert ds.load("out").warnings == ds.load("out/checkpoint.h5").warnings == first.warnings
    assert first.warnings[0].message in caplog.messages[-1] and "box" in repr(ds.load("out"))
    assert json.loads((here / "out" / "warnings.json").read_text()) == [first.warnings[0]._asdict()]


def test_a_warning_goes_with_the_results_that_it_was_about(here):
    on_numpy(*SPREADING).run(2, out="out")
    on_numpy(*SPREADING).run(0.1, out="out", overwrite=True)
    assert ds.load("out").warnings == [] and not (here / "out" / "warnings.json").exists()


def test_a_run_that_fails_keeps_its_warnings(here):
    def fail(simulation):
        if simulation.warnings:
            raise ds.BlowUp("at the first warning")

    with pytest.raises(ds.BlowUp):
        on_numpy(*SPREADING).run(2, output=ds.Output(snapshot_every=3), callbacks=[(0.1, fail)], out="out")
    assert names(ds.load("out")) == ["box"]


@pytest.mark.parametrize("checks", [ds.Checks(ignore=["box"]), ds.Checks("BOX, norm"), ds.Checks(tolerance=0.9)])
def test_silencing_changes_no_bit_and_may_begin_on_a_resume(here, checks, caplog):
    warned = on_numpy(*SPREADING).run(2)
    caplog.clear()
    on_numpy(*SPREADING).run(warned.dt * 3, dt=warned.dt, out="out")
    silent = on_numpy(*SPREADING, checks=checks).run(2, out="out", resume=True)
    assert_same_bits(silent.psi, warned.psi)
    assert not silent.warnings and not ds.load("out").warnings and not caplog.text


def test_an_unknown_name_is_refused(here):
    assert "checks.ignore: no warning is named 'boxes'. Did you mean 'box'?" in refusal(
        "check", write_case(here), "--set", 'checks.ignore=["boxes"]'
    )


def test_every_name_is_documented():
    page = (ROOT / "docs" / "errors.md").read_text()
    assert [name for name in WARNING_NAMES if f"| `{name}` |" not in page] == []


def test_the_command_ends_with_the_warnings_and_status_0(here):
    result = command(
        "run",
        write_case(here),
        "--set",
        "grid.bounds=[[-2, 2], [-5, 5]]",
        "--set",
        "time.end=0",
        "--set",
        "time.dt=1e-3",
        "--backend=numpy",
    )
    assert "warning: [box]" in result.stderr and result.stderr.splitlines()[-1].startswith("  [box]")


def jeans_growth(refreshes, as_callable=False):
    """Return the growth of a self-gravitating ripple whose V a callback updates, and the simulation."""
    grid = ds.Grid([32], [(0, 2 * np.pi)], "periodic")
    k, start = np.fft.fftfreq(32, 1 / 32), np.sqrt(1 + 1e-4 * np.cos(grid.coordinates(0)))

    def well(psi):
        return np.fft.ifft(-np.fft.fft(abs(psi) ** 2) / np.where(k, k * k, np.inf)).real

    def update(simulation):
        potential[:] = well(simulation.psi)
        if refreshes:
            simulation.refresh_potential()

    potential = well(start)
    equation = ds.Equation(0.5, potential=(lambda x: potential) if as_callable else potential)
    simulation = on_numpy(grid, equation, start).run(4, dt=0.01, callbacks=[(0.01, update)])
    return 2e4 * np.fft.fft(abs(simulation.psi) ** 2)[1].real / 32, simulation


@pytest.mark.parametrize("as_callable", [False, True])
def test_an_array_that_changes_after_it_was_read(as_callable):
    (warning,) = jeans_growth(False, as_callable)[1].warnings
    assert warning.name == "potential" and "refresh_potential()" in warning.message
    growth, refreshed = jeans_growth(True, as_callable)
    assert growth == pytest.approx(np.cosh(4 * 0.75**0.5), rel=0.02) and not refreshed.warnings


def test_an_array_that_changes_between_runs_but_not_a_random_callable():
    grid, potential = ds.Grid([8], [(0, 8)], "periodic"), np.zeros(8)
    simulation = on_numpy(grid, ds.Equation(potential=potential), 1).run(0.1).run(0.2)
    assert not simulation.warnings
    potential[3] = 1e-9
    assert names(simulation.run(0.3)) == ["potential"]
    random = np.random.default_rng(0)
    disorder = ds.Equation(potential=lambda x: 1e-3 * random.random(x.shape))
    assert not on_numpy(grid, disorder, 1).run(0.1).run(0.2).warnings
