"""Nothing depends on units."""

import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import relative_error, simulate, slow_but, stored_case

import dist2shoc as ds

exponents = st.integers(-30, 30) | st.integers(-5, 5)


def experiment(length, time, amplitude, caplog, **options):
    """Kick and stir a vortex in these units. Return psi and observables without units, the steps and the warnings."""
    x, y, t = f"(x / {length})", f"(y / {length})", f"(t / {time})"
    potential = f"({x}^2 + {y}^2 / 2 + 30 + 9 * gaussian({x} - {t}, {y}) * ({t} > 0.03)) / {time}"
    equation = ds.Equation(
        0.1 * length**2 / time, -4 / time / amplitude**2, potential, quintic=-0.5 / time / amplitude**4
    )
    state = ds.GroundState(9 * (amplitude * length) ** 2, imprint=f"vortex({x} - 0.3, {y} + 0.1, healing=0.3)")
    grid = ds.Grid((25, 21), [(-3 * length, 3 * length)] * 2)
    caplog.clear()
    simulation = simulate(grid, equation, f"{amplitude} * gaussian({x}, {y})", ground_state=state, **options)
    found = simulation.run(0.1 * time).observables()
    numbers = [found["energy"] * time / (amplitude * length) ** 2, found["rms_x"] / length]
    numbers += list(simulation.vortices(1e-2).positions.ravel() / length)
    warnings = [re.sub(r"[\d.e+-]+", "", message) for message in caplog.messages]
    return simulation.psi / amplitude, numbers, (simulation.step, warnings)


@pytest.mark.parametrize(
    "setting", slow_but([("numpy", "double"), ("cpu", "double"), ("cpu", "single")], ("numpy", "double")), ids=str
)
def test_a_rescaled_problem_gives_the_rescaled_answer(setting, caplog):
    name, precision = setting
    psi, numbers, steps_and_warnings = experiment(3.0, 3.0, 3.0, caplog, backend=name)
    close, solved = (1e-8 if precision == "double" else 1e-3), []

    @settings(max_examples=5)
    @given(st.tuples(exponents, exponents, exponents))
    @example((-6, -3, 4))
    @example((30, -30, 30))
    @example((-30, 30, -30))
    def check(powers):
        try:
            found = experiment(*(3 * 10.0**power for power in powers), caplog, backend=name, precision=precision)
        except ds.InputError as error:
            assert precision == "single" and "rescale the units" in str(error)
            return
        assert relative_error(found[0], psi) < close
        assert found[1] == pytest.approx(numbers, rel=close)
        assert found[2] == steps_and_warnings
        solved.append(powers)

    check()
    assert (-6, -3, 4) in solved


def test_ground_state_in_joules(caplog):
    """Thomas-Fermi gives 3.627e-30 and 2.553e-6."""
    for tolerance in ({}, {"tolerance": 1e-38}):
        found = stored_case("si_joules_ground_state").relax(**tolerance)
        assert (found["chemical_potential"], found["rms_x"]) == pytest.approx((3.629e-30, 2.556e-6), rel=3e-4, abs=0)
    assert not caplog.text
    assert stored_case("si_joules_ground_state").relax(tolerance=1e-8)["iterations"] == 0
    assert "is not small against its energy" in caplog.text


@pytest.mark.slow
def test_single_precision_in_metres_and_seconds():
    assert stored_case("si_single_3d").relax()["chemical_potential"] == pytest.approx(19659, rel=1e-4)


@pytest.mark.slow
def test_single_precision_potential_whose_factors_are_out_of_range():
    grid = ds.Grid((9, 9), [(1e-9, 2e-9)] * 2, "neumann")
    problem = grid, ds.Equation(1e-20, potential="1e54 * x * y^5"), 1
    ours, oracle = (simulate(*problem, precision=precision).run(0.01).psi for precision in ("single", "double"))
    assert relative_error(ours, oracle) < 1e-5


def test_a_state_that_decays_out_of_single_precision_is_noticed(caplog):
    simulate(ds.Grid([8], [(0, 8)], "periodic"), ds.Equation(potential="-50j"), 1, precision="single").run(1)
    assert "out of range for single precision" in caplog.text
