"""The noise of one run: its generator, its kernels, and the bias that the steps give its means."""

import math

import numpy as np
import pytest
import scipy.stats
from support import (
    SHAPES,
    assert_matches_numpy,
    assert_same_bits,
    assert_same_results,
    few_steps,
    from_case,
    noisy,
    on_numpy,
    simulate,
    slow_but,
    write_case,
)

import dist2shoc as ds
from dist2shoc.backends.cpu import items
from dist2shoc.backends.reference.noise import gaussian, threefry

WALLS = ["dirichlet", "periodic", "neumann"]
STILL = ds.Equation(a=0)
MANY_POINTS = ds.Grid([1 << 15], [(0, 1 << 14)], "periodic")  # with no kinetic term, each is a trajectory; dV is 0.5


def assert_mean(values, expected):
    """Assert that independent values have this mean, within four standard errors."""
    assert abs(np.mean(values) - expected) < 4 * np.std(values) / math.sqrt(np.size(values))


def test_the_generator_gives_the_published_words():
    """The vectors are those of Random123, for Threefry4x32 with 13 and 20 rounds."""
    zeros, ones = [0] * 4, [2**32 - 1] * 4
    assert threefry(zeros, zeros) == [0x531C7E4F, 0x39491EE5, 0x2C855A92, 0x3D6ABF9A]
    assert threefry(ones, ones) == [0xC4189358, 0x1C9CC83A, 0xD5881C67, 0x6A0A89E0]
    assert threefry(zeros, zeros, rounds=20) == [0x9C6CA96A, 0xE17EAE66, 0xFC10ECD4, 0x5256A7D8]


def test_the_series_give_box_and_mullers_gaussians():
    words = np.append(np.random.default_rng(0).integers(2**32, size=(2, 10**5)), [[0, 2**32 - 1]] * 2, axis=1).astype(
        np.uint32
    )
    drawn, uniform = gaussian(*words), (words[0] // 2 + 0.5) / 2**31
    assert abs(abs(drawn) ** 2 + np.log(uniform)).max() < 2e-5
    assert abs(np.angle(drawn[:-1] * np.exp(-2j * np.pi * words[1, :-1] / 2**32))).max() < 1e-6
    assert scipy.stats.kstest(math.sqrt(2) * drawn.view(float), "norm").pvalue > 0.01


def test_no_two_points_steps_components_seeds_or_starts_share_their_draws():
    def increments(seed=1, start=0):
        grid, equation = ds.Grid([16, 16, 32], [(0, 1)] * 3, "periodic"), ds.Equation(a=0, components=["u", "v"])
        simulation = on_numpy(grid, equation, 0, noise=ds.Noise(variance=1, seed=seed), start=start)
        first = simulation.run(start + 1, dt=1).psi
        return [*first, *(simulation.run(start + 2).psi - first)]

    fields = [*increments(), *increments(seed=2), *increments(start=5)]
    fields += [np.roll(fields[0], 1, axis) for axis in range(3)] + [fields[0].conj()]
    correlations = np.corrcoef([field.ravel() for field in fields]) - np.eye(len(fields))
    assert abs(correlations).max() < 4 / math.sqrt(fields[0].size)


@pytest.mark.parametrize(
    ("variance", "density"),
    [(0.1, 0.4), ("t^2", 16 / 3), ("2 * (abs(t - 0.7) < 0.25)", 2), ("0.25 * (1 + abs(psi)^2)", math.e - 1)],
)
def test_the_variance_is_per_unit_time_and_cell_and_is_read_as_itos(variance, density):
    simulation = simulate(MANY_POINTS, STILL, 0, noise=ds.Noise(variance=variance)).run(2, tolerance=0.004)
    assert_mean(abs(simulation.psi) ** 2, density)
    assert simulation.warnings == []


def test_itos_noise_leaves_the_mean_alone():
    """Stratonovich's would raise it by the factor exp(t / 4)."""
    assert_mean(
        simulate(MANY_POINTS, STILL, 1, noise=ds.Noise(variance="0.5 * abs(psi)^2")).run(1, dt=0.01).psi.real, 1
    )


def test_walls_get_the_noise_of_their_cells():
    grid = ds.Grid([5, 4000, 5], [(0, 4), (0, 4000), (0, 4)], WALLS)
    equation = ds.Equation(a=0, potential="where(y < 10, inf, 0)")
    density = abs(on_numpy(grid, equation, 0, noise=ds.Noise(variance=1)).run(1, dt=1).psi) ** 2
    assert not density[[0, -1]].any() and not density[:, :10].any()
    assert_mean(density[1:-1, 10:, 1:-1], 1)
    assert_mean(density[1:-1, 10:, [0, -1]], 2)


def test_initial_noise_comes_after_the_ground_state_and_only_once(here):
    def cloud(**options):
        grid = ds.Grid([4096], [(0, 2048)], "periodic")
        return on_numpy(grid, ds.Equation(0.5, -1), 1, ground_state=ds.GroundState(4 * 2048), **options)

    first = cloud(noise=ds.Noise(initial=0.5)).run(0, out="out").psi
    assert_mean(abs(first - 2) ** 2, 1)
    assert_same_bits(cloud(noise=ds.Noise(initial=0.5)).run(0, out="out", resume=True).psi, first)


@pytest.mark.parametrize("scheme", ["2shoc", "split-step"])
@pytest.mark.parametrize(("damping", "tolerance"), [(0.25, 1e-3), (0.01, 1e-3), (1, 1e-2), (0, 1e-4)])
def test_the_default_step_keeps_every_modes_bias_within_the_tolerance(scheme, damping, tolerance):
    """A linear step multiplies each mode by a number, so its mean occupation is known without sampling."""
    grid, equation, end = ds.Grid([16], [(0, 8)], "periodic"), ds.Equation(0.5, potential=1, damping=damping), 3
    simulation = on_numpy(grid, equation, 0, noise=ds.Noise(variance=1), scheme=scheme).run(end, tolerance=tolerance)
    dt, steps = simulation.dt, simulation.step
    assert steps * dt == pytest.approx(end)

    def factors(step):
        options = {"scheme": scheme, "checks": ds.Checks("grid, step, norm")}
        return np.fft.fft(on_numpy(grid, equation, "x == 0", **options).run(dt, dt=step).psi)

    kept = abs(factors(dt)) ** 2
    ours = dt / 2 * (1 + kept) * sum(kept**n for n in range(steps))
    rate = -np.log(abs(factors(dt / 32)) ** 2) / dt
    bias = abs(ours / (-np.expm1(-rate * end) / rate if damping else end) - 1).max()
    assert bias < tolerance
    assert bias > tolerance / 30 or not damping  # and the step is not needlessly short


@pytest.mark.slow
@pytest.mark.parametrize(("equation", "rate"), [({"s": -400}, 400), ({"interaction": "20 * abs(psi)^4"}, 40)])
def test_the_step_foresees_the_nonlinearity_that_noise_builds_from_nothing(equation, rate):
    """The nonlinear term keeps each point's density, which too long a step would drain or blow up."""
    grid = ds.Grid([1 << 14], [(0, 1 << 13)], "periodic")
    simulation = simulate(grid, ds.Equation(a=0, **equation), 0, noise=ds.Noise(variance=10 / rate)).run(
        1, tolerance=0.01
    )
    assert_mean(abs(simulation.psi) ** 2, 20 / rate)


def test_the_checks_take_noise_for_physics_but_still_watch_a_run_with_next_to_none(here):
    def names(*settings):
        simulation = from_case(write_case(here), "equation.damping=0.1", *settings, backend="numpy").run(0.5)
        return [each.name for each in simulation.warnings]

    assert names("noise.temperature=0.1") == names("noise.temperature=0.1", "initial.psi=0") == []
    assert names("noise.temperature=0.1", "time.dt=0.05") == ["step"]
    assert "grid" in names("noise.temperature=1e-16", "initial.psi=gaussian(x, y, width=0.4)")


@pytest.mark.parametrize("shape", slow_but(list(SHAPES.values()), SHAPES[3]))
@pytest.mark.parametrize("precision", slow_but(["double", "single"], "double"))
def test_every_back_end_draws_the_same(compiled, shape, precision):
    assert_matches_numpy(
        compiled, shape, WALLS, build=noisy, precision=precision, tolerance=1e-12 if precision == "double" else 1e-5
    )


def test_merged_halves_outputs_and_threads_change_no_bit(compiled, monkeypatch):
    def heated(**options):
        grid = ds.Grid([9, 70], [(0, 3), (0, 20)], WALLS[:2])
        noise = ds.Noise(variance="1 + sin(t + y)")
        return simulate(grid, ds.Equation(0.7, -1.3, "cos(x + 2 * y)"), 1, noise=noise, backend=compiled, **options)

    monkeypatch.setattr(items, "THREAD_POINTS", 0)
    observed = heated(threads=2).run(0.04, dt=0.004, output=ds.Output(0.004))
    assert_same_bits(few_steps(heated(), 10).psi, observed.psi)


@pytest.mark.parametrize("settings", [[], ["solver.scheme=split-step", "grid.boundary=periodic"]])
def test_a_stopped_run_resumes_with_the_same_bits_at_the_default_step(here, settings):
    path = write_case(here)
    path.write_text(path.read_text().replace("dt = 0.01", ""))

    def case(*more):
        noise = "noise.temperature=0.1 * (1 - t)", "equation.damping=0.1", "time.end=0.3"
        return from_case(path, *noise, *settings, *more, backend="numpy")

    case().run(out="unbroken")
    with pytest.raises(ds.Stopped):
        case().run(out="out", walltime=0)
    with pytest.raises(ds.InputError, match=r"noise\.seed changed from 0 to 1"):
        case("noise.seed=1").run(out="out", resume=True)
    case().run(out="out", resume=True)
    assert_same_results(here / "out", here / "unbroken")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["noise.variance=-1"], r"noise\.variance: should not be negative"),
        (["noise.variance=x"], r"noise\.variance: should be finite and not negative; at x = -5\.4"),
        (["noise.temperature=0.5 - t", "equation.damping=1"], r"noise\.temperature: .* not negative; at t = 0\.51"),
        (["noise.variance=1j * x"], r"noise\.variance: should be real"),
        (["noise.variance=abs(psi) - 0.5"], r"noise\.variance: by t = 0 it is negative"),
        (["noise.initial=real(psi)"], r"noise\.initial: is negative"),
        (["noise.variance=z^2"], r"noise\.variance: uses z"),
        (["noise.variance.up=1"], r"noise\.variance: unknown key or component 'up'"),
        (["noise.temperature=1"], r"noise\.temperature: acts through equation\.damping"),
        (["noise.seed=1"], "noise: needs `temperature`, `variance` or `initial`"),
        (["noise.variance=1", "noise.seed=0.5"], r"noise\.seed: should be a whole number"),
        (["noise.variance=1", "solver.integrator=leapfrog"], "noise: leapfrog cannot take noise"),
        (["noise.variance=1", "grid.boundary=msd"], "noise: would feed msd"),
    ],
)
def test_refusals_come_before_any_result(here, settings, message):
    with pytest.raises(ds.InputError, match=message):
        from_case(write_case(here), *settings, backend="numpy").run(out="out")
    assert not (here / "out").exists()


@pytest.mark.parametrize(("psi", "time"), [(1, 2), (-1, 0)])
def test_a_variance_that_is_or_turns_negative_stops_the_run(backend, psi, time):
    grid = ds.Grid([40], [(0, 1)], "periodic")
    simulation = simulate(
        grid, ds.Equation(a=0, potential=1), psi, noise=ds.Noise(variance="1e-6 * real(psi)"), backend=backend
    )
    with pytest.raises(ds.InputError, match=rf"noise\.variance: by t = {time} it is negative"):
        simulation.run(2, dt=0.1)


def test_converge_refuses_noise(here):
    with pytest.raises(ds.InputError, match="noise: converge compares single runs"):
        ds.converge(write_case(here), ["noise.variance=1"])
