"""The default step is accurate at no needless cost, and a given one gets a warning if it is too long."""

import math

import numpy as np
import pytest
from support import (
    assert_same_bits,
    assert_same_results,
    from_case,
    relative_error,
    simulate,
    slow_but,
    stored_case,
    write_case,
)

import dist2shoc as ds
from dist2shoc.case.case_file import parse_case
from dist2shoc.examples import example_text
from dist2shoc.physics import sample
from dist2shoc.simulation.plan import Plan
from dist2shoc.timestepping import rk4_error, time_derivatives

RING = ds.Grid([128], [(0, 2 * math.pi)], "periodic")
LINE = ds.Grid([256], [(-12, 12)], "periodic")


def stable_steps(simulation, end):
    """Return the number of steps that stability alone would ask for, with the solver's safety factor."""
    return math.ceil(end / (0.8 * simulation.stability_bound(end)))


def test_self_phase_modulation_in_a_fibre(caplog):
    """Against a split-step solver."""
    found = stored_case("fibre_spm").run().observables()
    assert (found["norm"], found["max_density"]) == pytest.approx((338.554, 1.9208), rel=2e-4)
    assert not caplog.text


@pytest.mark.parametrize(("power", "tolerance"), [(3, 1e-3), (10, 1e-3), (10, 1e-7)])
def test_tolerance_is_held_but_not_by_far(power, tolerance):
    settings = "fibre_spm", f"constants.power={power}"
    ours = stored_case(*settings, f"time.tolerance={tolerance}").run()
    assert tolerance / 100 < relative_error(ours.psi, stored_case(*settings).run(dt=ours.dt / 16).psi) < tolerance


@pytest.mark.parametrize("end", [5e-5, 1.415e-3])
def test_flash_of_a_lattice(end):
    """Against a split-step solver."""
    simulation = stored_case("lattice_pulse").run(end)
    power = abs(np.fft.fft(simulation.psi)) ** 2
    assert simulation.observables()["energy"] == pytest.approx(2.94e4, rel=2e-3)
    assert power[abs(np.fft.fftfreq(1024, 1 / 1024)) < 50].sum() / power.sum() == pytest.approx(0.555, abs=2e-3)
    assert simulation.time == pytest.approx(end, rel=1e-12)


@pytest.mark.parametrize("seed", slow_but(range(16), *range(6)))
def test_random_problem_agrees_with_a_sixteenth_of_the_step(seed):
    random = np.random.default_rng(seed)
    a, s, trap, offset, loss, drive, omega = 10 ** random.uniform([-2, -1, -1, 0, -2, -1, 0], [0, 1, 1, 2, 0, 1, 2])
    sign, gain = random.choice([-1, 1], 2)
    potential = f"{trap} * cos(x) + {offset} + {gain * loss}j * (1 + sin(x) / 2) + {drive} * sin({omega} * t + x)"
    problem = RING, ds.Equation(a, sign * s, potential), f"exp(cos(x) - 1 + {random.integers(3)}j * x)"
    ours = simulate(*problem).run(0.5)
    assert relative_error(ours.psi, simulate(*problem).run(0.5, dt=0.5 / ours.step / 16).psi) < 1e-3


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("1e6 * (abs(t - 0.7) < 5e-7)", 1),
        ("1e7 * exp(-((t - 0.7) / 1e-7)^2)", math.sqrt(math.pi)),
        ("1e3 * (t % 0.25 < 1e-3)", 4),
        ("300 * heaviside(t - 0.31) * heaviside(0.33 - t)", 6),
        ("50 * sign(sin(9 * pi * t))", 50 / 9),
        ("40 * (t > 0) * min(t / 0.37, 1)", 40 * (1 - 0.185)),
        ("30 * cos(400 * t)", 30 * math.sin(400) / 400),
        (lambda x, t: 100 * (0.3 < t < 0.32), 2),
    ],
)
@pytest.mark.slow
def test_uniform_pulse_turns_the_phase_by_its_area(pulse, area):
    simulation = simulate(ds.Grid([8], [(0, 8)], "periodic"), ds.Equation(0.1, potential=pulse), 1, backend="numpy")
    assert abs(simulation.run(1).psi - np.exp(-1j * area)).max() < 1e-3


@pytest.mark.slow
def test_moving_edge_and_local_flash_are_resolved():
    problem = (
        LINE,
        ds.Equation(0.5, -1, "20 * (x > 3 - t) + 300 * gaussian(x + 1, width=0.2) * (1 < t < 1.01)"),
        "gaussian(x)",
    )
    assert relative_error(simulate(*problem).run(2).psi, simulate(*problem).run(2, tolerance=1e-5).psi) < 1e-3


CELLS = ds.Grid([8], [(0, 80)], "periodic")
# The problem, its end, and the most steps that it may take. docs/development.md says which heuristic each one needs.
HARD_CASES = {
    "ramp": (CELLS, ds.Equation(potential="200 * t^2"), 1, 1, 550),
    "pump": (CELLS, ds.Equation(source="exp(-((t - 0.5) / 0.01)^2) * exp(-300j * t)"), 0, 1, 200),
    "gate": (
        ds.Grid([161], [(-10, 10)]),
        ds.Equation(0.5, potential="where((abs(x) > 2) & (t < 0.3), inf, 0)"),
        *("cos(pi * x / 4)^2", 0.6, 130),
    ),
    "far": (LINE, ds.Equation(0.05, potential="3000 * (1 + tanh(9 * (abs(x) - 9))) * t^4"), "gaussian(x)", 1, 1500),
    "brief pulse": (LINE, ds.Equation(0.5, -1, "1e5 * cos(x) * exp(-((t - 0.7) / 1e-5)^2)"), "gaussian(x)", 2, 1300),
    "kink": (LINE, ds.Equation(0.5, -1, "5 * cos(x) * abs(t - 0.713)"), "gaussian(x)", 2, 350),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_CASES)
def test_hard_case(name):
    *problem, end, max_steps = HARD_CASES[name]
    ours = simulate(*problem).run(end)
    assert relative_error(ours.psi, simulate(*problem).run(end, tolerance=1e-6).psi) < 1e-3
    assert ours.step <= max_steps


@pytest.mark.slow
def test_seeded_instability_keeps_the_stable_step():
    equation = ds.Equation(0.5, -1, components=["u", "v"], interaction="1.5 * abs(u * v)^2")
    psi = {name: f"0.7 + 0.007 * noise(x, y, seed={seed})" for seed, name in enumerate("uv", 1)}
    assert simulate(ds.Grid([48, 48], [(0, 24)] * 2, "periodic"), equation, psi).run(30).step < 350


def test_gain_outgrows_the_first_step():
    """n = n0 exp(2 t), and the phase is minus its integral."""
    simulation = simulate(ds.Grid([8], [(0, 80)], "periodic"), ds.Equation(s=-1, potential="1j"), 0.1, backend="numpy")
    exact = 0.1 * np.exp(4 - 0.005j * np.expm1(8))
    assert abs(simulation.run(4).psi / exact - 1).max() < 1e-3


FOCUSING = """
[grid]
shape = [1024]
bounds = [[-6, 6]]
boundary = "periodic"
[equation]
a = 0.0004
s = 1
[initial]
psi = "sech(x) * gaussian(x, width=3)"
[time]
end = 20
"""


def test_focusing_shortens_the_step_whatever_is_written_and_wherever_it_stops(here):
    case, steps = write_case(here, FOCUSING), []
    plain = from_case(case).run(callbacks=[(1e-9, lambda s: steps.append(s.dt))])
    assert steps[-1] < steps[0] / 2
    assert relative_error(plain.psi, from_case(case).run(dt=steps[-1] / 8).psi) < 1e-3
    outputs = "output.observe_every=0.7", "output.snapshot_every=3"
    times = from_case(case, *outputs).run(out="unbroken").history["time"]
    assert times[:-1] == pytest.approx(0.7 * np.arange(29), abs=steps[0])

    def crash(simulation):
        if simulation.step == last:
            raise KeyboardInterrupt

    for last in (len(steps) // 3, len(steps) - 20):  # noqa: B007
        with pytest.raises(KeyboardInterrupt):
            from_case(case, *outputs, "output.checkpoint_every=0.9").run(
                out="out", resume=True, callbacks=[(1e-9, crash)]
            )
    assert_same_bits(from_case(case, *outputs).run(out="out", resume=True).psi, plain.psi)
    assert_same_results(here / "out", here / "unbroken")


@pytest.mark.slow
def test_resuming_at_every_step_round_a_switch(here):
    problem = LINE, ds.Equation(0.5, -9, "20 * (cos(pi * x / 6) + 1j) * (0.011 < t < 0.025)"), "gaussian(x)"
    unbroken = simulate(*problem).run(0.05)
    for _ in range(unbroken.step - 1):
        with pytest.raises(ds.Stopped):
            simulate(*problem).run(0.05, out="out", resume=True, walltime=0)
    assert_same_bits(simulate(*problem).run(0.05, out="out", resume=True).psi, unbroken.psi)


def test_runaway_is_a_blow_up_and_not_an_endless_run():
    with pytest.raises(ds.BlowUp, match="needs a step of"):
        simulate(ds.Grid([8], [(0, 80)], "periodic"), ds.Equation(s=-1, potential="1j"), 1).run(100, tolerance=0.5)


@pytest.mark.parametrize(
    "name", slow_but(["soliton-collision", "stirred-condensate", "vortex-lattice", "vortex-ring"], "soliton-collision")
)
def test_examples_take_few_more_steps_and_give_no_warning(here, name, caplog):
    case = write_case(here, example_text(name))
    simulation = from_case(case, threads=2).run()
    assert simulation.step <= 1.2 * stable_steps(from_case(case, "time.end=0").run(), simulation.time)
    assert not caplog.text


@pytest.mark.parametrize("shape", [(256,), (48, 48)], ids=str)
def test_noise_costs_few_steps_and_gives_no_warning(shape, caplog):
    grid = ds.Grid(shape, [(0, points / 2) for points in shape], "periodic")
    simulation = simulate(grid, ds.Equation(1, -1), f"1 + 0.01 * noise({', '.join('xy'[: len(shape)])})")
    steps = stable_steps(simulation, 50)
    assert simulation.run(50).step <= 1.2 * steps
    assert not caplog.text


@pytest.mark.parametrize("seed", range(40))
def test_fitted_frequencies_leave_out_no_part_of_the_state_even_from_faulty_moments(seed):
    random = np.random.default_rng(seed)
    squares, shares = 10 ** random.uniform([[-3], [-8]], 0, size=(2, 1 + seed % 4))
    moments = shares / shares.sum() @ np.vander(squares, 6, increasing=True)
    ratios = np.maximum.accumulate(moments[1:] / moments[:-1] * (1 + seed % 5 / 10 * random.random(5)))
    moments = np.cumprod([1, *ratios / ratios[-1]])
    points, weights = np.transpose(rk4_error._gauss_rule(moments))
    assert (weights @ np.vander(points, 6, increasing=True) > 0.8 * moments).all()


def test_a_small_cloud_in_a_large_box_is_found(monkeypatch):
    monkeypatch.setattr(sample, "MIN_POINTS", 16)
    problem = ds.Grid([4096], [(-2000, 2000)], "periodic"), ds.Equation(0.001, -1), "gaussian(x - 77, width=4)"
    assert relative_error(simulate(*problem).run(5).psi, simulate(*problem).run(5, dt=0.005).psi) < 1e-3


@pytest.mark.parametrize("boundary", ["periodic", "msd"])
def test_frequencies_are_the_same_in_pieces(eager_wavefront, boundary):
    grid, found = ds.Grid((131, 20), [(0, 40), (0, 6)], boundary), []
    equation = ds.Equation(s=-1, potential="cos(x + 2 * y)")
    for backend in ("cpu", "numpy"):
        problem = simulate(grid, equation, "exp(0.3j * x) + 0.01 * noise(x, y)", backend=backend)._problem
        model = problem.loaded_model()
        builder = problem.stepper.builder(model)
        found.append(
            time_derivatives.time_differences(model, builder, sample.Sample(model, model.measure(), 1), 0, 0.01)[1]
        )
    assert found[0] == pytest.approx(found[1], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "dt", "cause"),
    [("fibre_spm", 500, "Try 1"), ("fibre_spm", 50, ""), ("lattice_pulse", 2.3e-6, "V changes too quickly")],
)
def test_given_step_is_kept_with_a_warning_if_plainly_too_long(name, dt, cause, caplog):
    assert stored_case(name).run(20 * dt if "lattice" in name else None, dt=dt).dt == dt
    assert ("is too long" in caplog.text) == bool(cause) and cause in caplog.text


def test_check_plans_the_step_that_the_run_begins_with():
    case, seen = parse_case(FOCUSING), []
    from_case(case).run(callbacks=lambda simulation: seen.append(simulation.dt))
    report = Plan(case, 1, "cpu").report()
    assert report["dt"] == seen[0] < report["dt_bound"] / 2 and "time.tolerance" in report["dt_note"]


def test_pulse_train_is_found_whatever_its_period():
    """The first step would span a whole number of periods."""
    simulation = simulate(RING, ds.Equation(1e-9, potential="50 * (sin(20 * pi * t) > 0.999)"), 1).run(2)
    assert abs(simulation.psi - np.exp(-100j * math.acos(0.999) / math.pi)).max() < 1e-3


@pytest.mark.parametrize(("potential", "seed"), [("(5j + 30) * (x > 0)", 1e-6), ("where(x < 0, -3j, 30)", 1e-3)])
def test_what_is_small_now_but_will_be_the_state_is_accurate(potential, seed):
    problem = LINE, ds.Equation(1e-3, potential=potential), f"gaussian(x + 6) + {seed} * gaussian(x - 6)"
    assert relative_error(simulate(*problem).run(3).psi, simulate(*problem).run(3, dt=3e-4).psi) < 1e-3


def test_many_short_runs_share_one_tolerance():
    simulation = simulate(RING, ds.Equation(1e-9, potential=30), 1)
    for end in np.linspace(0.2, 8, 40):
        simulation.run(end)
    assert abs(simulation.psi - np.exp(-30j * simulation.time)).max() < 1e-3


@pytest.mark.slow
def test_fast_rotation_is_stable_at_the_walls():
    simulation = simulate(ds.Grid([40, 40], [(-8, 8)] * 2), ds.Equation(0.05, rotation=1), "gaussian(x - 2, y)")
    assert simulation.run(2).observables()["norm"] == pytest.approx(math.pi, rel=1e-6)


def test_callback_that_cannot_keep_its_interval_is_named(caplog):
    simulate(RING, ds.Equation(1e-9), 1).run(1, callbacks=[(0.1, lambda _: None)])
    assert "interval, 0.1, is shorter than the step" in caplog.text
