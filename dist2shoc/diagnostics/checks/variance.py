"""Stops a run whose noise has had a negative variance."""

from collections.abc import Sequence

from ...backends.stability_bounds import StabilityBounds
from ...errors import InputError
from ...physics.integrals import Sums
from ...physics.model import Model
from .check import Check


class VarianceCheck(Check):
    """Raises InputError if the kernel has met a variance that is negative. It first tries the initial state."""

    name = ""  # it gives no warning, and cannot be ignored

    @classmethod
    def for_run(cls, model: Model, bounds: StabilityBounds, end: float) -> Sequence[Check]:
        return [cls(model, bounds, end)] if model.noise and model.noise_formulas else []

    def restart(self, sums: Sums) -> None:
        model = self._model
        if model.noise and not model.step:
            model.noise.try_out(model.workspace.psi, model.time)

    def check(self, sums: Sums) -> str:
        model = self._model
        if model.noise and model.noise.has_been_negative():
            raise InputError(f"by t = {model.time:.6g} it is negative, or not a number, at some point", model.noise_key)
        return ""
