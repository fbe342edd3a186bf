"""The Laplacians: finite differences, and split-step's, which is exact for every wave on the grid.

With D the unscaled second difference along an axis, h^2 psi'' = (D - D^2 / 12 + D^3 / 90 - D^4 / 560 + ...) psi.
A scheme takes the first few terms, one step for each.
"""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

STENCILS = ("2shoc", "2shoc-single", "2shoc-multi", "wide", "cd")
NAMES = (*STENCILS, "split-step")
ORDERS = (4, 6, 8)
OF_ANY_ORDER = ("2shoc", "wide")
# By the number of steps, the largest h |d/dx| that the scheme gives a wave.
_STEEPEST = {1: 1.0, 2: 1.3723, 3: 1.586, 4: 1.7306}


def series_term(power: int) -> Fraction:
    """The coefficient of D to this power."""
    return Fraction(-2 * (-1) ** power, power**2 * math.comb(2 * power, power))


def stencil_of_power(power: int, distance: int) -> int:
    """The weight that D to this power gives a point at this distance."""
    return (-1) ** (power + distance) * math.comb(2 * power, power + distance)


@dataclass(frozen=True)
class Scheme:
    name: str
    steps: int  # each raises the order by two

    @classmethod
    @functools.cache
    def named(cls, name: str = "2shoc", order: int = 4) -> "Scheme":
        return cls(name, 1 if name in ("cd", "split-step") else order // 2)

    @property
    def order(self) -> int:
        return 2 * self.steps

    @property
    def label(self) -> str:
        return self.name + f" order {self.order}" * (self.order > 4)

    @property
    def is_spectral(self) -> bool:
        return self.name == "split-step"

    @property
    def stores_d(self) -> bool:
        """Whether each step is a pass of its own through memory."""
        return self.name in ("2shoc-single", "2shoc-multi")

    def d_arrays(self, dim: int) -> int:
        """Grid-sized arrays of second differences."""
        return {"2shoc-single": 1, "2shoc-multi": dim}.get(self.name, 0)

    # ---- Its footprint ----

    @property
    def reach(self) -> int:
        """How far one kernel reads psi."""
        return 1 if self.stores_d else self.steps

    @property
    def exchanges(self) -> int:
        """For one right-hand side: one layer before each step, or all layers before the first."""
        return 1 if self.name == "wide" else self.steps

    @property
    def halo_depth(self) -> int:
        """Layers in one exchange."""
        return self.steps // self.exchanges

    @property
    def thinnest(self) -> int:
        """The fewest layers of a patch. A wall must share a rank with its neighbour."""
        return max(2, self.halo_depth)

    @property
    def ghosts(self) -> int:
        """Layers of psi beyond a face. Locating a vortex takes two."""
        return max(2, self.halo_depth)

    @property
    def shell(self) -> int:
        """Layers at each end of an axis that feel what lies there."""
        return max(2, self.steps)

    def face_values(self, with_slopes: bool = True) -> int:
        """For each point of a face, in the exchanges after the first. Above fourth order, slopes need their own."""
        return 1 + (with_slopes and self.steps > 2)

    # ---- Its spectrum, along one axis ----

    @functools.cached_property
    def stencil(self) -> list[Fraction]:
        """The weights of h^2 psi'', from the centre outward."""
        powers = range(1, self.steps + 1)
        return [sum((series_term(p) * stencil_of_power(p, n) for p in powers), Fraction()) for n in (0, *powers)]

    @property
    def highest(self) -> float:
        """Of the eigenvalues of -h^2 Lap."""
        return math.pi**2 if self.is_spectral else float(abs(self.stencil[0]) + self._radius)

    @property
    def lowest(self) -> float:
        """Gershgorin's limit on them, as in the paper."""
        return float(abs(self.stencil[0]) - self._radius)

    @property
    def _radius(self) -> Fraction:
        return 2 * sum(map(abs, self.stencil[1:]), Fraction())

    @property
    def steepest(self) -> float:
        return _STEEPEST[self.steps]
