"""The problems that many tests share.

The cpu back end compiles for 5 to 8 s for each variant of its kernels: each combination of dimension, precision,
scheme, optional terms, form of V, and whether any wall is `msd`. So a test of the kernels should use one of these
problems, and a test of anything else should use `on_numpy`, unless it takes too many steps for that.
"""

import math

import numpy as np

import dist2shoc as ds
from dist2shoc.backends.cpu.compiler import find_compiler

from .paths import TESTS

BOUNDARIES = ["dirichlet", "msd", "laplacian-zero", "periodic", "neumann"]
FOURTH_ORDER = ["2shoc", "2shoc-single", "2shoc-multi", "wide"]
SCHEMES = [*FOURTH_ORDER, "cd"]
MIXED = ["msd", "periodic", "dirichlet"]
# No two axes alike, and none a multiple of a vector or a block.
SHAPES = {1: (37,), 2: (9, 35), 3: (9, 7, 13)}
ALL_TERMS = {"rotation": 0.3, "damping": 0.05, "quintic": -0.2}
LEAPFROG_PROBLEMS = ["plain", "driven", "walled", "spinor", "dipolar"]
DEFAULTS = {"backend": "cpu", "threads": 1, "progress": "none"}


def simulate(grid, equation, psi, **options):
    """Return a silent simulation on one thread, by default on the cpu back end."""
    return ds.Simulation(grid, equation, psi, **DEFAULTS | options)


def on_numpy(grid, equation, psi, **options):
    """Return a silent simulation on the numpy back end, which compiles nothing."""
    return simulate(grid, equation, psi, backend="numpy", **options)


def uneven_grid(shape, boundary):
    """Return an off-centre grid with another spacing along each axis. A list of boundaries may be too long."""
    bounds = [(-1 - axis, -1 - axis + (0.3 + 0.05 * axis) * points) for axis, points in enumerate(shape)]
    return ds.Grid(shape, bounds, boundary if isinstance(boundary, str) else boundary[: len(shape)])


def rough(shape, boundary, everything=False, **options):
    """Return a simulation whose state has structure at every scale. `everything` adds V(t), loss and ALL_TERMS."""
    axes = "xyz"[: len(shape)]
    grid = uneven_grid(shape, boundary)
    potential, terms = f"cos({' + 2 * '.join(axes)})", {}
    if everything:
        potential += f" - 0.1j * sin(x)**2 + 0.5 * sin(9 * t + {axes[-1]})"
        terms = ALL_TERMS | ({"rotation": 0} if len(shape) == 1 else {})
    psi = f"exp(0.3j * x) + 0.1 * noise({', '.join(axes)}, seed=1)"
    return simulate(grid, ds.Equation(a=0.7, s=-1.3, potential=potential, **terms), psi, **options)


def walled(shape, **options):
    """Return a simulation with hard walls of all thicknesses, which cross a periodic seam, and one that moves."""
    last = "xyz"[len(shape) - 1]
    grid = ds.Grid(shape, [(0, points / 3) for points in shape], ["periodic", "dirichlet", "neumann"][: len(shape)])
    potential = f"where((sin(3 * x + {last}^2) > 0.7) | (abs({last} - 2 - 50 * t) < 0.2), inf, cos(x))"
    return simulate(grid, ds.Equation(0.7, -1.3, potential, rotation=0.3), f"1 + 0.1 * noise(x, y, {last})", **options)


def mixture(shape, boundary, **options):
    """Return a simulation of a reservoir and two components, unlike in every coefficient and coupled in every way."""
    grid = uneven_grid(shape, boundary)
    axes = "xyz"[: len(shape)]
    coupling = {"x": [[0.5, "0.2 - 0.3j", 0], ["0.2 + 0.3j", -1, 0], [0, 0, 0]], axes[-1]: np.diag([0.3, 0.6, 0])}
    equation = ds.Equation(
        components=["u", "v", "r"],
        a={"u": 0.7, "v": [0.3, 0.5, 0.4][: len(shape)], "r": 0},
        s={"u": -1.3, "v": "-1 + 0.2 * sin(x + t)"},
        quintic={"v": -0.1},
        damping={"u": 0.05},
        potential={"u": "cos(x) - 0.1j", "v": lambda *mesh: np.sin(sum(mesh[: len(shape)]))},
        interaction=f"abs(u)^2 * abs(v)^2 + real(conj(u) * v * exp(1j * {axes[-1]})) + (abs(u)^2 + abs(v)^2)^2.5 / 9",
        source={"u": "0.1 * (real(r) - 1) * u", "r": "1 - (1 + abs(u)^2) * r"},
        spin_orbit=None if {"msd", "neumann"} & set(grid.boundary) else coupling,
    )
    noise = f"exp(0.3j * x) + 0.1 * noise({', '.join(axes)}, seed="
    return simulate(grid, equation, {"u": noise + "1)", "v": noise + "2)", "r": 0.5}, **options)


def nonlocal_gas(shape, scheme, **options):
    """Return a simulation of two coupled components with loss, V(t), tilted dipoles, and walls if the scheme allows."""
    boundary = "periodic" if scheme == "split-step" else ["dirichlet", "periodic", "dirichlet"]
    terms = {"components": ["u", "v"], "interaction": "real(conj(u) * v)", "damping": {"u": 0.05}}
    equation = ds.Equation({"u": 0.7, "v": 0.4}, -1.3, "cos(x + 9 * t) - 0.1j * sin(y)^2", **terms)
    dipolar = ds.Dipolar(0.7, (1, 2, 3), thickness=0.5 if len(shape) == 2 else None)
    psi = {
        name: f"exp(0.3j * x) + 0.1 * noise({', '.join('xyz'[: len(shape)])}, seed={n})" for n, name in enumerate("uv")
    }
    return simulate(uneven_grid(shape, boundary), equation, psi, dipolar=dipolar, scheme=scheme, **options)


def noisy(shape, boundary, **options):
    """Return a simulation of two components with every kind of noise, and with a hard wall if the scheme allows."""
    axes, is_spectral = "xyz"[: len(shape)], options.get("scheme") == "split-step"
    potential = "cos(x)" if is_spectral else f"where(sin(3 * x + {axes[-1]}^2) > 0.7, inf, cos(x))"
    equation = ds.Equation(0.7, -1.3, potential, damping={"u": 0.05}, components=["u", "v"])
    variance = {"u": f"0.1 * abs(v)^2 * (1 + sin({axes[-1]} + t))", "v": 0.2}
    noise = ds.Noise({"u": "1 + t"}, variance, seed=3, initial={"v": 0.01})
    return simulate(uneven_grid(shape, boundary), equation, "exp(0.3j * x)", noise=noise, **options)


def gravitating(shape, scheme, **options):
    """Return a simulation with isolated gravity whose G changes, a complex kernel, and in 3-D dipoles too."""
    boundary = "periodic" if scheme == "split-step" else ["dirichlet", "periodic", "dirichlet"]
    psi = f"exp(0.3j * x) + 0.1 * noise({', '.join('xyz'[: len(shape)])}, seed=1)"
    options |= {"gravity": ds.Gravity("0.1 + t", "isolated"), "convolution": ds.Convolution("1 / (1 + k^2 + 1j * kx)")}
    options |= {"dipolar": ds.Dipolar(0.7, (1, 2, 3))} if len(shape) == 3 else {}
    return simulate(uneven_grid(shape, boundary), ds.Equation(0.7, -1.3, "cos(x)"), psi, scheme=scheme, **options)


def dispersive(shape, is_matrix, **options):
    """Return a simulation of two damped components with dispersions that are not even: their own, or a matrix."""
    own, last = "k^2 / 2 + 0.02 * kx^3 + k^4 / 100", f"k{'xyz'[len(shape) - 1]}"
    dispersion = [[own, f"kx - 1j * {last}"], [f"kx + 1j * {last}", "k^2 - 1"]] if is_matrix else {"u": own}
    equation = ds.Equation(0.7, -1.3, "cos(x)", damping=0.05, components=["u", "v"], dispersion=dispersion)
    psi = {
        name: f"exp(0.3j * x) + 0.1 * noise({', '.join('xyz'[: len(shape)])}, seed={n})" for n, name in enumerate("uv")
    }
    return simulate(uneven_grid(shape, "periodic"), equation, psi, scheme="split-step", **options)


def for_leapfrog(name, shape, integrator="leapfrog", **options):
    """Return one of LEAPFROG_PROBLEMS. Each has the three kinds of boundary that leapfrog takes, as far as it can."""
    axes = "xyz"[: len(shape)]
    boundary = ["dirichlet", "periodic", "dirichlet" if name == "dipolar" else "neumann"]
    grid = uneven_grid(shape, boundary if len(shape) > 1 else "dirichlet")
    (low, high), last = grid.bounds[0], axes[-1]
    psi = f"sin(pi * (x - {low}) / {high - low}) * (exp(0.3j * x) + 0.1 * noise({', '.join(axes)}, seed=1))"
    potential, terms = f"cos({' + 2 * '.join(axes)})", {}
    if name == "driven":
        potential, terms = f"{potential} - 0.1j * sin(x)^2 + 0.5 * sin(9 * t + {last})", {"quintic": -0.2}
    if name == "walled":
        potential = f"where(sin(3 * x + {last}^2) > 0.7, inf, {potential})"
    if name == "spinor":
        terms = {"components": ["u", "v"], "interaction": "abs(u)^2 * abs(v)^2 + real(conj(u) * v)"}
        psi = {"u": psi, "v": f"0.5j * conj({psi})"}
    if name == "dipolar":
        options["dipolar"] = ds.Dipolar(0.7, (1, 2, 3), thickness=0.5 if len(shape) == 2 else None)
    return simulate(grid, ds.Equation(0.7, -1.3, potential, **terms), psi, integrator=integrator, **options)


def plane_bytes(shape):
    """Return the size of a plane on the cpu back end, whose rows have four ghosts and are padded to whole vectors."""
    lanes = find_compiler().vector_bytes // 8
    return 16 * math.prod(shape[1:-1]) * math.ceil((shape[-1] + 4) / lanes) * lanes


def few_steps(simulation, count=3):
    """Take `count` fixed steps from t = 0, and return the simulation."""
    return simulation.run(count * 0.004, dt=0.004)


def nlsemagic(dim, boundary, **options):
    """Return our final state on this rank's planes, and that of the paper's own program."""
    data = np.load(TESTS / "data" / f"nlsemagic_{dim}d.npz")
    shape, h, dt = data["psi0"].shape, float(data["h"]), float(data["dt"])
    grid = ds.Grid(shape, [(0, h * (points - 1)) for points in shape], boundary)
    equation = ds.Equation(a=float(data["a"]), s=float(data["s"]), potential=data["potential"])
    simulation = simulate(grid, equation, data["psi0"], **options).run(int(data["steps"]) * dt, dt=dt)
    return simulation.psi, data[boundary.replace("-", "_")][simulation.planes]
