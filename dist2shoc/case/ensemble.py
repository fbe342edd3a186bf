"""The table [ensemble]: many runs of one case, which differ in their random numbers."""

from __future__ import annotations

from typing import Annotated, ClassVar

import pydantic

from .section import Count, NumberLike, Section, setting, signature_only

MAX_TRAJECTORIES = 10**9  # more could not be run, and their folders' names would not sort


class Ensemble(Section):
    """Runs many trajectories, and gives the mean and the standard error of each observable and reduced field.

    Each has its own `Noise`. Formulas may use its number, `trajectory`, as in ``noise(x, seed=trajectory)``.

    Parameters
    ----------
    trajectories : int
        How many.
    first : int, default 0
        The number of the first. With ``Ensemble(1, first=17)``, one of them is run again.

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    """

    table: ClassVar[str] = "ensemble"

    trajectories: Annotated[Count, pydantic.Field(le=MAX_TRAJECTORIES)] = setting(
        "How many. Formulas may use `trajectory`, the number of each."
    )
    first: Annotated[int, pydantic.Field(ge=0, lt=MAX_TRAJECTORIES)] = setting("The number of the first.", 0)

    @signature_only
    def __init__(self, trajectories: NumberLike, first: int = 0) -> None: ...

    @property
    def numbers(self) -> range:
        """The numbers of the trajectories."""
        return range(self.first, self.first + self.trajectories)
