"""Self-gravity and convolutions, against exact and published values."""

import math

import numpy as np
import pytest
from scipy.special import erf, exp1
from support import (
    SHAPES,
    assert_close,
    assert_matches_numpy,
    assert_same_bits,
    error_against_exact,
    few_steps,
    from_case,
    gravitating,
    on_numpy,
    relative_error,
    slow_but,
    write_case,
)

import dist2shoc as ds
from dist2shoc.backends.cpu.backend import CpuBackend

HALF = ds.Equation(a=0.5)
RAMAN = "-1 / (1 + k^2 - 0.5j * kx)"


def gaussian_cloud(dim, points, boundary, **options):
    """Return the density exp(-r^2) with a norm of 1, in a box of side 12."""
    grid = ds.Grid([points + (boundary != "periodic")] * dim, [(-6, 6)] * dim, boundary)
    psi = f"exp(-({' + '.join(f'{axis}^2' for axis in 'xyz'[:dim])}) / 2) / pi^({dim} / 4)"
    return on_numpy(grid, HALF, psi, **options)


def phi_of(simulation):
    model = simulation._model
    simulation.observables()
    return model.backend.read(model.hamiltonian.steady_phi(model.mean_fields[0]), model.domain.box)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_k1_the_energy_of_a_gaussian(boundary):
    exact = {"isolated": -0.3989422804, "periodic": -0.2825396034}
    for kind, energy in exact.items():
        row = gaussian_cloud(3, 48, boundary, gravity=ds.Gravity(1, kind)).observables()
        assert row["gravity"] == pytest.approx(energy, abs=1e-9)
        assert row["energy"] == pytest.approx(row["kinetic"] + energy, abs=1e-9)
    by_default = gaussian_cloud(3, 48, boundary, gravity=ds.Gravity()).observables()["gravity"]
    assert by_default == pytest.approx(exact["periodic" if boundary == "periodic" else "isolated"], abs=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_isolated_phi_is_exact_up_to_the_corners_of_an_uneven_box(dim):
    grid = ds.Grid([45, 52, 48][:dim], [(-6, 7), (-8, 6), (-6, 6)][:dim])
    r = np.sqrt(sum((x - 0.1) ** 2 for x in grid.mesh()))
    simulation = on_numpy(grid, HALF, np.exp(-(r**2) / 2) / math.pi ** (dim / 4), gravity=ds.Gravity(3, "isolated"))
    exact = [
        2 * math.pi * (r * erf(r) + np.exp(-(r**2)) / math.sqrt(math.pi)),
        2 * np.log(r) + exp1(r**2),
        -erf(r) / r,
    ]
    below_upper_walls = (slice(-1),) * dim
    assert_close(phi_of(simulation)[below_upper_walls], 3 * exact[dim - 1][below_upper_walls], 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "points", "half", "boundary"), [("split-step", 48, 18, "periodic"), ("2shoc", 73, 21, "dirichlet")]
)
def test_k2_the_gravitating_soliton(scheme, points, half, boundary):
    grid = ds.Grid([points] * 3, [(-half, half)] * 3, boundary)
    options = {"gravity": ds.Gravity(1, "isolated"), "scheme": scheme, "progress": "none"}
    simulation = ds.Simulation(grid, HALF, "gaussian(x, y, z, width=4)", **options)
    found = simulation.relax(norm=1)
    assert (found["chemical_potential"], found["energy"]) == pytest.approx((-0.16276921, -0.05425640), rel=1e-4)
    assert found["iterations"] < 40 and abs(found["mean_x"]) < grid.spacing[0] / 1000
    # Scaled to psi(0) = 1, as PyUltraLight has it.
    scale = found["max_density"] ** -0.25
    assert (scale, found["chemical_potential"] * scale**2) == pytest.approx((3.883, -2.454), abs=2e-3)
    before = simulation.psi
    assert relative_error(simulation.run(5).psi, before * np.exp(-5j * found["chemical_potential"])) < 1e-3
    assert simulation.warnings == []


@pytest.mark.parametrize("method", [{"scheme": "split-step"}, {"order": 8}, {"order": 8, "integrator": "leapfrog"}])
@pytest.mark.parametrize(("k", "frequency"), [(1, 1.003313043j), (2, 1.656310037)])
def test_k3_jeans_instability(method, k, frequency):
    grid = ds.Grid([32], [(0, 2 * math.pi)], "periodic")
    simulation = on_numpy(grid, HALF, f"1 + 1e-6 * cos({k} * x)", gravity=ds.Gravity(0.1), **method)
    simulation.run(2, tolerance=1e-9 if "scheme" in method else None)
    ripple = simulation.integrate(f"abs(psi)^2 * cos({k} * x)") / (2e-6 * math.pi)
    assert ripple == pytest.approx(np.cos(2 * frequency).real, rel=2e-3)
    assert simulation.warnings == []


@pytest.mark.parametrize("method", [{"scheme": "split-step"}, {}, {"integrator": "leapfrog"}, {"integrator": "auto"}])
def test_k4_a_nonlocal_soliton(method):
    grid, options = ds.Grid([256], [(-32, 32)], "periodic"), {"convolution": ds.Convolution("-1 / (1 + k^2)")}
    exact = "3 / sqrt(8) * sech(x / 2)^2 * exp(0.5j * t)"
    assert error_against_exact(grid, HALF, exact, 2, backend="numpy", **options, **method) < 1e-3


def test_k4_is_found_as_a_ground_state_from_the_kernels_even_part():
    grid = ds.Grid([128], [(-32, 32)], "periodic")
    for kernel in ("-1 / (1 + k^2)", "-1 / (1 + k^2) + 0.1j * kx * exp(-k^2)"):
        simulation = on_numpy(grid, HALF, "gaussian(x)", convolution=ds.Convolution(kernel), scheme="split-step")
        assert simulation.relax(norm=3)["chemical_potential"] == pytest.approx(-0.5, abs=1e-8)
        assert simulation.warnings == []


@pytest.mark.parametrize("points", [64, 63])
def test_a_complex_kernel_is_a_one_sided_response(points):
    """exp(-x) for x > 0 has the transform 1 / (1 + i k)."""
    grid = ds.Grid([points], [(-8, 40 * points / 160)], "periodic")
    simulation = on_numpy(grid, HALF, "exp(-x^2 / 4)", convolution=ds.Convolution("1 / (1 + 1j * kx)"))
    (x,), (length,) = grid.mesh(), grid.lengths
    images = (x + n * length for n in range(3))
    exact = sum(math.sqrt(math.pi / 2) * np.exp(0.5 - y) * (1 + erf((y - 1) / math.sqrt(2))) for y in images)
    assert_close(phi_of(simulation), exact, 1e-9)


@pytest.mark.parametrize("shape", [(12, 9), (9, 8)])
def test_a_kernel_may_be_a_formula_a_callable_an_array_or_a_file(here, shape):
    grid = ds.Grid(shape, [(0, 5), (0, 4)], "periodic")

    def u(kx, ky):
        return -1 / (1 + kx**2 + ky**2 - 0.5j * kx)

    array = u(*np.ix_(*(2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(shape, grid.spacing, strict=True))))
    np.save("u.npy", array)
    k = np.linspace(-9, 9, 361)
    np.savez("u.npz", x=k, y=k, kernel=u(k[:, None], k))
    kernels = RAMAN, u, array, {"file": "u.npy"}, {"file": "u.npz", "resample": True}
    formula, *others = (
        phi_of(on_numpy(grid, HALF, "1 + noise(x, y)", convolution=ds.Convolution(each))) for each in kernels
    )
    for phi, tolerance in zip(others, (1e-14, 1e-14, 1e-14, 1e-7), strict=True):
        assert_close(phi, formula, tolerance)


def test_mean_fields_add_up_and_each_has_its_column():
    def cloud(**options):
        return gaussian_cloud(3, 16, "periodic", **options).observables()

    tables = {
        "dipolar": ds.Dipolar(1, (0, 1, 1)),
        "gravity": ds.Gravity(2, "isolated"),
        "convolution": ds.Convolution(RAMAN),
    }
    together, alone = cloud(**tables), {name: cloud(**{name: table})[name] for name, table in tables.items()}
    assert {name: together[name] for name in tables} == pytest.approx(alone, abs=1e-14)
    assert together["energy"] == pytest.approx(together["kinetic"] + sum(alone.values()))


@pytest.mark.parametrize(
    "method", [{"scheme": "split-step"}, {"scheme": "split-step", "time_order": 2}, {}, {"integrator": "leapfrog"}]
)
@pytest.mark.parametrize(
    ("g", "integral"), [("1 + 3 * sin(20 * t)", 1 + 0.15 * (1 - math.cos(20))), ("5 * (t > 0.3) * (t < 0.32)", 0.1)]
)
def test_the_default_step_follows_a_g_that_changes(method, g, integral):
    """With no kinetic term the density stays, and the phase is Phi times the integral of G."""
    grid = ds.Grid([16], [(0, 2 * math.pi)], "periodic")
    simulation = on_numpy(grid, ds.Equation(a=0), "sqrt(1 + cos(x) / 2)", gravity=ds.Gravity(g), **method)
    exact = simulation.psi * np.exp(2j * math.pi * np.cos(*grid.mesh()) * integral)
    assert relative_error(simulation.run(1).psi, exact) < 1e-3


@pytest.mark.parametrize("shape", slow_but([SHAPES[1], SHAPES[2], SHAPES[3]], SHAPES[3]))
@pytest.mark.parametrize("scheme", slow_but(["2shoc", "split-step"], "2shoc"))
@pytest.mark.cuda_library
def test_every_back_end_matches_numpy(compiled, monkeypatch, shape, scheme):
    monkeypatch.setattr(CpuBackend, "min_compiled_points", 0)  # so that kernels work out U
    assert_matches_numpy(compiled, shape, scheme, build=gravitating)


def test_a_resumed_run_has_the_same_bits_and_a_changed_kernel_is_refused(here):
    settings = "constants.b=1", "gravity.G=1 + t", "convolution.kernel=b / (1 + k^2)"
    path = write_case(here)
    unbroken = from_case(path, *settings, backend="numpy").run(0.2)
    from_case(path, *settings, backend="numpy").run(0.1, out="out")
    with pytest.raises(ds.InputError, match=r"convolution\.kernel changed with constants\.b"):
        from_case(path, *settings, "constants.b=2", backend="numpy").run(0.2, out="out", resume=True)
    assert_same_bits(from_case(path, *settings, backend="numpy").run(0.2, out="out", resume=True).psi, unbroken.psi)


def test_a_default_boundary_that_does_not_suit_the_state_gets_a_warning():
    def names(boundary, psi, kind=None):
        grid = ds.Grid([32, 33], [(-8, 8)] * 2, boundary)
        simulation = on_numpy(grid, HALF, psi, gravity=ds.Gravity(0.01, kind))
        return [each.name for each in few_steps(simulation, 1).warnings]

    assert (
        names("periodic", "gaussian(x, y, width=1.5)")
        == names(["periodic", "dirichlet"], "gaussian(y, width=1.5)")
        == ["gravity"]
    )
    assert names("periodic", "1") == names("periodic", "gaussian(x, y, width=1.5)", "periodic") == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["convolution.kernel=1 / k^2"], r"convolution\.kernel: is not finite at kx = 0, ky = 0"),
        (["convolution.kernel=kx"], r"convolution\.kernel: must have U\(-k\) = conj U\(k\)"),
        (["convolution.kernel=1j"], r"convolution\.kernel: must have U\(-k\) = conj U\(k\)"),
        (["convolution.kernel=x"], r"convolution\.kernel: uses x"),
        (["convolution.kernel=t"], r"convolution\.kernel: uses t"),
        (["convolution.kernel=kz"], r"convolution\.kernel: uses kz, but the grid is 2-D"),
        (["constants.k=2", "convolution.kernel=exp(-k^2)"], "uses k, which is a wave number here"),
        (["convolution.kernel={ file = 'nan.npy' }"], r"convolution\.kernel .*: is NaN at index \(3, 4\)"),
        (["gravity.G=x"], r"gravity\.G: should be a real number, or a real formula of t"),
        (["gravity.G=1j * t"], r"gravity\.G: should be a real number, or a real formula of t"),
        (["gravity.boundary=open"], r"gravity\.boundary: unknown value"),
        (["gravity.G=1", "grid.boundary=neumann"], "gravity: would miss the density beyond the neumann walls"),
    ],
)
def test_refusals(here, settings, message):
    np.save("nan.npy", np.where(np.arange(23 * 19).reshape(23, 19) == 3 * 19 + 4, np.nan, 1))
    with pytest.raises(ds.InputError, match=message):
        from_case(write_case(here), *settings, backend="numpy")
