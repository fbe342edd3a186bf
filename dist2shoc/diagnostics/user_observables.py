"""The columns that [output.observables] defines."""

from collections.abc import Iterator, Sequence

from ..case.case import MEAN_FIELDS, Case, Output
from ..case.grid import AXES
from ..errors import InputError
from ..physics.integrals import Sums
from ..physics.model import Model
from .diagnostic import Columns, Diagnostic, FieldOpener, Row
from .reduced_field import ReducedField, ReductionPlan

_COLUMNS_BY_COMPONENT = (
    *("norm", "kinetic", "potential", "max_density", "angular_momentum_z", "error_real", "error_imag"),
    *("vortex_count", "vortex_charge", "vortex_length"),
    *(f"{moment}_{axis}" for moment in ("mean", "rms") for axis in AXES),
)
_OTHER_COLUMNS = ("step", "time", "energy", "interaction", "chemical_potential", "spin_orbit")


class UserObservables(Diagnostic):
    """The integral of each formula over the grid. A complex one gives two columns, NAME_real and NAME_imag."""

    def __init__(self, model: Model, output: Output, open_field: FieldOpener) -> None:
        super().__init__(model, output, open_field)
        self._formulas = output.observables or {}
        self._integrals: dict[str, ReducedField] = {}

    @classmethod
    def applies_to(cls, output: Output) -> bool:
        return bool(output.observables)

    def compute(self, sums: Sums) -> Columns:
        row: Row = {}
        for name, text in self._formulas.items():
            if name not in self._integrals:
                self._integrals[name] = integral_of(self._model, text, f"output.observables.{name}")
            value = self._integrals[name].number()
            row |= zip(_columns_of(name, isinstance(value, complex)), (value.real, value.imag), strict=False)
        return Columns(row)


def integral_of(model: Model, text: str, key: str) -> ReducedField:
    """Return what integrates a formula of a model's fields. All ranks must call it."""
    return ReducedField(model, ReductionPlan.of_integral(model.domain, model.output_formulas.parse(text, key), key))


def _columns_of(name: str, is_complex: bool) -> list[str]:
    return [f"{name}_real", f"{name}_imag"] if is_complex else [name]


def built_in_columns(components: Sequence[str]) -> Iterator[str]:
    """Yield the name of every column that is not one of the user's observables, for a case with these components."""
    yield from (*_COLUMNS_BY_COMPONENT, *_OTHER_COLUMNS, *(kind.table for kind in MEAN_FIELDS))
    yield from (f"{column}_{name}" for name in components for column in _COLUMNS_BY_COMPONENT)


def refuse_taken_columns(case: Case) -> None:
    """Raise an InputError if one of the user's observables would have the name of another column."""
    built_in, own = set(built_in_columns(case.equation.components or ())), set[str]()
    for name in (*case.equation.names, *(case.output.observables or ())) if case.ensemble else ():
        if f"_{name}".endswith("_stderr"):
            raise InputError(f"the columns of {name} would be named like standard errors; rename it", "ensemble")
    for name, text in (case.output.observables or {}).items():
        key = f"output.observables.{name}"
        for column in {name, *_columns_of(name, len(case.output_formulas.parse(text, key).parts) == 2)}:
            if column in built_in | own:
                kind = "a built-in column" if column in built_in else "another observable's column"
                raise InputError(f"{column} is the name of {kind}; choose another", key)
            own.add(column)
