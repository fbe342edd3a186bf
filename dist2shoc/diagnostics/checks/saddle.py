"""Warns if a search has ended on a saddle of the energy, and not on a minimum."""

from ...physics.ground_state import GroundStateSearch
from ...physics.integrals import Sums
from .check import GroundStateCheck


class SaddleCheck(GroundStateCheck):
    """Asks the search whether a small change of its result would lower the energy."""

    name = "saddle"

    def check(self, search: GroundStateSearch, sums: Sums) -> str:
        if not search.is_saddle():
            return ""
        advice = (
            'The search keeps the symmetry of initial.psi. For the ground state set ground_state.search = "lowest", '
            "or give a guess without that symmetry."
        )
        if search.settings.seeks_lowest:
            advice = "The search has left several saddles already. Run it again from this state."
        return f"the state that was found is stationary, but no minimum: a small change lowers its energy. {advice}"
