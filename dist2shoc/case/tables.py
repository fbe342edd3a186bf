"""A case's smaller tables. Each setting is declared once; docs/case-file.md is checked against them."""

import math
from numbers import Real
from typing import Annotated, Any, ClassVar, Self

import pydantic

from ..errors import InputError
from ..formulas.formula import Formula
from .equation import Equation
from .section import (
    ByComponent,
    Count,
    Field,
    NonNegative,
    Number,
    Positive,
    Section,
    as_coefficient,
    as_number,
    for_each,
    setting,
)


def _norm(value: Any) -> float:
    if not isinstance(number := as_number(value), Real) or not 0 <= float(number) < math.inf:
        raise InputError(f"should be a number that is greater than 0; got {value!r}")
    return float(number)


class Initial(Section):
    table: ClassVar[str] = "initial"

    psi: Field = setting("The state at the start: a field.")


class GroundState(Section):
    """Relaxes the initial state at a fixed norm before it is evolved."""

    table: ClassVar[str] = "ground_state"

    norm: Annotated[Any, for_each(_norm)] | None = setting(
        "Integral of the density; or a table, which holds each component's. Default: that of `initial.psi`.", None
    )
    tolerance: Positive | None = setting(
        "On the residual. Default: 1e-10 of the state's own energy, or the rounding floor if that is higher.", None
    )
    max_iterations: Count = setting("Give up after this many.", 200_000)
    step_fraction: Annotated[Positive, pydantic.Field(le=1)] = setting(
        "Pseudo-time step, as a share of the largest safe one.", 1.0
    )
    potential: Field | None = setting("V while relaxing. Default: the equation's, at the start.", None)
    s: Annotated[Any, for_each(as_coefficient)] | None = setting("`s` while relaxing. Default: the equation's.", None)
    rotation: Number | None = setting("`rotation` while relaxing. Default: the equation's.", None)
    imprint: Field | None = setting("A field that multiplies the result; the norm is then restored.", None)
    magnetization: Number | None = setting(
        "Also holds the sum of m N_m, with m = +F ... -F in the components' order.", None
    )

    @pydantic.model_validator(mode="after")
    def _can_be_held(self) -> Self:
        is_table = isinstance(self.norm, ByComponent)
        if self.norm is not None and not (sum(self.norm.values()) if is_table else self.norm):
            raise InputError("should be greater than 0; got 0", "ground_state.norm")
        if is_table and self.magnetization is not None:
            raise InputError(
                "follows from the norms of the components; give one total norm", "ground_state.magnetization"
            )
        return self

    def equation_from(self, own: Equation) -> Equation:
        """That of the search, but for its V. It has no loss or gain."""
        s, rotation = own.s if self.s is None else self.s, own.rotation if self.rotation is None else self.rotation
        if isinstance(s, ByComponent):
            s = ByComponent(zip(own.names, (each.s for each in own.coefficients), strict=True), **s)
        changed = {"s": _real_part(s), "quintic": _real_part(own.quintic), "rotation": rotation}
        return Equation(
            **changed, **{key: getattr(own, key) for key in ("a", "components", "interaction", "spin_orbit")}
        )


def _real_part(value: Any) -> Any:
    if isinstance(value, ByComponent):
        return {name: _real_part(item) for name, item in value.items()}
    return value.real_part() if isinstance(value, Formula) else value


class Time(Section):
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
        return self.end - self.start

    @property
    def instant(self) -> float:
        """Times that are closer than this are not told apart."""
        return 256 * math.ulp(max(abs(self.start), abs(self.end)))

    @pydantic.model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.end < self.start:
            raise InputError(
                f"should be greater than or equal to time.start, {self.start:g}; got {self.end:g}", "time.end"
            )
        return self


class Output(Section):
    """What a run records, and how often. Intervals are simulated time."""

    table: ClassVar[str] = "output"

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
