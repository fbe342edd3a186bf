"""The interface of a nonlocal interaction."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ..discretization.boxes import Box
from ..errors import InputError
from ..formulas.expression import Symbol
from ..formulas.formula import Formula
from .equation import Equation
from .grid import AXES, Grid
from .section import Section
from .sources import Source

# A gas fills a periodic side if its standard deviation is between these shares of it. An even gas has 0.29, and only
# a cloud that lies across the seam has much more.
FILLING_WIDTHS = (0.25, 0.33)

DataOpener = Callable[[Any, Grid, str], Source]  # opens a file or an array that has a grid's shape, given its key


class MeanField(Section):
    """A term Phi psi in H psi, where Phi is the inverse Fourier transform of U(k) n(k), and n the total density.

    A subclass is a table of the case. Its energy, half the integral of Phi n, is a column with the table's name.
    """

    label: ClassVar[str] = "mean field"  # what logs call it

    # ---- The kernel ----

    @abstractmethod
    def kernel_values(self, grid: Grid, modes: Box) -> np.ndarray:
        """Return U on a box of Fourier modes, with U(-k) = conj U(k). Its unit is energy times volume."""

    def kernel_symbol(self, grid: Grid) -> Symbol | None:
        """Return U as an expression of the wave numbers, for a kernel to evaluate; or None to leave it to NumPy."""
        return None

    def is_complex(self, grid: Grid) -> bool:
        """Return whether U has an imaginary part."""
        return False

    def is_isolated(self, grid: Grid) -> bool:
        """Return whether the density has no periodic images. U's modes are then those of wave_numbers.doubled(grid)."""
        return False

    def long_range_part(self, grid: Grid, distances: Sequence[Any]) -> Any:
        """Return, if it is isolated, what U leaves out of Phi at these distances from a point of unit norm.

        It must be smooth and even along each axis. The distances may be symbols.
        """
        raise NotImplementedError

    @property
    def time_factor(self) -> Formula | None:
        """A formula of t that multiplies U, if there is one."""
        return None

    def factor_at(self, time: float) -> float:
        """Return the value of the time factor, or 1 if there is none."""
        factor = float(self.time_factor.tree.evaluate({"t": np.float64(time)})) if self.time_factor else 1.0
        if not math.isfinite(factor):
            raise InputError(f"is not finite at t = {time:g}", self.table)
        return factor

    def opened(self, grid: Grid, open_data: DataOpener) -> Self:
        """Return the same interaction, ready to read any file or array that it names."""
        return self

    def for_search(self, time: float) -> Self:
        """Return the interaction as a ground-state search minimises it: frozen at this time, and with an energy."""
        return self

    # ---- Its frequencies ----

    @abstractmethod
    def bounds(self, grid: Grid) -> tuple[float, float]:
        """Return the largest attraction, max(-U), and the largest repulsion, max(U). Neither is negative."""

    def typical_strength(self, grid: Grid) -> float:
        """Return the usual size of U."""
        return max(self.bounds(grid))

    def frequency_shifts(self, grid: Grid, equation: Equation, density: float, time: float) -> tuple[float, float]:
        """Return the most that it lowers, and the most that it raises, the frequency of a ripple on this density."""
        attraction, repulsion = self.bounds(grid)
        return attraction * density, repulsion * density

    def typical_frequency(self, grid: Grid, equation: Equation, density: np.ndarray, time: float) -> np.ndarray:
        """Return its usual nonlinear frequency at these densities, from which the error of a time step is estimated."""
        return self.typical_strength(grid) * density

    # ---- Messages ----

    def refuse_unsuitable(self, grid: Grid) -> None:
        """Raise an InputError if the interaction cannot be computed on this grid."""
        for name, kind in zip(AXES, grid.boundary, strict=False):
            if kind not in ("periodic", "dirichlet"):
                message = f"would miss the density beyond the {kind} walls along {name}; use dirichlet or periodic"
                raise InputError(message, self.table)

    def describe(self, grid: Grid) -> str:
        """Return a few words on the interaction, which follow its label in the log."""
        return f"from [{self.table}]"

    def check(self, grid: Grid, sums: Mapping[str, float], is_first: bool) -> str:
        """Return a warning if Phi is doubtful for a state with these integrals, or else "".

        `is_first` is true at a run's first check.
        """
        return ""


def cloud_widths(sums: Mapping[str, float], dim: int) -> list[float]:
    """Return the standard deviation of the density along each axis, from a state's integrals."""
    norm = sums["norm"]
    return [math.sqrt(max(sums[axis * 2] / norm - (sums[axis] / norm) ** 2, 0)) for axis in AXES[:dim]]
