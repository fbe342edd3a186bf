"""Spectra, against exact ones; and looking at results afterwards."""

import csv
import math
import shutil

import h5py
import numpy as np
import pytest
from scipy.special import ive
from support import assert_close, assert_same_bits, command, from_case, rough, saved_psi, simulate, write_case

import dist2shoc as ds
from dist2shoc.cli import plot

pytestmark = pytest.mark.cuda_library
PARTS = ("incompressible", "compressible", "quantum")


def spectrum(grid, psi, a=0.5, **terms):
    return simulate(grid, ds.Equation(a, **terms), psi, backend="numpy").spectrum()


def test_smooth_state():
    grid = ds.Grid([24, 16, 18], [(0, 2 * math.pi)] * 3, "periodic")
    spectra = spectrum(grid, "(1 + 0.3 * cos(2 * y) * cos(2 * z)) * exp(0.5j * sin(x))")
    incompressible, compressible, quantum = (spectra[part] / (2 * math.pi) ** 3 for part in PARTS)
    assert spectra["k"][:4] == pytest.approx([0, 1, 2, 3]) and quantum.sum() == pytest.approx(0.09)
    assert incompressible[:5] == pytest.approx([0, 0, 0, 0.00125, 0], abs=1e-12)
    assert compressible[:5] == pytest.approx([0, 0.0625, 0, 0.00015625, 0], abs=1e-12)


@pytest.mark.parametrize(("boundary", "points"), [("periodic", 256), ("dirichlet", 257)])
def test_trapped_vortex(boundary, points):
    grid = ds.Grid([points] * 2, [(-8 + 1 / 32, 8 + 1 / 32)] * 2, boundary)
    spectra, width = spectrum(grid, "(x + 1j * y) * gaussian(x, y) / sqrt(pi)"), math.pi / 8
    assert [spectra[part].sum() for part in (*PARTS, "number")] == pytest.approx([0.5, 0, 0.5, 1], abs=1e-4)
    k = width * np.hypot(*np.ix_(*[np.arange(-20, 21)] * 2)).ravel()
    per_mode = k**2 / 16 * (ive(0, k**2 / 4) - ive(1, k**2 / 4)) ** 2 * width**2
    assert spectra["incompressible"][:14] == pytest.approx(
        np.bincount(np.rint(k / width).astype(int), per_mode)[:14], 2e-3
    )


@pytest.mark.parametrize("a", [0.7, -0.5, [0.2, 0.9], [0, 1]], ids=str)
def test_parts_add_up_to_the_kinetic_energy(a):
    grid = ds.Grid([48, 81], [(0, 2 * math.pi), (-8, 8)], ["periodic", "dirichlet"])
    psi = {"u": "gaussian(y) * (2 + sin(x + y)) * exp(1j * (cos(x) * y + x))", "v": "gaussian(y) * sin(x)", "r": 1}
    equation = ds.Equation({"u": a, "v": 0.3, "r": 0}, components=list(psi))
    simulation = simulate(grid, equation, psi, backend="numpy", order=8)
    spectra, integrals = simulation.spectrum(), simulation.observables()
    for suffix in ("", "_u", "_v", "_r"):
        assert sum(spectra[part + suffix].sum() for part in PARTS) == pytest.approx(integrals["kinetic" + suffix], 1e-4)
        assert spectra["number" + suffix].sum() == pytest.approx(integrals["norm" + suffix])


def test_parts_add_up_in_a_box_trap():
    spectra = spectrum(ds.Grid([17, 21], [(0, math.pi)] * 2), "(sin(x) + 1j * sin(2 * x) + sin(3 * x)) * sin(y)")
    assert sum(spectra[part].sum() for part in PARTS) == pytest.approx(17 * math.pi**2 / 8)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_back_ends_agree(compiled, precision):
    ours = rough((9, 7, 13), "periodic", backend=compiled, precision=precision)
    oracle = rough((9, 7, 13), "periodic", backend="numpy")
    spectra, expected = ours.spectrum(), oracle.spectrum()
    for columns in (PARTS, ["number"]):
        scale = sum(expected[column] for column in columns).max()
        for column in columns:
            assert_close(spectra[column], expected[column], 10 * np.finfo(ours.psi.dtype).eps * scale)


@pytest.mark.parametrize(
    ("grid", "a", "message"),
    [
        (ds.Grid([9], [(0, 1)], "periodic"), 1, "2-D or 3-D"),
        (ds.Grid([9, 9], [(0, 1)] * 2, ["periodic", "msd"]), 1, "msd walls along y the density is 1"),
        (ds.Grid([9, 9], [(0, 1)] * 2, "periodic"), [1, -1], "both signs"),
    ],
)
def test_refusals(grid, a, message):
    with pytest.raises(ds.InputError, match=message):
        spectrum(grid, 1, a)


@pytest.fixture
def run(here):
    return lambda *more, **how: from_case(write_case(here), "output.spectrum_every=0.5", *more).run(out="out", **how)


@pytest.mark.slow
def test_during_a_run_and_afterwards(here, run):
    run("time.end=0.7")
    last, results = run(resume=True).spectrum(), ds.load("out")
    assert [table["time"][0] for table in results.spectra] == [0, 0.5, 1]
    (here / "last.csv").write_text(text := command("spectrum", "out", ranks=2).stdout)
    header, *rows = csv.reader(text.splitlines())
    assert header == ["k", *PARTS, "number"]
    for name, printed in zip(header, np.array(rows, float).T, strict=True):
        assert_same_bits(results.spectra[-1][name], last[name])
        assert_close(printed, last[name])
    plot.command.main(["last.csv"], standalone_mode=False)
    assert (here / "last.png").exists()


def test_a_refused_spectrum_loses_no_result(here, run):
    run()
    for change, message in (("initial.psi=1", "vanish on its walls"), ("grid.boundary=neumann", "neumann does not")):
        with pytest.raises(ds.InputError, match=message):
            run(change, overwrite=True)
    assert len(ds.load("out").spectra) == 3
    run("time.end=0.1", overwrite=True)
    assert len(ds.load("out").spectra) == 1


def test_load(here, run):
    simulation, results = run(), ds.load(here / "out")
    assert results.times == pytest.approx([0, 0.25, 0.5, 0.75, 1]) and results.case["equation"]["a"] == 0.5
    assert_same_bits(results.observables["energy"], simulation.history["energy"])
    assert_same_bits(results.coordinates[1], simulation.coordinates[1].ravel())
    assert_same_bits(results.states[-1][3, ::2], simulation.psi[3, ::2])
    assert_same_bits(np.asarray(results.states[1]), saved_psi(results.states[1].path))
    assert_same_bits(simulation.gather(), simulation.psi)
    (state,) = ds.load("out/checkpoint.h5").states
    with h5py.File(state.path, "r+") as file:
        file["psi"][2, 2] = 5
    with pytest.raises(ds.InputError, match="damaged"):
        state[...]
    shutil.copy(results.states[0].path, state.path)
    with pytest.raises(ds.InputError, match="replaced"):
        state[0]
