"""The leapfrog integrator: its order, its conservation, its kernels, and that closing a step changes no bit."""

import math

import numpy as np
import pytest
from support import (
    LEAPFROG_PROBLEMS,
    assert_matches_numpy,
    assert_same_bits,
    assert_same_results,
    assert_wavefront_changes_no_bit,
    for_leapfrog,
    from_case,
    on_numpy,
    relative_error,
    simulate,
    slow_but,
    write_case,
)

import dist2shoc as ds

RING = ds.Grid([64], [(0, 2 * math.pi)], "periodic")
LEAPFROG = "solver.integrator=leapfrog"


@pytest.mark.parametrize("name", LEAPFROG_PROBLEMS)
def test_it_converges_on_rk4_at_second_order(name):
    def run(integrator, dt):
        return for_leapfrog(name, (9, 12), backend="numpy", integrator=integrator).run(0.064, dt=dt).psi

    converged = run("rk4", 0.001)
    coarse, fine = (relative_error(run("leapfrog", dt), converged) for dt in (0.004, 0.002))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.05)


def test_a_moving_soliton_keeps_its_exact_shape():
    grid, exact = ds.Grid([641], [(-20, 20)]), "bright_soliton(x, t, a=0.5, s=1, frequency=0.5, velocity=1)"
    ours = simulate(grid, ds.Equation(0.5, 1), exact, integrator="leapfrog").run(3, dt=1e-3)
    assert relative_error(ours.psi, on_numpy(grid, ds.Equation(), exact, start=3).psi) < 2e-5


@pytest.mark.parametrize("name", slow_but(LEAPFROG_PROBLEMS, "driven", "spinor"))
def test_kernels_match_numpy(compiled, name):
    assert_matches_numpy(compiled, name, (9, 35), build=for_leapfrog)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape", "options"),
    [
        ("driven", (37,), {}),
        ("driven", (9, 7, 13), {"order": 8}),
        ("walled", (9, 7, 13), {"order": 6}),
        ("driven", (9, 35), {"scheme": "2shoc-multi"}),
        ("plain", (9, 7, 13), {"scheme": "2shoc-single"}),
        ("plain", (9, 7, 13), {"precision": "single", "tolerance": 3e-6}),
    ],
)
def test_other_kernels_match_numpy(compiled, name, shape, options):
    assert_matches_numpy(compiled, name, shape, build=for_leapfrog, **options)


@pytest.mark.parametrize("name", slow_but(LEAPFROG_PROBLEMS, "driven", "spinor"))
def test_closing_every_step_changes_no_bit(backend, name):
    closed, merged = (for_leapfrog(name, (9, 35), backend=backend) for _ in range(2))
    closed.run(0.04, dt=0.004, output=ds.Output(observe_every=0.004))
    assert len(closed.history["step"]) == 11
    assert_same_bits(merged.run(0.04, dt=0.004).psi, closed.psi)


def test_closing_changes_no_bit_where_psi_underflows():
    problem = ds.Grid([641], [(-60, 60)]), ds.Equation(0.5, 1), "gaussian(x) * exp(2j * x)"
    closed, merged = (simulate(*problem, integrator="leapfrog") for _ in range(2))
    closed.run(0.2, dt=0.01, output=ds.Output(observe_every=0.01))
    assert not closed.psi[:50].any()
    assert_same_bits(merged.run(0.2, dt=0.01).psi, closed.psi)


@pytest.mark.parametrize(
    ("name", "shape", "threads"),
    [("driven", (45, 70), 2), pytest.param("plain", (45, 41, 70), 2, marks=pytest.mark.slow)],
)
def test_one_pass_changes_no_bit(eager_wavefront, monkeypatch, name, shape, threads):
    assert_wavefront_changes_no_bit(monkeypatch, name, shape, threads, build=for_leapfrog)


def test_energy_does_not_drift_in_a_million_steps():
    simulation = simulate(
        ds.Grid([32], [(0, 32)], "periodic"), ds.Equation(0.5, -1), "1 + 0.2 * noise(x)", integrator="leapfrog"
    )
    energy = simulation.run(1e5, dt=0.1, output=ds.Output(observe_every=500)).history["energy"]
    assert simulation.step == 10**6
    assert abs(energy[-100:].mean() - energy[:100].mean()) < energy.std() < 1e-3 * energy[0]


@pytest.mark.parametrize("seed", slow_but(range(24), *range(4)))
def test_default_step_meets_the_tolerance(seed):
    random = np.random.default_rng(seed)
    a, s, trap, offset, loss, drive, omega = 10 ** random.uniform([-2, -1, -1, 0, -2, -1, 0], [0, 1, 1, 2, 0, 1, 2])
    sign, gain = random.choice([-1, 1], 2)
    potential = f"{trap} * cos(x) + {offset} + {gain * loss}j * (1 + sin(x) / 2) + {drive} * sin({omega} * t + x)"
    problem = RING, ds.Equation(a, sign * s, potential), f"exp(cos(x) - 1 + {random.integers(3)}j * x)"
    ours = on_numpy(*problem, integrator="leapfrog").run(0.5)
    assert relative_error(ours.psi, on_numpy(*problem).run(0.5, tolerance=1e-6).psi) < 1e-3


@pytest.mark.parametrize(
    ("points", "a", "potential", "psi"),
    [
        (24, 0.109, "14 * t^2 * cos(2 * x)", "1"),
        pytest.param(
            96, 0.465, "88 * exp(-(8.9 * (t - 0.55))^2) * cos(x)", "exp(cos(x) + 2j * x)", marks=pytest.mark.slow
        ),
    ],
)
def test_default_step_foresees_a_potential_that_is_still_zero(points, a, potential, psi):
    problem = ds.Grid([points], RING.bounds, "periodic"), ds.Equation(a, 0, potential), psi
    ours = on_numpy(*problem, integrator="leapfrog").run(1)
    assert relative_error(ours.psi, on_numpy(*problem).run(1, tolerance=1e-5).psi) < 1e-3


@pytest.mark.parametrize(("share", "is_stable"), [(0.99, True), (1.1, False)])
def test_stability_bound_is_sharp(share, is_stable):
    simulation = on_numpy(RING, ds.Equation(-0.7), "1 + 1e-6 * noise(x)", integrator="leapfrog")
    dt = share * simulation.stability_bound()
    if is_stable:
        assert simulation.run(300 * dt, dt=dt).observables()["max_density"] < 1.001
    else:
        with pytest.raises(ds.BlowUp):
            simulation.run(300 * dt, dt=dt, allow_unstable=True)


def test_a_resumed_run_has_the_bits_of_an_unbroken_one(here):
    case = write_case(here)
    from_case(case, LEAPFROG, backend="numpy").run(out="unbroken")
    from_case(case, LEAPFROG, backend="numpy").run(0.5, out="out")
    from_case(case, LEAPFROG, backend="numpy").run(out="out", resume=True)
    assert_same_results(here / "out", here / "unbroken")


def test_a_stopped_run_leaves_the_state_at_its_time(here):
    stopped = from_case(write_case(here), LEAPFROG, "output.observe_every=1", backend="numpy")
    with pytest.raises(ds.Stopped):
        stopped.run(walltime=0)
    assert stopped.step == 1
    assert_same_bits(stopped.psi, from_case(write_case(here), LEAPFROG, backend="numpy").run(0.01).psi)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("equation.rotation=0.1", "equation.rotation: leapfrog cannot"),
        ("equation.damping=0.1", "equation.damping: leapfrog cannot"),
        ("equation.source=1", "equation.source: leapfrog cannot"),
        ("equation.spin_orbit={x=[[1]]}", "equation.spin_orbit: leapfrog cannot"),
        ("equation.interaction=real(psi)", "equation.interaction: may drive psi on a dirichlet wall"),
        ("grid.boundary=msd", "grid.boundary: leapfrog cannot take msd"),
        ("grid.boundary=laplacian-zero", "grid.boundary: leapfrog cannot take laplacian-zero"),
        ("initial.psi=1", "psi to vanish on a dirichlet wall.* 1 times the peak"),
        ("solver.scheme=split-step", "solver.integrator: leapfrog needs a stencil"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(here, setting, message):
    with pytest.raises(ds.InputError, match=message):
        from_case(write_case(here), LEAPFROG, setting, backend="numpy").run(out="out")
    assert not (here / "out" / "observables.csv").exists()


def test_a_callback_that_fills_the_walls_is_refused(here):
    def fill(simulation):
        simulation.psi = simulation.psi + 0.1

    with pytest.raises(ds.InputError, match="psi to vanish on a dirichlet wall"):
        from_case(write_case(here), LEAPFROG, backend="numpy").run(callbacks=fill)
