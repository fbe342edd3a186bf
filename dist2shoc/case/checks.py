"""The table [checks], and the names of the warnings."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, Any, ClassVar

import pydantic

from .section import NumberLike, Positive, Section, setting, signature_only

# docs/errors.md describes each. A mean field's warnings have the name of its table.
WARNING_NAMES = (
    *("grid", "box", "step", "norm", "rounding", "range", "residual", "saddle", "symmetry"),
    *("settings", "file", "potential", "callback", "checkpoint", "output", "ensemble"),
)


class Checks(Section):
    """Which warnings a run gives. No setting here changes a result.

    Parameters
    ----------
    ignore : sequence of str, default ()
        The names of the warnings that are meant, such as ``["box"]``. They are neither shown nor kept.
    tolerance : float, default 0.015
        The estimated relative error in psi from the grid, or from the box, that is worth a warning.

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    """

    table: ClassVar[str] = "checks"

    ignore: tuple[str, ...] = setting('Names of the warnings that are meant, as in `["box"]`.', ())
    tolerance: Annotated[Positive, pydantic.Field(lt=1)] = setting(
        "The estimated relative error in psi from the grid, or from the box, that is worth a warning.", 0.015
    )

    @signature_only
    def __init__(self, ignore: str | Iterable[str] = (), tolerance: NumberLike = 0.015) -> None: ...

    @pydantic.field_validator("ignore", mode="before")
    @classmethod
    def _as_names(cls, names: Any) -> Any:
        """Take one name, or several joined by commas, for a list. A shell may have left it its brackets."""
        if isinstance(names, str):
            names = names.strip("[]").replace(",", " ").split()
        return [name.lower() if isinstance(name, str) else name for name in names] if isinstance(names, list) else names
