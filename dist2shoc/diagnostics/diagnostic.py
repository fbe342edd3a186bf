"""The interface of a diagnostic: something that adds columns to observables.csv."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..case.case import Output
from ..case.sources import Sources
from ..physics.integrals import Sums
from ..physics.model import Model

Row = dict[str, float]  # values by column name
FieldOpener = Callable[[Any, str], Sources]  # opens a field setting, given its value and its key


class Columns(NamedTuple):
    """A diagnostic's values for one state: for the whole of it, and optionally for each component."""

    totals: Row
    by_component: Sequence[Row] = ()  # their columns get the component's name, as in `norm_up`


class Diagnostic(ABC):
    """Computes some observables of a model, with the same columns each time. All ranks must call each method."""

    def __init__(self, model: Model, output: Output, open_field: FieldOpener) -> None:
        self._model = model

    @classmethod
    def applies_to(cls, output: Output) -> bool:
        """Return whether a run with these output settings has these columns."""
        return True

    @abstractmethod
    def compute(self, sums: Sums) -> Columns:
        """Return the values for the present state, the same on every rank. `sums` are its standard integrals."""
