"""Checks that the state stays within the range of the floating-point precision."""

import math

from ...errors import InputError
from ...physics import ranges
from ...physics.integrals import Sums
from .check import Check


class RangeCheck(Check):
    """Refuses an initial state whose integrals would overflow or underflow, and warns if a later one's do."""

    name = "range"

    def restart(self, sums: Sums) -> None:
        model = self._model
        self._began_with_density = 0 < sums["norm"] < math.inf
        if not model.step and sums["max_density"] and (fault := self._fault(sums)):
            raise InputError(fault, "initial.psi")

    def check(self, sums: Sums) -> str:
        is_empty_on_purpose = not sums["max_density"] and not self._began_with_density
        fault = "" if is_empty_on_purpose else self._fault(sums)
        return f"by t = {self._model.time:.6g} {fault}" if fault else ""

    def _fault(self, sums: Sums) -> str:
        """Return why the state's integrals would overflow or underflow, or "" if they would not."""
        return ranges.state_fault(self._model.domain, self._model.equation, sums["max_density"])
