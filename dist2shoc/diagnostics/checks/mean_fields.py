"""Lets each mean field check that the box and its own settings suit the state."""

from collections.abc import Sequence

from ...backends.stability_bounds import StabilityBounds
from ...case.mean_field import MeanField
from ...physics.integrals import Sums
from ...physics.model import Model
from .check import Check


class MeanFieldCheck(Check):
    """Gives the warnings of one mean field's MeanField.check()."""

    def __init__(self, model: Model, bounds: StabilityBounds, end: float, mean_field: MeanField) -> None:
        super().__init__(model, bounds, end)
        self.name = mean_field.table
        self._mean_field = mean_field
        self._is_first = True

    @classmethod
    def for_run(cls, model: Model, bounds: StabilityBounds, end: float) -> Sequence[Check]:
        return [cls(model, bounds, end, mean_field) for mean_field in model.mean_fields]

    def check(self, sums: Sums) -> str:
        if not sums["norm"] > 0:
            return ""
        warning = self._mean_field.check(self._model.grid, sums, self._is_first)
        self._is_first = False
        return f"at t = {self._model.time:.6g} {warning}" if warning else ""
