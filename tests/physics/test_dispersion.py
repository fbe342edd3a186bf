"""Any dispersion in split-step, against exact solutions and the stencil's spin-orbit coupling."""

import math

import numpy as np
import pytest
import scipy.linalg
from support import (
    ROOT,
    SHAPES,
    assert_close,
    assert_matches_numpy,
    assert_same_bits,
    dispersive,
    error_against_exact,
    few_steps,
    from_case,
    on_numpy,
    relative_error,
    slow_but,
    write_case,
)

import dist2shoc as ds
from dist2shoc.examples import example_text
from dist2shoc.physics import dispersion

LINE = ds.Grid([512], [(-32, 32)], "periodic")
QUARTIC = ds.Equation(s=1, dispersion="k^2 / 2 + k^4 / 40")
SPECTRAL = "solver.scheme=split-step", "grid.boundary=periodic"


def spectral(grid, equation, psi, **options):
    return on_numpy(grid, equation, psi, scheme="split-step", **options)


@pytest.mark.parametrize("order", [None, 2, 4, 6])
def test_k5_a_soliton_with_quartic_dispersion(order):
    options = {"scheme": "split-step", "time_order": order, "backend": "numpy"}
    assert error_against_exact(LINE, QUARTIC, "sqrt(3) * sech(x)^2 * exp(1.6j * t)", 1, **options) < 1e-3


def test_k5_is_the_ground_state():
    simulation = spectral(LINE, QUARTIC, "gaussian(x)")
    assert simulation.relax(norm=4)["chemical_potential"] == pytest.approx(-1.6, abs=1e-8)
    assert simulation.run(1).warnings == []


def test_k6_third_order_dispersion_moves_the_centre():
    simulation = spectral(LINE, ds.Equation(dispersion="k^2 / 2 + 0.1 * kx^3"), "exp(-x^2 / 2)").run(2)
    assert simulation.history["mean_x"][-1] == pytest.approx(0.3, abs=1e-10)
    assert simulation.history["kinetic"] == pytest.approx(math.sqrt(math.pi) / 4, abs=1e-12)
    assert simulation.warnings == []


@pytest.mark.slow
def test_the_raman_soliton_agrees_with_gnlse(here):
    simulation = from_case(write_case(here, example_text("raman-soliton"))).run()
    assert relative_error(simulation.psi[::2], np.load(ROOT / "tests" / "data" / "gnlse_raman.npz")["final"]) < 1e-3
    assert simulation.warnings == []


def test_the_usual_dispersion_gives_the_usual_run():
    grid, terms = ds.Grid([24, 15], [(-6, 6), (-5, 5)], "periodic"), {"s": -1, "potential": "x^2 / 9", "damping": 0.1}
    equations = ds.Equation(a=[0.5, 0.7], **terms), ds.Equation(dispersion="kx^2 / 2 + 0.7 * ky^2", **terms)
    usual, ours = (few_steps(spectral(grid, each, "gaussian(x, y) + 0.01 * noise(x, y)")) for each in equations)
    assert_close(ours.psi, usual.psi)
    assert ours.observables() == pytest.approx(usual.observables(), abs=1e-10)


def test_the_nyquist_mode_has_no_odd_part():
    simulation = spectral(ds.Grid([8], [(0, 8)], "periodic"), ds.Equation(dispersion="kx + k^2"), "cos(pi * x)")
    assert_close(simulation.psi * np.exp(-1j * math.pi**2), simulation.run(1).psi)


def test_te_tm_splitting_turns_each_plane_wave_by_its_own_matrix():
    grid = ds.Grid([8, 9], [(0, 2 * math.pi)] * 2, "periodic")
    matrix = [["k^2 / 2 + 0.3", "0.1 * (kx - 1j * ky)^2"], ["0.1 * (kx + 1j * ky)^2", "k^2 / 2"]]
    equation = ds.Equation(components=["up", "down"], dispersion=matrix, damping=0.02)
    simulation = spectral(grid, equation, {"up": "exp(1j * (2 * x - y))", "down": 0})
    wave, d = simulation.psi[0], np.array([[2.8, 0.1 * (2 + 1j) ** 2], [0.1 * (2 - 1j) ** 2, 2.5]])
    spinor = scipy.linalg.expm(-3 * (1j + 0.02) * d)[:, 0]
    assert_close(simulation.run(3).psi, spinor[:, None, None] * wave)
    assert simulation.observables()["kinetic"] == pytest.approx(4 * math.pi**2 * np.vdot(spinor, d @ spinor).real)


def spin_orbit_pair(psi, **options):
    """Return the same Raman-coupled gas with a dispersion matrix, and with the eighth-order stencil."""
    grid = ds.Grid([128], [(-12, 12)], "periodic")
    terms = {"components": ["up", "down"], "s": -1, "potential": "x^2 / 8"}
    matrix = ds.Equation(
        dispersion=[["k^2 / 2 + kx", 0.3], [0.3, "k^2 / 2 - kx"]], interaction="2 * abs(up * down)^2", **terms
    )
    local = "2 * abs(up * down)^2 + 0.6 * real(conj(up) * down)"
    stencil = ds.Equation(0.5, spin_orbit={"x": [[1, 0], [0, -1]]}, interaction=local, **terms)
    return spectral(grid, matrix, psi, **options), on_numpy(grid, stencil, psi, order=8, **options)


def test_spin_orbit_coupling_agrees_with_the_stencil():
    ours, stencil = (each.run(2) for each in spin_orbit_pair({"up": "gaussian(x - 1)", "down": 0}))
    assert relative_error(ours.psi, stencil.psi) < 1e-3
    assert ours.history["energy"] == pytest.approx(stencil.history["energy"], rel=1e-3)
    assert ours.warnings == []


@pytest.mark.slow
def test_the_lowest_spin_orbit_state_agrees_with_the_stencil():
    ours, stencil = (each.relax(norm=5, search="lowest") for each in spin_orbit_pair("gaussian(x)"))
    assert ours["energy"] == pytest.approx(stencil["energy"], abs=1e-6)


def test_a_pulse_that_drifts_out_of_the_box_within_one_step_gets_a_warning():
    simulation = spectral(LINE, ds.Equation(dispersion="5 * kx"), "gaussian(x)").run(64 / 5)
    assert [each.name for each in simulation.warnings] == ["box"]


@pytest.mark.parametrize("is_matrix", [False, True])
@pytest.mark.parametrize("shape", slow_but([SHAPES[2], SHAPES[3]], SHAPES[2]))
@pytest.mark.cuda_library
def test_every_back_end_matches_numpy_with_kept_factors_or_without(compiled, monkeypatch, shape, is_matrix):
    with_kept_factors, _ = assert_matches_numpy(compiled, shape, is_matrix, build=dispersive)
    monkeypatch.setattr(dispersion, "MAX_KEPT_POINTS", 0)
    assert_close(few_steps(dispersive(shape, is_matrix, backend=compiled)).psi, with_kept_factors.psi)


def test_a_resumed_run_has_the_same_bits_and_a_changed_matrix_is_refused(here):
    def case(*more):
        matrix = "equation.dispersion=[['k^2', 'b * kx'], ['b * kx', 'k^2']]"
        settings = *SPECTRAL, "constants.b=1", "equation.components=['u', 'v']", matrix, *more
        return from_case(write_case(here), *settings, backend="numpy")

    case().run(0.1, out="out")
    with pytest.raises(ds.InputError, match=r"equation\.dispersion changed with constants\.b"):
        case("constants.b=2").run(0.2, out="out", resume=True)
    assert_same_bits(case().run(0.2, out="out", resume=True).psi, case().run(0.2).psi)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["solver.scheme=2shoc", "equation.dispersion=k^4"], r'dispersion: needs solver\.scheme = "split-step"'),
        (["equation.dispersion=1 / k"], "dispersion: is not finite at kx = 0, ky = 0"),
        (["equation.dispersion=1j * k^2"], "dispersion: should be real"),
        (["equation.dispersion=k * t"], "dispersion: uses t"),
        (["constants.k=1", "equation.dispersion=k^2"], "dispersion: uses k, which is a wave number here"),
        (["equation.dispersion=[[1, 2]]"], "dispersion: .* square matrix"),
        (["equation.dispersion=[[1, 2], [2, 1]]"], "dispersion: should have a row for each of: psi"),
        (
            ["equation.components=['u', 'v']", "equation.dispersion=[[1, 'kx'], ['-kx', 1]]"],
            "should be a Hermitian matrix",
        ),
        (
            ["equation.components=['u', 'v']", "equation.dispersion=[[1, 2], [2, 1]]", "equation.damping.u=1"],
            "must be the same",
        ),
        (["equation.dispersion=k^2 + kx^3", "equation.damping=0.1"], "dispersion: .* damping would feed them most"),
        (["equation.dispersion=-k^4", "ground_state.norm=1"], "dispersion: .* no smooth minimum"),
        (["equation.dispersion=k^4", "output.spectrum_every=1"], "spectrum_every: needs a kinetic energy of the form"),
    ],
)
def test_refusals(here, settings, message):
    with pytest.raises(ds.InputError, match=message):
        from_case(write_case(here), *SPECTRAL, *settings, backend="numpy")
