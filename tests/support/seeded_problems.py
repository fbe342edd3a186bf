"""Random problems whose grids and boxes range from ample to hopeless, each with an independent answer.

A seed picks the kind of problem, its numbers, the scheme, the spacing and the box.
"""

import dataclasses
import math

import numpy as np

import dist2shoc as ds
from dist2shoc.formulas.formula import Formula

from .fourier_reference import FourierBox

FAR_OFF, NEARLY_RIGHT = 0.05, 0.005  # relative errors that must, and must not, get a warning
SCHEMES = [{}, {"scheme": "split-step"}, {"order": 8}, {}, {"scheme": "cd"}, {"order": 6}, {"scheme": "split-step"}]
# The range of k h, for a problem's typical wave number k, over which a scheme's error goes from small to large.
RESOLUTIONS = {2: (0.03, 0.4), 4: (0.12, 0.9), 6: (0.25, 1.2), 8: (0.3, 1.4), "split-step": (0.45, 1.7)}


@dataclasses.dataclass
class Physics:
    """A problem with a = 1/2, before it has a grid."""

    dim: int
    psi: str
    k: float  # its typical wave number
    reach: float  # how far from the origin it has density; or half the period, if it `fills` a periodic box
    end: float = 0
    s: float = 0
    potential: str = "0"
    norm: float | None = None  # of the ground state, if one is wanted
    source: str | None = None
    drift: float = 0  # the speed of a first derivative along x
    fills: bool = False


def _sum(template, dim):
    return " + ".join(template.replace("#", axis) for axis in "xyz"[:dim])


def _cloud(dim, shift, width):
    return f"gaussian({', '.join([f'x - {shift}', *'yz'[: dim - 1]])}, width={width})"


def free_packet(u, dim):
    width, k, end = u(0.7, 1.5), u(0, 3) * (u(0, 1) < 0.6) / dim, u(1, 6) / dim
    reach = k * end / 2 + 3 * math.hypot(width, end / width)
    return Physics(dim, f"{_cloud(dim, -k * end / 2, width)} * exp({k}j * x)", 0.8 * k + 1.3 / width, reach, end)


def trapped_packet(u, dim):
    width, shift, s = u(0.7, 1.4), u(0, 3) / dim, -u(0, 10) * (u(0, 1) < 0.6) * (dim < 3)
    largest = max(width, 1 / width) * (1 - s / 2) ** 0.3
    trap = _sum("#^2 / 2", dim)
    return Physics(
        dim, _cloud(dim, shift, width), 0.8 * shift + 1.2 * largest, shift + 3 * largest, u(2, 16) / dim, s, trap
    )


def expanding_cloud(u, dim):
    s, end = -u(2, 20), u(1, 4) / dim
    return Physics(dim, _cloud(dim, 0, 1.5), 0.8 + 0.8 * math.sqrt(-s), 4.5 + end * 1.3 * math.sqrt(-s), end, s)


def focusing_cloud(u, dim):
    return Physics(dim, _cloud(dim, 0, 1.3), 2, 5.5, u(1, 5), u(0.4, 1), _sum("#^2 / 6", dim))


def soliton(u, dim):
    k, end = u(0, 2) * (u(0, 1) < 0.5), u(3, 40)
    end = min(end, 20 / (k or 1e-9))
    return Physics(dim, f"sech(x + {k * end / 2}) * exp({k}j * x)", 1.6 + 0.7 * k, k * end / 2 + 5, end, 1)


def breather(u, dim):
    order = int(u(2, 3.6))
    return Physics(dim, f"{order} * sech(x)", 2.2 * order**1.3, 5.5, u(0.5, 5), 1)


def collision(u, dim):
    k = u(0.5, 2.5)
    psi = f"sech(x + 6) * exp({k}j * x) + {u(0.7, 1)} * sech(x - 6) * exp(-{k}j * x + {u(0, 3)}j)"
    return Physics(dim, psi, 2 + 0.7 * k, 12, u(6, 12) / k, 1)


def barrier(u, dim):
    k = u(1.5, 4)
    potential = f"{u(0.2, 0.7) * k * k} * gaussian(x, width={u(0.3, 1)})"
    return Physics(dim, f"gaussian(x + 8, width=1.5) * exp({k}j * x)", k + 0.8, 17, u(10, 15) / k, -u(0, 1), potential)


def stirred_cloud(u, dim):
    potential = f"{_sum('#^2 / 4', dim)} + {u(1, 4)} * gaussian(x - 2 * sin({u(0.5, 2)} * t), width=0.6)"
    return Physics(dim, _cloud(dim, 0, 2), 3, 8.5, u(2, 8) / dim, -u(2, 6), potential)


def absorbed_packet(u, dim):
    k = u(2, 4)
    potential = f"-{u(0, 0.3)}j - {k * k / 2}j * (1 + tanh(abs(x) - 12)) / 2"
    return Physics(dim, f"sech(x) + 0.5 * gaussian(x - 4) * exp({k}j * x)", k, 17, u(3, 8), 1, potential)


def dark_solitons(u, dim):
    psi = f"1 - {u(0.4, 1.5)} * gaussian(x, width={u(0.8, 2)})"
    return Physics(dim, psi, 1.5, u(12, 25), u(5, 60), -1, fills=True)


def vortices(u, dim):
    wave = f"(cos(pi * x / 8) + {u(0, 0.7)} + 1j * (cos(pi * y / 8) + {u(0, 0.7)}))"
    return Physics(dim, f"{wave} / sqrt(abs({wave})^2 + 0.1)", 1.6, 8, u(3, 25), -1, fills=True)


def lattice_gas(u, dim):
    psi, potential = f"1 + {u(0.1, 0.5)} * cos(x / 2)", _sum(f"{u(0.5, 3)} * sin(#)^2", dim)
    return Physics(dim, psi, 2.4, 2 * math.pi, u(2, 20) / dim, -u(0.2, 2), potential, fills=True)


def driven_cavity(u, dim):
    detuning = u(0.5, 3)
    potential, source = f"-{detuning} - {u(0.1, 0.5)}j", f"{u(0.1, 0.5)} * {_cloud(dim, 0, 1)}"
    return Physics(
        dim, "0", 1.2 * math.sqrt(2 * detuning), 12, u(20, 150), -u(0, 1), potential, source=source, fills=True
    )


def drifting_packet(u, dim):
    k, end = u(1, 3), u(2, 8)
    return Physics(dim, f"gaussian(x, width=2) * exp({k}j * x)", k + 0.6, 3 * math.hypot(2, end / 2), end, drift=-k)


def trapped_ground_state(u, dim):
    g = 10 ** u(0, 3 - dim / 3)
    radius = (g * (1.5, 4 / math.pi, 15 / (4 * math.pi))[dim - 1]) ** (1 / (dim + 2))
    return Physics(dim, _cloud(dim, 0, 2), 0.6, math.hypot(radius, 2.5), 0, -g, _sum("#^2 / 2", dim), 1)


def attractive_ground_state(u, dim):
    s = u(1, 5.3) if dim == 2 else u(1, 6)
    k = 0.4 * s if dim == 1 else 0.65 / (1 - s / 5.85) ** 0.33
    return Physics(
        dim, _cloud(dim, 0, 1), k, 9 / s if dim == 1 else 2.4, 0, s, _sum("#^2 / 2", dim) if dim > 1 else "0", 1
    )


def drifting_ground_state(u, dim):
    k, g = u(2, 8), u(1, 100)
    psi = f"gaussian(x, width=2) * exp({k}j * x)"
    return Physics(dim, psi, k, math.hypot((1.5 * g) ** (1 / 3), 3), 0, -g, "x^2 / 2", 1, drift=-k)


KINDS = [
    *((kind, 1) for kind in (free_packet, trapped_packet, expanding_cloud, soliton, breather, collision, barrier)),
    *(
        (kind, 1)
        for kind in (stirred_cloud, absorbed_packet, dark_solitons, lattice_gas, driven_cavity, drifting_packet)
    ),
    *((kind, 1) for kind in (trapped_ground_state, attractive_ground_state, drifting_ground_state)),
    *((kind, 2) for kind in (free_packet, trapped_packet, expanding_cloud, focusing_cloud, vortices, lattice_gas)),
    *((kind, 2) for kind in (trapped_ground_state, attractive_ground_state)),
    *((kind, 3) for kind in (free_packet, trapped_packet, trapped_ground_state)),
]
MAX_POINTS = {1: 2048, 2: 160, 3: 48}  # along an axis


class SeededProblem:
    """One problem, with the grid and the scheme that a user might have chosen for it."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)

        def u(low, high):
            return round(random.uniform(low, high), 3)

        kind, dim = KINDS[seed % len(KINDS)]
        self.physics = physics = kind(u, dim)
        self.options = SCHEMES[random.integers(len(SCHEMES))]
        if physics.drift and self.options.get("scheme") == "split-step":
            self.options = {}
        scheme = self.options.get("scheme")
        low, high = RESOLUTIONS[scheme if scheme == "split-step" else 2 if scheme else self.options.get("order", 4)]
        # A third of the boxes are tight, and those get a grid that is mostly fine enough.
        is_tight = not physics.fills and u(0, 1) < 1 / 3
        half = physics.reach * (1 if physics.fills else u(0.5, 1.1) if is_tight else u(1.2, 1.5))
        h = low * (high / low) ** u(-0.1, 0.3 if is_tight else 1) / physics.k
        is_periodic = physics.fills or scheme == "split-step" or u(0, 1) < 0.3
        points = int(np.clip(2 * half / h, 12, MAX_POINTS[dim]))
        self.grid = ds.Grid([points] * dim, [(-half, half)] * dim, "periodic" if is_periodic else "dirichlet")
        self.label = f"{kind.__name__} {dim}-D {self.options} {points} {self.grid.boundary[0]}"

    def simulation(self, **options):
        """Return our simulation of it, which has not run yet."""
        physics = self.physics
        spin_orbit = {"x": [[physics.drift]]} if physics.drift else None
        equation = ds.Equation(0.5, physics.s, physics.potential, source=physics.source, spin_orbit=spin_orbit)
        ground_state = ds.GroundState(physics.norm) if physics.norm else None
        options = {"threads": 1, "progress": "none", "ground_state": ground_state} | self.options | options
        return ds.Simulation(self.grid, equation, physics.psi, **options)

    def answer(self):
        """Return the true psi on our grid: from a Fourier solution on a fine grid, in a box that is wide enough."""
        physics, dim = self.physics, self.physics.dim
        half = physics.reach * (1 if physics.fills else (4, 2, 1.7)[dim - 1])
        k_max = physics.k * (8, 5, 4)[dim - 1] * (2 if physics.norm and not physics.drift else 1)
        box = FourierBox(*[(-half, half, 8 * math.ceil(half * k_max / math.pi / 4))] * dim)
        dispersion = sum(k**2 for k in box.k) / 2 + physics.drift * box.k[0]

        def field(text):
            tree = Formula(text).tree
            return lambda t: tree.evaluate(dict(zip("xyz", box.x, strict=False)) | {"t": t})

        psi, potential = field(physics.psi)(0) + np.zeros(dispersion.shape, complex), field(physics.potential)
        if physics.norm:
            psi = box.ground_state(psi, dispersion, potential(0), physics.s, physics.norm)
        else:
            steady = None if "t)" in physics.potential else potential(0)
            is_free = not physics.s and physics.potential == "0"
            steps_per_time = max(k_max**2 / 8, 30) if physics.s else 10
            steps = 1 if is_free else math.ceil(physics.end * steps_per_time)

            def local(density, t):
                return (potential(t) if steady is None else steady) - physics.s * density

            source = field(physics.source)(0) if physics.source else 0
            psi = box.evolve(psi, dispersion, local, physics.end, steps, source)
        return box.at(psi, [self.grid.coordinates(axis) for axis in range(dim)])

    def error(self, psi, answer):
        """Return the relative error of psi. A ground state's phase is arbitrary, and does not count."""
        phase = np.exp(1j * np.angle(np.vdot(psi, answer))) if self.physics.norm else 1
        return np.linalg.norm(psi * phase - answer) / max(np.linalg.norm(answer), np.linalg.norm(psi))
