"""Parses the formulas of a case's output, which may read the components, in real or in momentum space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..errors import InputError
from ..formulas.formula import Formula, names_in
from ..formulas.pointwise import Operand, PointwiseFormula, coordinate_symbols, formula_of_fields
from .grid import AXES
from .wave_numbers import wave_number_formula, wave_number_values


@dataclass(frozen=True)
class OutputFormulas:
    """Turns text into formulas whose arrays are the `components`, in order."""

    dim: int
    components: Sequence[str]
    names: Mapping[str, complex | Formula]  # the constants and the definitions

    def read(self, text: str, is_in_momentum_space: bool = False) -> Formula:
        """Return the formula as it is written."""
        if taken := names_in(text, [name for name in self.components if name in self.names]):
            raise InputError(f"uses {taken[0]}, which names both a component and a constant")
        if is_in_momentum_space:
            return wave_number_formula(text, self.names, self.components)
        return Formula(text, self.names, self.components, derivatives=True)

    def parse(self, text: str, key: str, is_in_momentum_space: bool = False) -> PointwiseFormula:
        """Return the formula in the setting `key`, for a kernel. In momentum space its coordinates are wave numbers."""
        coordinates = coordinate_symbols()[: self.dim]
        values = wave_number_values(coordinates) if is_in_momentum_space else dict(zip(AXES, coordinates, strict=False))
        values |= {name: Operand(number).symbol() for number, name in enumerate(self.components)}
        try:
            formula = self.read(text, is_in_momentum_space)
            if missing := sorted(formula.variables - {*values, "t"}):
                raise InputError(f"uses {missing[0]}, but the grid is {self.dim}-D")
            return formula_of_fields(formula.tree, values)
        except InputError as error:
            raise InputError(error.message, key) from None
