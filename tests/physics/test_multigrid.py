"""The multigrid cycle against the matrix that it inverts, on grids of any size."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_bits, multigrid_solver, simulate

import dist2shoc as ds
from dist2shoc.physics.multigrid.axis import ENDS, Axis

KINDS = ("periodic", "neumann", "dirichlet")


def backend_for(shape, boundary, name="numpy"):
    grid = ds.Grid(shape, [(0, 1)] * len(shape), boundary)
    return simulate(grid, ds.Equation(), 1, backend=name)._model.backend


def second_difference(points, kind):
    """Return the matrix of -d2/dx2 on the points off the walls, and their weights in the trapezoid rule."""
    points -= 2 * (kind == "dirichlet")
    matrix, weights = 2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1), np.ones(points)
    if kind == "periodic":
        matrix[[0, -1], [-1, 0]] -= 1
    if kind == "neumann":
        matrix[[0, -1], [1, -2]] -= 1
        weights[[0, -1]] = 0.5
    return matrix, weights


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(4, 23), st.integers(4, 13)),
    kinds=st.tuples(*[st.sampled_from(KINDS)] * 2),
    anisotropy=st.sampled_from([1, 0.3, 0.01, 0]),
    mass=st.sampled_from([0.01, 1, 100]),
)
def test_cycle_is_symmetric_and_near_the_inverse(shape, kinds, anisotropy, mass):
    (along_x, weights_x), (along_y, weights_y) = map(second_difference, shape, kinds)
    size = len(along_x) * len(along_y)
    matrix = np.kron(along_x, np.eye(len(along_y))) + anisotropy * np.kron(np.eye(len(along_x)), along_y)
    solve = multigrid_solver(backend_for(shape, kinds), np.full(shape, mass), [1, anisotropy])
    inside = tuple(slice(1, -1) if kind == "dirichlet" else slice(None) for kind in kinds)

    def column(number):
        b = np.zeros(shape)
        b[inside] = np.eye(1, size, number).reshape(b[inside].shape)
        return solve(b)[inside].ravel()

    inverse = np.array([column(number) for number in range(size)], float).T
    weighted = np.kron(weights_x, weights_y)[:, None] * inverse
    assert abs(weighted - weighted.T).max() < 1e-5 * abs(weighted).max()
    eigenvalues = np.linalg.eigvals(inverse @ (matrix + mass * np.eye(size))).real
    assert eigenvalues.min() > 0.3 and eigenvalues.max() < 1.3


@given(points=st.integers(3, 3000), kind=st.sampled_from(list(ENDS)), ranks=st.integers(1, 1000))
def test_coarse_axes_keep_their_length_and_stay_nearly_even(points, kind, ranks):
    axis = Axis.of_grid(ds.Grid([points], [(0, 1)], kind), 0, ranks)
    length = axis.cells
    while axis.can_coarsen:
        axis = axis.coarser()
        assert list(axis.cuts) == sorted(axis.cuts)
        if axis.cells > 1:
            assert axis.first_width + axis.last_width + (axis.cells - 2) * axis.width == length
            assert min(axis.first_width, axis.last_width) >= axis.width / 4


@pytest.mark.parametrize("shape", [(402,), (21, 38), (9, 14, 35)], ids=str)
def test_back_ends_give_the_same_bits(compiled, shape):
    random = np.random.default_rng(0)
    diagonal, b = 10 ** random.uniform(-3, 3, shape), random.normal(size=shape)
    boundary, scales = ("periodic", "laplacian-zero", "neumann")[: len(shape)], [1, 0.2, 0.7][: len(shape)]
    ours, oracle = (
        multigrid_solver(backend_for(shape, boundary, name), diagonal, scales) for name in (compiled, "numpy")
    )
    assert_same_bits(ours(b), oracle(b))
