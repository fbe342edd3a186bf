"""Orders of accuracy and conservation laws, against exact solutions and the paper."""

import math

import numpy as np
import pytest
from support import assert_same_bits, from_case, on_numpy, rows_of, simulate, slow_but, write_case

import dist2shoc as ds
from dist2shoc.examples import example_text


def final_error(grid, equation, exact, end, dt=None, **options):
    """Run from an exact solution, and return the error that the run itself reports at `end`."""
    history = simulate(grid, equation, exact, **options).run(end, dt=dt, output=ds.Output(exact=exact)).history
    return math.hypot(history["error_real"][-1], history["error_imag"][-1])


def observed_order(errors):
    """Return the order of convergence, given the errors before and after the spacing or the step is halved."""
    return math.log2(errors[0] / errors[1])


@pytest.mark.parametrize(
    ("dim", "points", "real", "imaginary"),
    [
        (2, 13, 0.017015, 0.017684),
        (2, 25, 0.0011492, 0.001228),
        (3, 13, 0.0093495, 0.0093489),
        pytest.param(3, 25, 0.000666, 0.00064941, marks=pytest.mark.slow),
    ],
)
def test_papers_errors_to_four_digits(here, dim, points, real, imaginary):
    case = write_case(here, example_text(f"paper-{dim}d"))
    from_case(case, f"grid.shape={[points] * dim}", "time.dt=0.005").run(out="out")
    rows = rows_of(here / "out")[1:]
    assert len(rows) == 100
    assert np.mean([float(row["error_real"]) for row in rows]) == pytest.approx(real, rel=5e-5)
    assert np.mean([float(row["error_imag"]) for row in rows]) == pytest.approx(imaginary, rel=5e-5)


MODE = "{0}(x) * {0}(2 * y) * {0}(z / 2) * exp(-5.25j * t)"
BOX = [(0, math.pi), (0, math.pi), (0, 2 * math.pi)]
EXACT = {
    "dirichlet": (BOX, ds.Equation(), MODE.format("sin")),
    "laplacian-zero": (BOX, ds.Equation(), MODE.format("sin")),
    "neumann": (BOX, ds.Equation(), MODE.format("cos")),
    "periodic": (
        [(0, 2 * math.pi), (0, math.pi), (0, 4 * math.pi)],
        ds.Equation(s=-1),
        "exp(1j * (x + 2 * y + z / 2 - 6.25 * t))",
    ),
    "msd": ([(0, 3), (0, 2), (0, 5)], ds.Equation(s=-1), "exp(1j * (x + 2 * y + z / 2 - 6.25 * t))"),
}


@pytest.mark.parametrize(
    ("boundary", "name"),
    [
        *((boundary, "numpy" if boundary == "msd" else "cpu") for boundary in EXACT),
        pytest.param("msd", "cpu", marks=pytest.mark.slow),  # no other test has these kernels
    ],
)
def test_fourth_order_in_space(boundary, name):
    bounds, equation, exact = EXACT[boundary]
    shapes = [[n + (boundary != "periodic")] * 3 for n in (16, 32)]
    errors = [final_error(ds.Grid(shape, bounds, boundary), equation, exact, 0.05, backend=name) for shape in shapes]
    assert observed_order(errors) > 3.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("boundary", "equation", "exact"),
    [
        ("msd", ds.Equation(a=0.5, s=-2), "grey_soliton(x, t, a=0.5, s=-2, velocity=0.6, density=1.2)"),
        ("msd", ds.Equation(a=0.5, s=-2), "dark_soliton(x, t, a=0.5, s=-2, velocity=0.3, frequency=-1.5)"),
        ("periodic", ds.Equation(a=0.5, s=2), "bright_soliton(x, t, a=0.5, s=2, velocity=1, frequency=1)"),
        # A wall that is not zero, and a quintic soliton.
        ("dirichlet", ds.Equation(s=-1, potential=-1), "tanh(x / sqrt(2))"),
        ("dirichlet", ds.Equation(quintic=1), "3^0.25 * sqrt(sech(2 * x)) * exp(1j * t)"),
    ],
)
def test_solitons_converge_at_fourth_order(boundary, equation, exact):
    grids = [ds.Grid([points], [(-20, 20)], boundary) for points in (400, 800)]
    errors = [final_error(grid, equation, exact, 0.5, backend="numpy") for grid in grids]
    assert observed_order(errors) == pytest.approx(4, abs=0.15)


@pytest.mark.slow
def test_rotation_is_fourth_order():
    """Seen from the rotating frame, an off-centre cloud in a round trap circles as it swings."""
    u, v = "(x * cos(t / 2) - y * sin(t / 2))", "(x * sin(t / 2) + y * cos(t / 2))"
    exact = f"gaussian({u} - cos(t), {v}) * exp(-1j * (t + {u} * sin(t) - sin(2 * t) / 4))"
    equation = ds.Equation(a=0.5, potential="(x^2 + y^2) / 2", rotation=0.5)
    errors = [final_error(ds.Grid((n, n), [(-8, 8), (-7, 9)]), equation, exact, 0.5) for n in (49, 97)]
    assert observed_order(errors) == pytest.approx(4, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "potential", ["3 * cos(5 * t) - 1j * t", lambda x, t: 3 * np.cos(5 * t) - 1j * t], ids=["formula", "callable"]
)
def test_varying_complex_potential_is_fourth_order_in_time(potential):
    grid, exact = ds.Grid([8], [(0, 80)], "periodic"), "exp(-0.6j * sin(5 * t) - t^2 / 2)"
    errors = [final_error(grid, ds.Equation(potential=potential), exact, 1, dt) for dt in (0.02, 0.01)]
    assert observed_order(errors) == pytest.approx(4, abs=0.15)


def test_damping_decays_a_mode_at_its_frequency():
    grid = ds.Grid([128], [(0, 2 * math.pi)], "periodic")
    equation = ds.Equation(potential=1, damping=0.3)
    assert final_error(grid, equation, "exp(1j * x - 2 * (1j + 0.3) * t)", 0.5, backend="numpy") < 1e-7


def test_absorbing_layer_takes_the_packet():
    equation = ds.Equation(a=0.5, potential="-1j * maximum(abs(x) - 12, 0)^2 / 2")
    history = simulate(ds.Grid([321], [(-20, 20)]), equation, "gaussian(x, width=2) * exp(4j * x)").run(9).history
    assert history["norm"][-1] < 1e-4 * history["norm"][0]


@pytest.mark.parametrize("shape", [(48,), (32, 28), (20, 18, 16)], ids=str)
@pytest.mark.slow
def test_norm_and_energy_are_conserved_to_the_time_stepping_error(shape):
    axes = ", ".join("xyz"[: len(shape)])
    grid, drifts = ds.Grid(shape, [(-5, 5)] * len(shape), "periodic"), []
    for dt in (0.002, 0.001):
        equation = ds.Equation(a=0.5, s=-2, quintic=-0.3, potential="cos(pi * x / 5)")
        history = on_numpy(grid, equation, f"1 + gaussian({axes}) * exp(1j * x)").run(0.4, dt=dt).history
        drifts.append(np.array([abs(history[key][-1] / history[key][0] - 1) for key in ("norm", "energy")]))
    assert (drifts[0] < 1e-7).all()
    assert (drifts[1] < drifts[0] / 14).all()


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["dirichlet", "laplacian-zero"])
def test_rotation_conserves_the_norm_of_a_state_that_touches_the_walls(boundary):
    grid, equation = ds.Grid((21, 17), [(-1, 4), (-3, 1)], boundary), ds.Equation(a=0.5, rotation=0.9)
    psi = "sin(pi * (x + 1) / 5) * sin(pi * (y + 3) / 4) * exp(1j * x)"
    norm = simulate(grid, equation, psi).run(0.5, dt=0.0005).history["norm"]
    assert norm[-1] == pytest.approx(norm[0], rel=1e-10)


def test_single_precision_does_not_drift():
    simulation = simulate(ds.Grid([64], [(-8, 8)], "periodic"), ds.Equation(s=1), "sech(x)", precision="single")
    norm = simulation.run(10, dt=0.0005).history["norm"]
    assert norm[-1] == pytest.approx(norm[0], rel=1e-5)


def test_dirichlet_wall_keeps_its_bits():
    simulation = simulate(ds.Grid((9, 8), [(0, 3), (0, 2)]), ds.Equation(s=-1), "1 / 3 + noise(x, y) / 7")
    before, after = simulation.psi, simulation.run(0.1).psi
    assert_same_bits(after[[0, -1]], before[[0, -1]])
    assert_same_bits(after[:, [0, -1]], before[:, [0, -1]])


@pytest.mark.parametrize("psi", ["gaussian(x, width=0.3)", "x - 3.5", "0"])
def test_msd_refuses_a_state_that_vanishes_beside_the_wall(psi):
    with pytest.raises(ds.InputError, match="msd divides by psi"):
        simulate(ds.Grid([17], [(-4, 4)], "msd"), ds.Equation(potential="cos(x)"), psi).run(1)


@pytest.mark.parametrize("name", slow_but(["numpy", "cpu"], "numpy"))
def test_msd_may_meet_a_dirichlet_wall_where_psi_is_zero(name):
    grid = ds.Grid((12, 17), [(0, 3), (0, math.pi)], ["msd", "dirichlet"])
    assert final_error(grid, ds.Equation(), "sin(y) * exp(-1j * t)", 0.2, backend=name) < 1e-5
