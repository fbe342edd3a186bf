"""Every back end against the paper's own program and against the NumPy oracle."""

import numpy as np
import pytest
from support import (
    BOUNDARIES,
    FOURTH_ORDER,
    MIXED,
    SCHEMES,
    SHAPES,
    assert_close,
    assert_matches_numpy,
    assert_same_bits,
    assert_same_reductions,
    few_steps,
    nlsemagic,
    rough,
    simulate,
    slow_but,
)

import dist2shoc as ds


@pytest.mark.parametrize("boundary", BOUNDARIES[:3])
@pytest.mark.parametrize("dim", SHAPES)
def test_reproduces_nlsemagic(backend, dim, boundary):
    assert_close(*nlsemagic(dim, boundary, backend=backend))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("dim", SHAPES)
def test_each_boundary(compiled, dim, boundary):
    assert_same_reductions(*assert_matches_numpy(compiled, SHAPES[dim], boundary))


@pytest.mark.parametrize("scheme", SCHEMES[1:])
@pytest.mark.parametrize("dim", slow_but(SHAPES, 2))
def test_each_scheme(compiled, dim, scheme):
    assert_same_reductions(*assert_matches_numpy(compiled, SHAPES[dim], MIXED, scheme=scheme))


@pytest.mark.parametrize(
    "case",
    slow_but([(1, "2shoc"), (3, "2shoc"), *((2, scheme) for scheme in SCHEMES)], (2, "2shoc")),
    ids=str,
)
def test_all_terms_at_once(compiled, case):
    dim, scheme = case
    simulations = assert_matches_numpy(
        compiled, SHAPES[dim], ["laplacian-zero", "msd", "dirichlet"], True, scheme=scheme
    )
    assert_same_reductions(*simulations, end=1)


@pytest.mark.slow
@pytest.mark.parametrize("dim", SHAPES)
def test_single_precision(compiled, dim):
    assert_matches_numpy(compiled, SHAPES[dim], MIXED, precision="single", tolerance=2e-6)
    assert rough(SHAPES[dim], MIXED, backend=compiled, precision="single").psi.dtype == np.complex64


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((3,), "msd"),
        ((2,), "periodic"),
        ((4200,), "neumann"),
        ((3, 131), "msd"),
        ((70, 2), "periodic"),
        ((3, 3, 3), "neumann"),
        ((4, 67, 3), "msd"),
        ((19, 5, 99), ["periodic", "dirichlet", "laplacian-zero"]),
    ],
    ids=str,
)
def test_awkward_shapes(compiled, shape, boundary):
    assert_matches_numpy(compiled, shape, boundary)


@pytest.mark.parametrize("name", slow_but(["numpy", "cpu"], "numpy"))
@pytest.mark.parametrize("boundary", [*BOUNDARIES, MIXED], ids=str)
@pytest.mark.parametrize("dim", SHAPES)
def test_fourth_order_schemes_are_one_operator(name, dim, boundary):
    first, *others = (few_steps(rough(SHAPES[dim], boundary, backend=name, scheme=s)).psi for s in FOURTH_ORDER)
    for other in others:
        assert_close(other, first)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_fourth_order_schemes_stay_one_operator_with_rotation(boundary):
    """With msd on the other axis, every boundary shares the kernels of test_all_terms_at_once."""
    for name, walls in (("numpy", boundary), ("cpu", [boundary, "msd"]), ("cpu", ["msd", boundary])):
        first, *others = (few_steps(rough(SHAPES[2], walls, True, backend=name, scheme=s)).psi for s in FOURTH_ORDER)
        for other in others:
            assert_close(other, first)


def test_ground_state_matches_numpy(compiled):
    ours, oracle = (rough((9, 35), "dirichlet", backend=name) for name in (compiled, "numpy"))
    assert ours.relax(tolerance=1e-4)["iterations"] == oracle.relax(tolerance=1e-4)["iterations"]
    assert_close(ours.psi, oracle.psi, 1e-10)


def test_every_kind_of_initial_state_and_observable(backend, tmp_path):
    """The stand-in refuses host arrays, so nothing here may mix them with device ones (pygpe #5)."""
    grid = ds.Grid((9, 35), [(-2, 2), (-3, 3)])
    x, y = grid.mesh()
    values = (x - 0.1 + 1j * (y - 0.1)) * np.exp(-(x**2) - y**2)
    np.save(tmp_path / "psi.npy", values)
    formula = "(x - 0.1 + 1j * (y - 0.1)) * exp(-x^2 - y^2)"
    for psi in (
        values,
        formula,
        tmp_path / "psi.npy",
        lambda x, y: (x - 0.1 + 1j * (y - 0.1)) * np.exp(-(x**2) - y**2),
    ):
        simulation = simulate(grid, ds.Equation(potential=x**2 + y**2), psi, backend=backend)
        simulation.run(0, output=ds.Output(exact=formula, vortices=True), out=tmp_path / "out", overwrite=True)
        assert_close(simulation.psi, values, 1e-15)
        assert simulation.history["error_real"][0] < 1e-15
        assert simulation.history["vortex_count"][0] == 1


@pytest.mark.parametrize("boundary", ["dirichlet", MIXED], ids=str)
@pytest.mark.parametrize("shape", [(37, 35), SHAPES[3]], ids=str)
def test_vortices_in_every_cell_match_numpy(compiled, shape, boundary):
    """Noise has them everywhere: on walls, on seams, and in more than one word of marks."""
    ours, oracle = (rough(shape, boundary, backend=name) for name in (compiled, "numpy"))
    ours.psi = oracle.psi = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
    found, expected = ours.vortices(0.1), oracle.vortices(0.1)
    assert len(expected.charges) > 50 and found.charges.tolist() == expected.charges.tolist()
    assert_close(found.positions, expected.positions)
    assert found.length == pytest.approx(expected.length)


def test_resumed_equals_unbroken(backend, tmp_path):
    unbroken = few_steps(rough(SHAPES[2], ["laplacian-zero", "msd"], True, backend=backend), 10)
    for end in (0.02, 0.04):
        resumed = rough(SHAPES[2], ["laplacian-zero", "msd"], True, backend=backend)
        resumed.run(end, dt=0.004, out=tmp_path, resume=True)
    assert_same_bits(resumed.psi, unbroken.psi)


def test_laplacian_on_device_arrays(cuda):
    import cupy

    grid = ds.Grid(SHAPES[3], [(0, 1), (0, 2), (0, 3)], ["periodic", "neumann", "dirichlet"])
    values = np.random.default_rng(0).normal(size=grid.shape)
    laplacian = ds.Laplacian(grid, distributed=False)
    for u in (values, values * (1 + 2j)):
        result = laplacian(cupy.asarray(u))
        assert isinstance(result, cupy.ndarray)
        assert_close(result.get(), ds.Laplacian(grid, backend="numpy", distributed=False)(u), 1e-11)
