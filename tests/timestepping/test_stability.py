"""The stability bound, against the paper's and against runs on either side of it."""

import math

import pytest
from support import SCHEMES, on_numpy, simulate, slow_but

import dist2shoc as ds


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_bound_is_the_papers(dim):
    h, a, grid = 0.25, 0.7, ds.Grid([9] * dim, [(0, 2)] * dim)
    linear = h**2 / (dim * math.sqrt(2) * a)
    assert on_numpy(grid, ds.Equation(a), 1).stability_bound() == pytest.approx(0.75 * linear)
    assert on_numpy(grid, ds.Equation(a), 1, scheme="cd").stability_bound() == pytest.approx(linear)
    for s, potential in ((-3, 5), (400, 0)):
        local = h**2 / a * (s * 4 - potential)
        paper = math.sqrt(8) / max(abs(local - g / 12) for g in (64 * dim, -4 * dim)) * h**2 / a
        assert on_numpy(grid, ds.Equation(a, s, potential), 2).stability_bound() == pytest.approx(paper)


def grows(simulation, fraction, steps=300):
    """Return whether the norm grows with a step of this fraction of the stability bound."""
    dt = fraction * simulation.stability_bound()
    try:
        norm = simulation.run(steps * dt, dt=dt, allow_unstable=True).history["norm"]
    except ds.BlowUp:
        return True
    return norm[-1] > norm[0]


@pytest.mark.parametrize("scheme", slow_but(SCHEMES, "2shoc"))
@pytest.mark.parametrize("shape", [(64,), (32, 40), (16, 18, 20)], ids=str)
def test_each_scheme_is_stable_just_below_its_bound_only(shape, scheme):
    axes = "xyz"[: len(shape)]
    psi = f"noise({', '.join(axes)}) * " + " * ".join(f"(0 < {axis} < 0.999)" for axis in axes)
    problem = ds.Grid(shape, [(0, 1)] * len(shape)), ds.Equation(), psi
    options = {"scheme": scheme, "backend": "cpu" if scheme == "2shoc" else "numpy"}
    assert not grows(simulate(*problem, **options), 0.99)
    assert grows(simulate(*problem, **options), 1.05)


@pytest.mark.parametrize("points", [31, 32, 33])
def test_no_size_is_special(points):
    """Guards against the fault of PHOENIX #17."""
    problem = ds.Grid((points, points), [(-4, 4)] * 2, "periodic"), ds.Equation(s=-1), "0.1 * noise(x, y)"
    assert not grows(simulate(*problem), 0.99)
    assert grows(simulate(*problem), 1.05)
    with pytest.raises(ds.InputError, match="above the stability bound"):
        simulate(*problem).run(1, dt=1.05 * simulate(*problem).stability_bound())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "too_long"),
    [({"damping": 0.6}, 1.05), ({"potential": "-300j"}, 1.05), ({"rotation": 30}, 3), ({"quintic": -4e6}, 5)],
    ids=str,
)
def test_bound_covers_the_extra_terms(terms, too_long):
    problem = ds.Grid((32, 32), [(-2, 2)] * 2, "periodic"), ds.Equation(**terms), "0.1 + 0.001 * noise(x, y)"
    assert on_numpy(*problem).stability_bound() < on_numpy(problem[0], ds.Equation(), 0).stability_bound()
    assert not grows(on_numpy(*problem), 0.99)
    assert grows(on_numpy(*problem), too_long)


@pytest.mark.slow
def test_bound_covers_a_growing_potential():
    problem = ds.Grid([32], [(-4, 4)], "periodic"), ds.Equation(potential="400 * t^2 * (x > 0)"), "noise(x)"
    assert simulate(*problem).stability_bound(end=2) == pytest.approx(math.sqrt(8) / (256 / 3 + 1600))
    norm = simulate(*problem).run(2).history["norm"]
    assert norm[-1] <= norm[0]
    with pytest.raises(ds.InputError, match="above the stability bound"):
        simulate(*problem).run(0.1, dt=0.01).run(2)
