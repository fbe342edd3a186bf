"""What a checkpoint must hold for a search to go on to the same bits."""

from dataclasses import dataclass, field
from typing import Any

from ...backends.layout import Field
from ...case.case import GroundState
from ..memory import search_work_fields
from ..model import Model

MAX_RESIDUAL = 1e300  # stands for infinity, which JSON lacks


@dataclass
class SearchState:
    """The numbers that a search needs beside its fields. Those that an earlier release lacked have defaults."""

    norm: float
    iteration: int = 0
    mu: Any = 0.0  # with which the present gradient was taken: a list by component, or one number for all
    first_residual: float = 0.0
    best_residual: float = MAX_RESIDUAL
    best_iteration: int = 0
    step: float = 1.0  # along the last direction
    descent: float = 0.0  # the overlap of the last residual with its preconditioned self; 0 to drop the direction
    overlap: float = 0.0  # of the present residual with the last preconditioned one
    symmetries: dict[str, Any] | None = None  # those that are kept; None if they are yet to be found
    # For search = "lowest":
    energies: dict[str, float | None] = field(default_factory=dict)  # by start; None if it collapsed
    lowest: str = ""  # the start whose state is kept
    cloud: list[list[float]] = field(default_factory=list)  # the centre and the RMS size that the starts are made for
    start_iteration: int = 0  # at which the present start began
    escapes: int = 0  # from saddles, after the last start


def search_fields(model: Model, settings: GroundState) -> dict[str, Field]:
    """Return the work fields that a checkpoint of a search holds, by their datasets' names. All ranks must call it.

    The second work field holds the gradient, which can be computed again.
    """
    workspace = model.workspace
    count = search_work_fields(settings, model.derivatives_type)
    workspace.set_work_fields(count)
    lowest = {"lowest": workspace.work[count - 1]} if settings.seeks_lowest else {}
    return {"direction": workspace.work[0]} | lowest
