"""Split-step, against exact solutions and the compact scheme."""

import math

import numpy as np
import pytest
from support import (
    assert_close,
    assert_matches_numpy,
    assert_same_bits,
    from_case,
    nonlocal_gas,
    relative_error,
    simulate,
    slow_but,
    write_case,
)

import dist2shoc as ds
from dist2shoc.case.case import Solver
from dist2shoc.studies import vortex_lines

pytestmark = pytest.mark.cuda_library
RING = ds.Grid([128], [(-18, 18)], "periodic")
SOLITON = "sech(x - t * pi / 6) * exp(1j * (x * pi / 6 + (1 - (pi / 6)^2) * t / 2))"


def split_step(grid, equation, psi, **options):
    """Return a split-step simulation, by default on the numpy back end."""
    return simulate(grid, equation, psi, scheme="split-step", **{"backend": "numpy"} | options)


def test_soliton_converges_at_second_order_and_the_default_step_is_accurate(caplog):
    equation = ds.Equation(0.5, 1)
    exact = split_step(RING, equation, SOLITON, start=2).psi
    coarse, fine = (relative_error(split_step(RING, equation, SOLITON).run(2, dt=dt).psi, exact) for dt in (0.02, 0.01))
    assert coarse / fine == pytest.approx(4, rel=0.1)
    assert (
        relative_error(split_step(RING, equation, SOLITON).run(2, tolerance=1e-4).psi, exact) < 1e-4 and not caplog.text
    )


def test_takes_the_steps_of_the_scipy_script():
    problem = vortex_lines.lines_case(16, Solver("split-step"))
    ours = split_step(problem.grid, problem.equation, problem.initial.psi, backend="cpu").run(2, dt=0.2)
    assert_close(ours.psi, vortex_lines.scipy_split_step(vortex_lines.initial_state(16), 10, 2))


@pytest.mark.parametrize("precision", ["double", "single"])
def test_any_phase_is_turned_exactly(compiled, precision):
    grid = ds.Grid([1001], [(-50, 50)], "periodic")
    simulation = split_step(grid, ds.Equation(0, potential="x"), 1, backend=compiled, precision=precision).run(1, dt=1)
    assert_close(simulation.psi, np.exp(-1j * grid.coordinates(0)), 100 * np.finfo(simulation.psi.dtype).eps)
    assert abs(abs(simulation.psi) - 1).max() < 8 * np.finfo(simulation.psi.dtype).eps


@pytest.mark.slow
def test_converges_to_the_same_state_as_eighth_order():
    equation = ds.Equation(
        {"u": 0.5, "v": [0.3, 0.4]},
        -1,
        "cos(x) * sin(y + 2 * t) - 0.1j * cos(x)^2",
        damping={"v": 0.05},
        components=["u", "v"],
        interaction="real(conj(u) * v) + abs(u)^2 * abs(v)^2",
    )
    errors = []
    for points, dt in ((12, 0.02), (24, 0.002)):
        problem = (
            ds.Grid([points] * 2, [(0, 2 * math.pi)] * 2, "periodic"),
            equation,
            {"u": "1 + 0.3j * sin(x + y)", "v": 0.5},
        )
        options = {"dipolar": ds.Dipolar(0.3, thickness=0.5), "backend": "numpy", "order": 8}
        ours, compact = (
            split_step(*problem, **options).run(0.2, dt=dt),
            simulate(*problem, **options).run(0.2, dt=0.005),
        )
        errors.append(relative_error(ours.psi, compact.psi))
    assert errors[1] < min(3e-6, errors[0] / 50)
    assert ours.observables() | {"step": 0} == pytest.approx(compact.observables() | {"step": 0}, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_default_step_holds_the_tolerance_on_random_problems(seed):
    s, depth, speed, loss, width = np.random.default_rng(seed).uniform([-20, 0, 0, 0, 0.7], [3, 10, 6, 0.3, 2])
    switch = ("", " + 3 * sin(x) * (t > 0.4)", f" - {loss}j * cos(x)^2")[seed % 3]
    equation = ds.Equation(0.5, s, f"{depth} * cos(pi * x / 6 - {speed * (seed % 2)} * t){switch}")
    ours, fine = (split_step(RING, equation, f"gaussian(x, width={width})") for _ in range(2))
    assert relative_error(ours.run(1).psi, fine.run(1, tolerance=1e-5).psi) < 1e-3


def test_ground_state_of_dftk():
    simulation = split_step(ds.Grid([64], [(-5, 5)], "periodic"), ds.Equation(0.5, -2, "x^2"), "gaussian(x)")
    assert simulation.relax(norm=1)["energy"] == pytest.approx(1.144036852755, abs=1e-11)


def test_angular_momentum():
    found = split_step(
        ds.Grid([32, 36], [(-7, 7)] * 2, "periodic"), ds.Equation(), "(x - 1j * y) * gaussian(x, y)"
    ).observables()
    assert (found["angular_momentum_z"], found["kinetic"]) == pytest.approx((-math.pi, 2 * math.pi), rel=1e-8)


@pytest.mark.parametrize("shape", slow_but([(9, 35), (9, 7, 13)], (9, 35)), ids=str)
def test_matches_numpy(compiled, shape):
    assert_matches_numpy(compiled, shape, "split-step", build=nonlocal_gas)


def test_outputs_and_resuming_change_no_bit(here):
    case = write_case(here, write_case(here).read_text().replace("dt = 0.01", ""))
    settings = (
        case,
        "solver.scheme=split-step",
        "solver.order=8",
        "grid.boundary=periodic",
        "ground_state.imprint=exp(1j * x)",
    )
    unbroken = from_case(*settings, "output.observe_every=0.03", backend="numpy").run(out="out")
    for path in (*sorted(here.glob("out/snapshots/*"))[2:], *here.glob("out/checkpoint*")):
        path.unlink()
    assert_same_bits(from_case(*settings, backend="numpy").run(out="out", resume=True).psi, unbroken.psi)


@pytest.mark.parametrize(
    ("psi", "dt", "message"),
    [
        ("sech(x)", 0.05, "above split-step's stability bound"),
        ("3 * sech(x)", 0.02, "too long"),
        ("sech(6 * x)", None, "too coarse"),
    ],
)
def test_warnings(psi, dt, message, caplog):
    split_step(RING, ds.Equation(0.5, 1), psi).run(3, dt=dt)
    assert message in caplog.text


@pytest.mark.parametrize(
    ("boundary", "terms", "message"),
    [
        ("dirichlet", {}, "needs .periodic."),
        ("periodic", {"rotation": 1}, "rotation: .* use 2shoc"),
        ("periodic", {"spin_orbit": {"x": [[1]]}}, "spin_orbit: .* use 2shoc"),
        ("periodic", {"potential": "inf * (x > 0.5)"}, "hard wall"),
    ],
)
def test_refusals(boundary, terms, message):
    with pytest.raises(ds.InputError, match=message):
        split_step(ds.Grid([8, 8], [(0, 1)] * 2, boundary), ds.Equation(**terms), 1)


def test_drift_in_single_precision_gets_a_warning(caplog):
    ours, exact = (split_step(RING, ds.Equation(0.5, 1), "sech(x)", precision=p) for p in ("single", "double"))
    error = relative_error(
        *(simulation.run(4, dt=0.01, tolerance=2e-5, allow_unstable=True).psi for simulation in (ours, exact))
    )
    assert caplog.text.count("rounding may add up to a relative error in psi of 0.0001") == 1 and error < 1e-4
