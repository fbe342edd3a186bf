"""Split-step of orders 4 and 6: their order, their default step, and the outputs that fall within their steps."""

import math

import numpy as np
import pytest
from support import (
    assert_close,
    assert_matches_numpy,
    assert_same_bits,
    assert_same_results,
    from_case,
    on_numpy,
    relative_error,
    simulate,
    slow_but,
    uneven_grid,
    write_case,
)

import dist2shoc as ds
from dist2shoc.case.case_file import parse_case
from dist2shoc.io import xdmf
from dist2shoc.io.saved_states import list_states
from dist2shoc.simulation.plan import Plan

pytestmark = pytest.mark.cuda_library
LINE = ds.Grid([256], [(-16, 16)], "periodic")
RING = ds.Grid([16], [(0, 2 * math.pi)], "periodic")
RIPPLE = "1 + 0.3j * sin(x)"
CASE = """
[grid]
shape = [32, 24]
bounds = [[-8, 8], [-7, 7]]
boundary = "periodic"
[equation]
s = -1
potential = "(x^2 + y^2) / 4"
[initial]
psi = "gaussian(x - 1, y, width=1.4)"
[solver]
scheme = "split-step"
[time]
end = 1.5
tolerance = 1e-5
[output]
observe_every = 0.05
snapshot_every = 0.15
spectrum_every = 0.5
checkpoint_every = 0.3
"""


def split_step(grid, equation, psi, **options):
    return simulate(grid, equation, psi, scheme="split-step", **{"backend": "numpy"} | options)


@pytest.mark.parametrize(
    ("terms", "asked", "order"),
    [
        ({}, 4, 4),
        ({}, 6, 6),
        ({"potential": "cos(x + 2 * t)", "quintic": -0.2}, 6, 6),
        ({"components": ["u", "v"], "a": {"u": 1, "v": 0.5}, "interaction": "abs(u)^2 * abs(v)^2"}, 6, 6),
        ({"components": ["u", "v"], "a": {"u": 1, "v": 0.5}, "interaction": "real(conj(u) * v)"}, 6, 4),
        ({"potential": "-0.3j * cos(x)^2"}, 6, 4),
        ({"damping": 0.05}, 6, 4),
    ],
    ids=str,
)
def test_each_order_is_shown_or_gives_way_to_the_best_that_the_terms_allow(terms, asked, order):
    def run(steps):
        equation = ds.Equation(**{"a": 0.5, "s": -1} | terms)
        return split_step(RING, equation, RIPPLE, time_order=asked).run(1, dt=1 / steps, tolerance=0.5)

    coarse, fine, converged = map(run, (14, 28, 112))
    assert coarse.integrator == f"split-step of order {order}"
    errors = [relative_error(each.psi, converged.psi) for each in (coarse, fine)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.35)


def test_dipoles_keep_sixth_order_unless_the_density_changes():
    def run(steps, potential):
        grid = ds.Grid([8, 8], RING.bounds * 2, "periodic")
        dipolar = ds.Dipolar(0.5, (1, 0, 1), thickness=0.5)
        simulation = split_step(
            grid, ds.Equation(0.5, -1, potential), "1 + 0.3 * sin(x + y)", dipolar=dipolar, time_order=6
        )
        return simulation.run(1, dt=1 / steps, tolerance=0.5)

    coarse, fine, converged = (run(steps, 0).psi for steps in (6, 12, 48))
    assert math.log2(relative_error(coarse, converged) / relative_error(fine, converged)) > 5.7
    assert run(4, "-0.1j").integrator == "split-step of order 2"


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_a_breather_returns_to_its_exact_shape(tolerance, caplog):
    """Satsuma and Yajima's bound state of two solitons has the period pi / 2."""
    grid = ds.Grid([768], [(-24, 24)], "periodic")
    simulation = split_step(grid, ds.Equation(0.5, 1), "2 * sech(x)").run(math.pi / 2, tolerance=tolerance)
    exact = 2 / np.cosh(grid.coordinates(0)) * np.exp(0.25j * math.pi)
    assert relative_error(simulation.psi, exact) < tolerance
    assert simulation.step < 1000 and not caplog.text


@pytest.mark.parametrize("seed", slow_but(range(24), *range(6)))
def test_default_step_meets_the_tolerance_through_collisions_and_on_rough_potentials(seed):
    speed, strength, width = np.random.default_rng(seed).uniform([2, 0.3, 0.3], [6, 10, 1])
    packet = f"gaussian(x + 8, width=1.3) * exp({speed}j * x)"
    potential, s, psi, end = [
        (0, -strength, f"{packet} + {packet.replace('x + 8', 'x - 8').replace('j * x', 'j * -x')}", 11 / speed),
        (f"{speed**2 / 2} * gaussian(x, width={width})", 0, packet, 13 / speed),
        (f"{2 * strength} * (abs(x) > {4 * width})", -1, "gaussian(x - 0.3)", 1),
    ][seed % 3]
    problem = LINE, ds.Equation(0.5, s, potential), psi
    converged = split_step(*problem, time_order=4).run(end, dt=4e-3, tolerance=0.5)
    assert relative_error(split_step(*problem).run(end).psi, converged.psi) < 1e-3


def test_a_finer_grid_takes_no_more_steps():
    """Only the waves that psi holds must be kept from resonance."""
    equation = ds.Equation(0.5, -5, "x^2 / 4")
    coarse, fine = (
        split_step(ds.Grid([n], LINE.bounds, "periodic"), equation, "gaussian(x - 1)").run(4) for n in (256, 2048)
    )
    assert fine.step <= 1.2 * coarse.step
    assert relative_error(fine.psi[::8], coarse.psi) < 1e-3


def test_pure_dispersion_takes_one_exact_step_and_has_every_row():
    simulation = split_step(LINE, ds.Equation(0.5, potential=2), "gaussian(x)")
    history = simulation.run(1.5, output=ds.Output(observe_every=0.1)).history
    assert simulation.step == 1
    assert history["time"] == pytest.approx(np.arange(16) / 10, abs=1e-15)
    assert history["rms_x"] == pytest.approx(np.sqrt((1 + history["time"] ** 2) / 2), rel=1e-12)
    assert simulation.run(1.6).time == pytest.approx(1.6, rel=1e-15)


def test_outputs_fall_on_their_times_and_change_no_bit(here):
    case, times = write_case(here, CASE), []
    silent = from_case(case, backend="numpy").run(output=ds.Output())
    ours = from_case(case, backend="numpy").run(out="out", callbacks=[(0.07, lambda each: times.append(each.time))])
    assert ours.step < 30
    assert_same_bits(ours.psi, silent.psi)
    results = ds.load("out")
    assert times == pytest.approx(0.07 * np.arange(22), abs=1e-14)
    assert results.observables["time"] == pytest.approx(0.05 * np.arange(31), abs=1e-14)
    assert results.times == pytest.approx(0.15 * np.arange(11), abs=1e-14)
    assert [spectrum["time"][0] for spectrum in results.spectra] == pytest.approx([0, 0.5, 1, 1.5])
    assert relative_error(results.states[3][...], from_case(case, backend="numpy").run(0.45, tolerance=1e-7).psi) < 1e-5
    xdmf.export(list_states(here / "out"), here / "export")
    assert len(list(here.glob("export/*.h5"))) == 11
    assert Plan(parse_case(CASE), 1, "numpy").report()["snapshots"] == 11


@pytest.mark.parametrize("edits", [False, True])
def test_a_run_that_crashes_within_steps_resumes_with_the_same_results(here, edits):
    case, crashes = write_case(here, CASE), [1.33, 0.95, 0.57, 0.19]

    def callback(simulation):
        if crashes and simulation.time > crashes[-1] - 1e-9:
            crashes.pop()
            raise KeyboardInterrupt
        if edits:
            simulation.psi = simulation.psi * 0.99

    for _ in range(len(crashes)):
        with pytest.raises(KeyboardInterrupt):
            from_case(case, backend="numpy").run(out="out", resume=True, callbacks=[(0.19, callback)])
    from_case(case, backend="numpy").run(out="out", resume=True, callbacks=[(0.19, callback)])
    from_case(case, backend="numpy").run(out="unbroken", callbacks=[(0.19, callback)])
    assert_same_results(here / "out", here / "unbroken")


def test_a_callback_that_assigns_psi_ends_the_step_at_its_time():
    def kick(simulation):
        simulation.psi = simulation.psi * np.exp(0.25j * math.pi * simulation.coordinates[0])

    simulation = split_step(LINE, ds.Equation(0.5), "gaussian(x)")
    history = simulation.run(1, callbacks=[(0.3, kick)], output=ds.Output(observe_every=0.3)).history
    assert history["time"] == pytest.approx([0, 0.3, 0.6, 0.9, 1])
    assert history["mean_x"][-1] == pytest.approx(math.pi / 4 * (1 + 0.7 + 0.4 + 0.1), rel=1e-12)


def test_a_snapshot_within_a_step_is_not_resumed_from(here):
    case = write_case(here, CASE)
    from_case(case, backend="numpy").run(out="out")
    next(here.glob("out/snapshots/psi_*_*.h5")).replace(here / "out" / "checkpoint.h5")
    with pytest.raises(ds.InputError, match="taken within a step"):
        from_case(case, backend="numpy").run(out="out", resume=True)


@pytest.mark.parametrize("time_order", [2, 4])
def test_merged_halves_change_no_bit(backend, time_order):
    problem = uneven_grid((9, 35), "periodic"), ds.Equation(0.7, -1.3, "cos(x + 2 * y)"), "1 + 0.1 * noise(x, y)"
    closed, merged = (split_step(*problem, backend=backend, time_order=time_order) for _ in range(2))
    closed.run(0.03, dt=0.01, output=ds.Output(observe_every=0.01))
    assert_same_bits(merged.run(0.03, dt=0.01).psi, closed.psi)


@pytest.mark.slow
def test_kernels_match_numpy_at_the_default_step(compiled):
    def build(**options):
        equation = ds.Equation(0.7, -1.3, "cos(x + 9 * t)", components=["u", "v"], interaction="abs(u)^2 * abs(v)^2")
        return split_step(uneven_grid((9, 35), "periodic"), equation, "1 + 0.1 * noise(x, y)", time_order=6, **options)

    assert_matches_numpy(compiled, build=build)
    ours, oracle = (
        build(backend=name).run(0.02, output=ds.Output(observe_every=0.007)) for name in (compiled, "numpy")
    )
    assert_close(ours.psi, oracle.psi)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("fft", ["scipy", "fftw"])
def test_the_cpus_filters_agree_with_numpy_and_threads_change_no_bit(monkeypatch, fft, precision):
    """The shapes take in convolutions of odd and even halves, transforms, and batches that are not full."""
    monkeypatch.setenv("DIST2SHOC_FFT", fft)
    random = np.random.default_rng(0)
    for shape in [(35,), (64,), (9, 35), (4, 6), (128, 130), (70, 33, 32), (3, 10, 48)]:
        values = random.normal(size=(*shape, 2)) @ [1, 1j]
        factors = [
            np.exp(-(1j + 0.1) * 30 * np.fft.fftfreq(n) ** (2 if axis < 2 else 3)) for axis, n in enumerate(shape)
        ]
        modes = np.fft.fftn(values)
        filtered = np.fft.ifftn(modes * math.prod(np.ix_(*factors)))
        found = []
        for threads in (1, 3):
            backend = simulate(uneven_grid((7,), "periodic"), ds.Equation(), 1, precision=precision)._model.backend
            backend.threads = threads
            ours, array = backend.arrays.complex_fft(shape, backend.world), values.astype(backend.domain.complex)
            limit = 30 * np.finfo(array.dtype).eps
            assert relative_error(ours.transform(array.copy(), range(len(shape)), is_inverse=False), modes) < limit
            for axis, factor in enumerate(factors):
                array = ours.mode_filter(axis, factor)(array)
            assert relative_error(array, filtered) < limit
            found.append(array)
        assert_same_bits(*found)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"scheme": "split-step", "time_order": 3}, "should be 2, 4 or 6"), ({"time_order": 4}, "only to split-step")],
)
def test_a_bad_order_is_refused(options, message):
    with pytest.raises(ds.InputError, match=f"solver.time_order: .*{message}"):
        on_numpy(RING, ds.Equation(), 1, **options)
