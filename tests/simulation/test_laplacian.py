"""`Laplacian`, which applies a scheme to an array with no equation."""

import math

import numpy as np
import pytest
from support import assert_close

import dist2shoc as ds

ORDERS = {"2shoc": 4, "2shoc-single": 4, "wide": 4, "cd": 2}


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *(("numpy", scheme) for scheme in ORDERS),
        ("cpu", "2shoc"),
        *(pytest.param("cpu", scheme, marks=pytest.mark.slow) for scheme in ORDERS if scheme != "2shoc"),
    ],
)
def test_laplacian_alone(name, scheme):
    errors = []
    for n in (16, 32):
        grid = ds.Grid((n, n + 1), [(0, 2 * math.pi), (0, math.pi)], ["periodic", "dirichlet"])
        laplacian = ds.Laplacian(grid, scheme=scheme, backend=name, distributed=False)
        x, y = laplacian.coordinates
        u = np.cos(x) * np.sin(2 * y)
        assert laplacian(u).dtype == float
        assert_close(laplacian(1j * u), 1j * laplacian(u))
        errors.append(abs(laplacian(u) + 5 * u).max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[scheme], abs=0.1)
    with pytest.raises(ds.InputError, match=r"\(3, 3\).*\(32, 33\)"):
        laplacian(np.zeros((3, 3)))


@pytest.mark.parametrize("order", [6, 8])
@pytest.mark.parametrize("scheme", ["2shoc", "wide"])
def test_laplacian_at_higher_orders(scheme, order):
    errors = []
    for points in (24, 48):
        grid = ds.Grid((points, points + 1), [(0, 2 * math.pi)] * 2, ["periodic", "neumann"])
        laplacian = ds.Laplacian(grid, scheme=scheme, order=order, backend="numpy", distributed=False)
        u = math.prod(np.cos(2 * x) for x in laplacian.coordinates)
        errors.append(abs(laplacian(u) + 8 * u).max())
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
