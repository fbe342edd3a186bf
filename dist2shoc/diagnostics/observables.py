"""The list of diagnostics, and the row of observables.csv that they make together."""

from collections.abc import Sequence

from ..case.case import Output
from ..errors import InputError
from ..physics.integrals import Sums, component_observables, total_observables, with_component_names
from ..physics.model import Model
from .diagnostic import Columns, Diagnostic, FieldOpener, Row
from .exact_error import ExactError
from .user_observables import UserObservables
from .vortex_count import VortexCount

DIAGNOSTICS: list[type[Diagnostic]] = [ExactError, VortexCount, UserObservables]  # beside the built-in integrals


class Observer:
    """Runs the diagnostics that a run's output settings ask for. All ranks must call each method."""

    def __init__(self, model: Model, output: Output, open_field: FieldOpener) -> None:
        self._model = model
        self._diagnostics = [kind(model, output, open_field) for kind in DIAGNOSTICS if kind.applies_to(output)]

    def row(self, sums: Sums) -> Row:
        """Return the observables of the present state, whose integrals are `sums`: totals first, then by component."""
        model, equation = self._model, self._model.equation
        results = [diagnostic.compute(sums) for diagnostic in self._diagnostics]
        parts = [{"step": model.step, "time": model.time}, total_observables(sums, equation, model.grid.dim)]
        parts += [result.totals for result in results]
        parts.append(with_component_names(equation, component_observables(sums, model.grid.dim)))
        parts.append(with_component_names(equation, _merge_by_component(results)))
        row: Row = {}
        for part in parts:
            if twice := sorted(row.keys() & part.keys()):
                raise InputError(f"two observables are both called {twice[0]}")
            row |= part
        return row


def _merge_by_component(results: Sequence[Columns]) -> list[Row]:
    """Return one row for each component, with the columns of all these diagnostics."""
    rows = zip(*(result.by_component for result in results if result.by_component), strict=True)
    return [{column: value for row in of_component for column, value in row.items()} for of_component in rows]
