"""The schemes for the Laplacian: finite differences, and the Fourier series that split-step uses.

With D the unscaled second difference along an axis, h^2 psi'' = (D - D^2 / 12 + D^3 / 90 - D^4 / 560 + ...) psi.
A finite-difference scheme keeps the first few terms, and computes each in one compact step. With two steps it is the
2SHOC of Caplan and Carretero-González.
"""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

from ..errors import InputError

STENCILS = ("2shoc", "2shoc-single", "2shoc-multi", "wide", "cd")
NAMES = (*STENCILS, "split-step")
ORDERS = (4, 6, 8)
OF_ANY_ORDER = ("2shoc", "wide")
# By the number of compact steps: the largest h |d/dx| that the scheme's first derivative gives any wave.
_MAX_FIRST_DERIVATIVE = {1: 1.0, 2: 1.3723, 3: 1.586, 4: 1.7306}


def series_term(power: int) -> Fraction:
    """Return the coefficient of D^power in the series for h^2 psi''."""
    return Fraction(-2 * (-1) ** power, power**2 * math.comb(2 * power, power))


def stencil_of_power(power: int, distance: int) -> int:
    """Return the weight that D^power gives to the point `distance` points from the centre."""
    return (-1) ** (power + distance) * math.comb(2 * power, power + distance)


@dataclass(frozen=True)
class Scheme:
    """A finite-difference Laplacian: its stencil, the halos that it needs, and its eigenvalues."""

    name: str
    steps: int  # compact steps; each raises the order by two

    default_boundary: ClassVar[str] = "dirichlet"  # for a benchmark's grid
    uses_transforms: ClassVar[bool] = False  # whether each step transforms the whole field

    @staticmethod
    @functools.cache
    def named(name: str = "2shoc", order: int = 4) -> "Scheme":
        """Return the scheme that solver.scheme and solver.order select."""
        if name not in STENCILS:
            return FourierSeries(name, steps=1)
        return Scheme(name, steps=1 if name == "cd" else order // 2)

    @property
    def order(self) -> int:
        """The order of accuracy in space."""
        return 2 * self.steps

    @property
    def convergence_order(self) -> float:
        """The power of the spacing with which the error of a smooth state falls."""
        return self.order

    @property
    def label(self) -> str:
        """The scheme's name for logs and tables, with its order if that is above four."""
        return f"{self.name} order {self.order}" if self.order > 4 else self.name

    @property
    def description(self) -> str:
        """The scheme's name and order, as `check` prints them."""
        return f"{self.name}, order {self.order}"

    def accepts_order(self, order: int) -> bool:
        """Return whether solver.order may have this value."""
        return order == 4 or self.name in OF_ANY_ORDER

    def split_obstacle(self, dim: int, split: tuple[int, int]) -> str:
        """Return why the scheme cannot run on this many ranks along x and y, or "" if it can."""
        if split[1] > 1 and self.name == "2shoc-single":
            return "2shoc-single stays on slabs, because its cross terms need corners; 2shoc is the same operator"
        return ""

    def require_stencil(self) -> None:
        """Raise an InputError if the scheme cannot be applied by a stencil kernel alone."""

    # ---- What it stores ----

    @property
    def stores_d(self) -> bool:
        """Whether D is stored at every point, so that each compact step is a pass of its own through memory."""
        return self.name in ("2shoc-single", "2shoc-multi")

    def d_arrays(self, dim: int) -> int:
        """Return the number of grid-sized arrays of second differences that it stores."""
        return {"2shoc-single": 1, "2shoc-multi": dim}.get(self.name, 0)

    # ---- Its halos ----

    @property
    def reach(self) -> int:
        """How many points away one kernel reads psi."""
        return 1 if self.stores_d else self.steps

    @property
    def exchanges(self) -> int:
        """The halo exchanges in one right-hand side: one before each compact step, or for `wide` one in all."""
        return 1 if self.name == "wide" else self.steps

    @property
    def halo_depth(self) -> int:
        """The layers of points that one exchange carries."""
        return self.steps // self.exchanges

    @property
    def min_patch_layers(self) -> int:
        """The fewest layers that a rank may hold along a cut axis. A wall must share a rank with its neighbour."""
        return max(2, self.halo_depth)

    @property
    def ghosts(self) -> int:
        """The ghost layers of psi beyond a rank's face. Locating a vortex takes two, and diff() half the order."""
        return max(2, self.steps)

    @property
    def shell(self) -> int:
        """The layers at each end of an axis whose stencil meets the wall or halo there."""
        return max(2, self.steps)

    def face_values(self, with_first_derivatives: bool = True) -> int:
        """Return how many values each point of a face sends, in every exchange after the first.

        Above fourth order, first derivatives need partial sums of their own.
        """
        return 2 if with_first_derivatives and self.steps > 2 else 1

    # ---- Its eigenvalues, along one axis ----

    @functools.cached_property
    def stencil(self) -> list[Fraction]:
        """The weights of h^2 psi'', from the centre outward."""
        powers = range(1, self.steps + 1)
        return [
            sum((series_term(power) * stencil_of_power(power, distance) for power in powers), Fraction())
            for distance in range(self.steps + 1)
        ]

    @property
    def max_eigenvalue(self) -> float:
        """The largest eigenvalue of -h^2 d^2/dx^2."""
        return float(abs(self.stencil[0]) + self._gershgorin_radius)

    @property
    def min_eigenvalue(self) -> float:
        """Gershgorin's lower limit on the eigenvalues of -h^2 d^2/dx^2, which the paper's stability bound uses."""
        return float(abs(self.stencil[0]) - self._gershgorin_radius)

    @property
    def _gershgorin_radius(self) -> Fraction:
        return 2 * sum(map(abs, self.stencil[1:]), Fraction())

    @property
    def max_first_derivative(self) -> float:
        """The largest size of an eigenvalue of h d/dx."""
        return _MAX_FIRST_DERIVATIVE[self.steps]


class FourierSeries(Scheme):
    """The spectral Laplacian, which is exact for every wave on the grid.

    The kernels read its derivatives from stored fields. They keep the halos of `cd`, to find vortices.
    """

    default_boundary = "periodic"
    uses_transforms = True

    @property
    def description(self) -> str:
        """The scheme's name. It has no order in space."""
        return self.name

    @property
    def convergence_order(self) -> float:
        """Infinity: the error falls faster than any power."""
        return float("inf")

    def accepts_order(self, order: int) -> bool:
        """Return True: solver.order has no effect on a Fourier series."""
        return True

    def split_obstacle(self, dim: int, split: tuple[int, int]) -> str:
        if split[0] > 1 and dim == 1:
            return "split-step transforms whole rows, so in 1-D its limit is 1 rank; 2shoc can be cut"
        return ""

    def require_stencil(self) -> None:
        raise InputError(f"{self.name} has no stencil. Choose from: {', '.join(STENCILS)}.", "scheme")

    @property
    def max_eigenvalue(self) -> float:
        """The largest eigenvalue of -h^2 d^2/dx^2, that of the Nyquist mode."""
        return math.pi**2
