"""The search for a ground state: preconditioned conjugate gradients, a test for saddles, and starts of its own."""

from .search import GroundStateSearch
from .state import SearchState, search_fields

__all__ = ["GroundStateSearch", "SearchState", "search_fields"]
