"""The tables [initial], [ground_state], [time] and [output]. docs/case-file.md is checked against their settings."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import BeforeValidator

from ..errors import InputError
from ..formulas.formula import Formula
from .equation import Equation
from .field_output import INTEGRATE, FieldOutput, as_field_outputs, as_observables
from .section import (
    BoolLike,
    ByComponent,
    Coefficient,
    ComplexLike,
    Count,
    Field,
    FieldLike,
    NonNegative,
    Number,
    NumberLike,
    Positive,
    Section,
    Table,
    as_number,
    checked_by,
    for_each,
    one_of,
    setting,
    signature_only,
)

# The clock is a sum of many rounded steps, so it is trusted only to this many units in the last place.
_CLOCK_ULPS = 256


def _as_norm(value: Any) -> float:
    """Return a norm as a finite float. It may be 0, for an empty component, but not negative."""
    number = as_number(value)
    if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
        raise InputError(f"should be a finite number, and not negative; got {value!r}")
    return float(number)


class Initial(Section):
    """The state from which a run, or its ground-state search, starts."""

    table: ClassVar[str] = "initial"
    may_use_definitions: ClassVar[bool] = True

    psi: Field = setting("The state at the start: a field.")


class GroundState(Section):
    """Settings of the search that relaxes the initial state to a ground state, at a fixed norm, before it is evolved.

    Units are those of the equation. A field takes any form that `Equation.potential` does. `potential`, `s` and
    `imprint` may be dicts by component.

    Parameters
    ----------
    norm : float or dict, optional
        The integral of the total density, or a dict that fixes each component's. By default the initial state's.
    tolerance : float, optional
        The search ends when the norm of (H - mu) psi, over that of psi, is below this energy. By default 1e-10 of the
        state's own energy, or the rounding floor if that is higher.
    max_iterations : int, default 200000
        The search raises `NotConverged` after this many iterations.
    step_fraction : float, default 1.0
        Has no effect: the search finds its own steps. It must be above 0, and at most 1.
    potential : field, optional
        V during the search. By default the equation's, at the start time.
    s : complex or str, optional
        The cubic coefficient during the search. By default the equation's.
    rotation : float, optional
        The angular velocity of the frame during the search. By default the equation's.
    imprint : field, optional
        A factor, such as a vortex, that multiplies the result. The norm is then restored.
    magnetization : float, optional
        Also fixes the sum of m N_m, where N_m are the components' norms and m = +F ... -F in their order.
    search : {"nearest", "lowest"}, default "nearest"
        The stationary state nearest the guess, with the guess's symmetry and a warning if it is a saddle; or the
        lowest that several starts lead to. That proves no global minimum.

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    """

    table: ClassVar[str] = "ground_state"
    may_use_definitions: ClassVar[bool] = True

    norm: Annotated[float | ByComponent, for_each(_as_norm)] | None = setting(
        "Integral of the density; or a table, which holds each component's. Default: that of `initial.psi`.", None
    )
    tolerance: Positive | None = setting(
        "On the residual. Default: 1e-10 of the state's own energy, or the rounding floor if that is higher.", None
    )
    max_iterations: Count = setting("Give up after this many.", 200_000)
    step_fraction: Annotated[Positive, pydantic.Field(le=1)] = setting(
        "Has no effect: the search finds its own steps.", 1.0
    )
    potential: Field | None = setting("V while relaxing. Default: the equation's, at the start.", None)
    s: Coefficient | None = setting("`s` while relaxing. Default: the equation's.", None)
    rotation: Number | None = setting("`rotation` while relaxing. Default: the equation's.", None)
    imprint: Field | None = setting("A field that multiplies the result; the norm is then restored.", None)
    magnetization: Number | None = setting(
        "Also holds the sum of m N_m, with m = +F ... -F in the components' order.", None
    )
    search: Annotated[str, BeforeValidator(one_of("nearest", "lowest"))] = setting(
        "`nearest` keeps the guess's symmetry. `lowest` leaves saddles, and tries several starts.", "nearest"
    )

    @signature_only
    def __init__(
        self,
        norm: NumberLike | Table | None = None,
        tolerance: NumberLike | None = None,
        max_iterations: NumberLike = 200_000,
        step_fraction: NumberLike = 1.0,
        potential: FieldLike | None = None,
        s: ComplexLike | Table | None = None,
        rotation: NumberLike | None = None,
        imprint: FieldLike | None = None,
        magnetization: NumberLike | None = None,
        search: str = "nearest",
    ) -> None: ...

    @property
    def seeks_lowest(self) -> bool:
        """Whether the search tries starts of its own."""
        return self.search == "lowest"

    @pydantic.model_validator(mode="after")
    def _check_constraints(self) -> Self:
        total_norm = sum(self.norm.values()) if isinstance(self.norm, ByComponent) else self.norm
        if total_norm == 0:
            raise InputError("should be greater than 0; got 0", "ground_state.norm")
        if isinstance(self.norm, ByComponent) and self.magnetization is not None:
            raise InputError(
                "follows from the norms of the components; give one total norm", "ground_state.magnetization"
            )
        return self

    def equation_from(self, equation: Equation) -> Equation:
        """Return the run's equation as the search minimises it: with its own s and rotation, and no V, loss or gain."""
        s = equation.s if self.s is None else self.s
        if isinstance(s, ByComponent):
            # A component that the table leaves out keeps the equation's value.
            defaults = zip(equation.names, (component.s for component in equation.coefficients), strict=True)
            s = ByComponent(defaults, **s)
        searched = Equation(
            a=equation.a,
            s=_real_part(s),
            rotation=equation.rotation if self.rotation is None else self.rotation,
            quintic=_real_part(equation.quintic),
            components=equation.components,
            interaction=equation.interaction,
            spin_orbit=equation.spin_orbit,
            dispersion=equation.dispersion,
        )
        return searched.with_scales(equation.dispersion_scales)


def _real_part(value: Any) -> Any:
    if isinstance(value, ByComponent):
        return {name: _real_part(item) for name, item in value.items()}
    return value.real_part() if isinstance(value, Formula) else value


class Time(Section):
    """The span of simulated time, and how the time step is chosen."""

    table: ClassVar[str] = "time"

    end: Number = setting("Final time. If it is `start`, the run writes the initial (or ground) state and stops.")
    dt: Positive | None = setting(
        "Time step. Default: as `tolerance` needs, and at most 80 % of the stability bound.", None
    )
    allow_unstable: bool = setting("Accept a `dt` above the bound.", False)
    tolerance: Annotated[Positive, pydantic.Field(lt=1)] = setting(
        "On the relative error in psi that the time steps add up to.", 1e-3
    )
    start: Number = setting("The clock at step 0, as formulas and outputs see it.", 0.0)

    @property
    def duration(self) -> float:
        """The simulated time from `start` to `end`."""
        return self.end - self.start

    @property
    def resolution(self) -> float:
        """The resolution of the clock: times that are closer than this count as equal."""
        return _CLOCK_ULPS * math.ulp(max(abs(self.start), abs(self.end)))

    @pydantic.model_validator(mode="after")
    def _check_order(self) -> Self:
        """Refuse an end time before the start time."""
        if self.end < self.start:
            raise InputError(
                f"should be greater than or equal to time.start, {self.start:g}; got {self.end:g}", "time.end"
            )
        return self


class Output(Section):
    """What a run records, and how often.

    Intervals are in simulated time, but for `checkpoint_minutes`. An output falls on the step nearest to each multiple
    of its interval, and never changes the solution.

    Parameters
    ----------
    observe_every : float, optional
        The interval between rows of ``observables.csv``. By default only the first and last step have one.
    snapshot_every : float, optional
        The interval between snapshots of psi. By default there are none.
    checkpoint_every : float, optional
        The interval between checkpoints. By default they go by wall time only.
    checkpoint_minutes : float, default 30.0
        The wall time between checkpoints, in minutes.
    exact : field, optional
        A solution to compare psi with, in any form that `Equation.potential` takes. It adds the error columns.
    vortices : bool, default False
        Whether to add the columns ``vortex_count`` and ``vortex_charge`` (2-D), or ``vortex_length`` (3-D).
    vortex_threshold : float, default 1e-6
        Phase windings are ignored where the density is below this fraction of its peak.
    spectrum_every : float, optional
        The interval between spectra, in 2-D and 3-D. By default there are none.
    observables : dict of str to str, optional
        Further columns by name. Each is the integral of a formula of the components, their derivatives such as
        ``diff(psi, x)``, the place and t.
    fields : dict of str to dict, optional
        Reduced fields by name. Each has the keys of an ``[output.fields.NAME]`` table, as in
        ``{"column": {"formula": "abs(psi)^2", "every": 0.1, "z": "integrate"}}``.

    Raises
    ------
    InputError
        If a setting is unknown or invalid.
    """

    table: ClassVar[str] = "output"
    may_use_definitions: ClassVar[bool] = True

    observe_every: Positive | None = setting("Interval of `observables.csv`. Default: first and last step.", None)
    snapshot_every: Positive | None = setting("Interval of snapshots. Default: none.", None)
    checkpoint_every: Positive | None = setting("Interval of checkpoints. Default: by wall time only.", None)
    checkpoint_minutes: Positive = setting("Wall time between checkpoints.", 30.0)
    exact: Field | None = setting("A field to compare with; adds the error columns.", None)
    vortices: bool = setting("Adds `vortex_count` and `vortex_charge` (2-D) or `vortex_length` (3-D).", False)
    vortex_threshold: Annotated[NonNegative, pydantic.Field(lt=1)] = setting(
        "Windings are ignored where the density is below this share of its peak.", 1e-6
    )
    spectrum_every: Positive | None = setting("Interval of spectra. Default: none.", None)
    observables: Annotated[dict[str, str], checked_by(as_observables)] | None = setting(
        "A table of formulas, each of which is integrated over the grid and becomes a column.", None
    )
    fields: Annotated[dict[str, FieldOutput], checked_by(as_field_outputs)] | None = setting(
        "A table for each reduced field, with the keys below.", None
    )

    @signature_only
    def __init__(
        self,
        observe_every: NumberLike | None = None,
        snapshot_every: NumberLike | None = None,
        checkpoint_every: NumberLike | None = None,
        checkpoint_minutes: NumberLike = 30.0,
        exact: FieldLike | None = None,
        vortices: BoolLike = False,
        vortex_threshold: NumberLike = 1e-6,
        spectrum_every: NumberLike | None = None,
        observables: Table | None = None,
        fields: Table | None = None,
    ) -> None: ...

    @property
    def averaged_periods(self) -> list[float]:
        """The intervals of the outputs that an ensemble averages."""
        return list(filter(None, [self.observe_every, *(field.every for field in (self.fields or {}).values())]))

    @property
    def has_files_of_its_own(self) -> bool:
        """Whether it asks for files that cannot be averaged, which each trajectory of an ensemble then keeps."""
        return bool(self.snapshot_every or self.spectrum_every or self.checkpoint_every)

    @classmethod
    def parsed(cls, key: str, value: Any, parse: Callable[[Any, str], Any]) -> Any:
        """Return a setting with its formulas parsed. In a reduced field, only the numbers are such formulas."""
        if key != "fields" or not isinstance(value, dict):
            return super().parsed(key, value, parse)

        def in_table(name: str, own_key: str, item: Any) -> Any:
            is_word = own_key in ("formula", "space", "precision") or str(item).strip().lower() == INTEGRATE
            try:
                return item if is_word else parse(item, f"output.fields.{name}.{own_key}")
            except InputError:
                if own_key == "every":
                    raise
                return item  # for the table's own message, which lists what an axis takes

        return {
            name: {own_key: in_table(name, own_key, item) for own_key, item in table.items()}
            if isinstance(table, dict)
            else table
            for name, table in value.items()
        }
