"""`integrator = "auto"` takes leapfrog where that is faster and right, and the default hints at it."""

import pytest
from support import (
    assert_close,
    assert_same_bits,
    assert_same_results,
    from_case,
    on_numpy,
    relative_error,
    simulate,
    write_case,
)
from support.cases import CASE

import dist2shoc as ds
from dist2shoc.case.case import Time
from dist2shoc.case.case_file import parse_case
from dist2shoc.simulation.plan import Plan
from dist2shoc.timestepping.present_state import PresentState

LINE = ds.Grid([257], [(-12, 12)])
TRAP = ds.Equation(0.5, -1, "x^2 / 2")
SMOOTH = CASE.replace("[24, 20]", "[49, 45]").replace("[[-6, 6], [-5, 5]]", "[[-6, 6], [-5.5, 5.5]]")
SMOOTH = SMOOTH.replace("dt = 0.01", "")


@pytest.mark.parametrize(
    ("equation", "psi", "settings", "chosen"),
    [
        (TRAP, "gaussian(x - 1)", {}, "leapfrog"),
        (TRAP, "gaussian(x - 1)", {"dt": 0.002}, "leapfrog"),
        (TRAP, "gaussian(x - 1)", {"dt": 0.006}, "rk4"),  # which is unstable for leapfrog
        (TRAP, "gaussian(x - 1)", {"tolerance": 1e-8}, "rk4"),
        (TRAP, "gaussian(x - 1)", {"dt": 0.002, "tolerance": 1e-8}, "rk4"),
        (TRAP, "gaussian(x - 1) + 0.1", {}, "rk4"),
        (ds.Equation(0.5, -1, "x^2 / 2", damping=0.01), "gaussian(x - 1)", {}, "rk4"),
        (ds.Equation(0.5, -1, "x^2 / 2"), "gaussian(x - 1) * (1 + 0.02 * noise(x))", {}, "rk4"),
    ],
)
def test_choice(equation, psi, settings, chosen):
    ours = on_numpy(LINE, equation, psi, integrator="auto").run(0.3, **settings)
    assert ours.integrator == chosen
    assert_same_bits(ours.psi, on_numpy(LINE, equation, psi, integrator=chosen).run(0.3, **settings).psi)


def test_it_has_no_effect_on_split_step():
    problem = ds.Grid([64], [(-8, 8)], "periodic"), TRAP, "gaussian(x - 1)"
    auto, usual = (on_numpy(*problem, scheme="split-step", integrator=name).run(0.3) for name in ("auto", "rk4"))
    assert_same_bits(auto.psi, usual.psi)


@pytest.mark.parametrize("dt", [None, 0.002])
def test_rk4_takes_over_when_a_callback_fills_the_walls(dt):
    seen = []

    def fill(simulation):
        seen.append(simulation.integrator)
        if simulation.step:
            simulation.psi = simulation.psi + 0.01

    on_numpy(LINE, TRAP, "gaussian(x)", integrator="auto").run(0.3, dt=dt, callbacks=[(0.1, fill)])
    assert seen == ["leapfrog", "leapfrog", "rk4", "rk4"]


def test_rk4_takes_over_when_the_state_becomes_fast_and_a_resumed_run_does_the_same(here):
    case = write_case(here, SMOOTH)
    settings = "solver.integrator=auto", "equation.potential=(x^2 + y^2) / 2 + 20 * (t > 0.3) * gaussian(x, y)"
    seen = []
    unbroken = from_case(case, *settings, backend="numpy")
    unbroken.run(out="unbroken", callbacks=lambda each: seen.append(each.integrator))
    assert (seen[0], seen[-1]) == ("leapfrog", "rk4")
    converged = from_case(case, settings[1], backend="numpy").run(tolerance=1e-5)
    assert relative_error(unbroken.psi, converged.psi) < 1e-3

    def crash(simulation):
        if simulation.time > last:
            raise KeyboardInterrupt

    for last in (0.28, 0.6):  # noqa: B007
        with pytest.raises(KeyboardInterrupt):
            from_case(case, *settings, backend="numpy").run(out="out", resume=True, callbacks=crash)
    from_case(case, *settings, backend="numpy").run(out="out", resume=True)
    assert_same_results(here / "out", here / "unbroken")


@pytest.mark.parametrize(
    ("setting", "has_hint"),
    [
        ("time.end=1", True),
        ("time.dt=0.005", True),
        ("solver.integrator=auto", False),
        ("equation.rotation=0.1", False),
        ("time.tolerance=1e-9", False),
        ("initial.psi=1", False),
    ],
)
def test_check_and_the_log_hint_at_it_and_do_not_warn(setting, has_hint, capsys, caplog):
    case = parse_case(SMOOTH, [setting])
    assert ('integrator = "auto"' in Plan(case, 1, "cpu").report()["hint"]) == has_hint
    with pytest.raises(ds.Stopped):
        from_case(case, backend="numpy", progress="lines").run(walltime=0)
    assert ('hint: solver.integrator = "auto"' in "".join(capsys.readouterr())) == has_hint
    assert "auto" not in caplog.text


def test_check_names_the_choice_and_counts_less_memory_on_a_gpu():
    def report(integrator, *settings):
        return Plan(parse_case(SMOOTH, [f"solver.integrator={integrator}", *settings]), 1, "cuda").report()

    assert (report("auto")["integrator"], report("auto", "initial.psi=1")["integrator"]) == ("leapfrog", "rk4")
    ours, rk4 = (report(name, "grid.shape=[16384, 16384]")["bytes_per_rank"] for name in ("leapfrog", "rk4"))
    assert ours < 0.52 * rk4


def test_single_precision_meets_the_tolerance():
    problem = LINE, ds.Equation(0.5, -20, "x^2 / 2"), "gaussian(x - 1)"
    ours = on_numpy(*problem, integrator="leapfrog", precision="single").run(1)
    assert 1e-5 < relative_error(ours.psi, on_numpy(*problem).run(1, tolerance=1e-6).psi) < 1e-3


@pytest.mark.slow
def test_leapfrogs_short_trial_is_the_same_in_pieces(eager_wavefront):
    problem = ds.Grid((131, 20), [(0, 40), (0, 6)], "periodic"), ds.Equation(s=-1, potential="cos(x + 2 * y)")
    found = []
    for backend in ("cpu", "numpy"):
        simulation = simulate(*problem, "1 + 0.01 * noise(x, y)", integrator="leapfrog", backend=backend)
        model = simulation._problem.loaded_model()
        found.append(
            simulation._problem.stepper._trial_in_pieces(PresentState(model, Time(1), model.measure()), 0.01, 2)
        )
    assert_close(*found)
