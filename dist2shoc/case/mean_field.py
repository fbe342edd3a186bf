"""The interface of a nonlocal interaction."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from ..discretization.boxes import Box
from ..formulas.expression import Symbol
from .grid import Grid
from .section import Section


class MeanField(Section):
    """A term Phi psi in H psi, where Phi is the inverse Fourier transform of U(k) n(k), and n the total density.

    A subclass is a table of the case. Its energy, half the integral of Phi n, is a column with the table's name.
    """

    label: ClassVar[str] = "mean field"  # what logs call it

    @abstractmethod
    def kernel(self, grid: Grid, modes: Box) -> np.ndarray:
        """Return U, which is real, on a box of Fourier modes. Its unit is energy times volume."""

    def kernel_symbol(self, grid: Grid) -> Symbol | None:
        """Return U as an expression of the wave numbers, for a kernel to evaluate; or None to leave it to NumPy."""
        return None

    @abstractmethod
    def bounds(self, grid: Grid) -> tuple[float, float]:
        """Return the largest attraction, max(-U), and the largest repulsion, max(U). Neither is negative."""

    def typical_strength(self, grid: Grid) -> float:
        """Return the usual size of U, from which the error of a time step is estimated."""
        return max(self.bounds(grid))

    def refuse_unsuitable(self, grid: Grid) -> None:
        """Raise an InputError if the interaction cannot be computed on this grid."""

    def describe(self, grid: Grid) -> str:
        """Return a few words on the interaction, which follow its label in the log."""
        return f"from [{self.table}]"

    def check(self, grid: Grid, sums: Mapping[str, float], is_first: bool) -> str:
        """Return a warning if Phi is doubtful for a state with these integrals, or else "".

        `is_first` is true at a run's first check.
        """
        return ""
