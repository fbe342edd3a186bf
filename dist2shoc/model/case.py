"""The tables of a case. Each setting is declared here once; docs/case-file.md is checked against it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

import pydantic
import tomli_w
from pydantic import BeforeValidator

from ..errors import InputError
from .formula import Formula
from .grid import AXES, Grid
from .local_terms import LocalTerms, local_terms, refuse_complex_energy
from .schemes import NAMES, OF_ANY_ORDER, ORDERS, Scheme
from .section import Coefficient, Count, Field, FileInput, NonNegative, Number, PerAxis, Positive, Section, Term, one_of


def _setting(description: str, default: Any = ...) -> Any:
    return pydantic.Field(default=default, description=description, validate_default=default is not None)


class Equation(Section):
    """i psi_t = (1 - i damping) [-a Lap + V - s |psi|^2 - quintic |psi|^4 - rotation L_z] psi
    + (1 - i damping) d interaction / d conj(psi) + i source
    """

    table: ClassVar[str] = "equation"

    a: PerAxis = _setting("Coefficient of the Laplacian, of either sign or 0; or a list, one per axis.", 1.0)
    s: Coefficient = _setting("Cubic term: positive attracts, negative repels. May be complex, or a formula.", 0.0)
    potential: Field = _setting("V: a field, which may be complex and may depend on `t`.", 0.0)
    rotation: Number = _setting("Angular velocity of the frame about z.", 0.0)
    damping: NonNegative = _setting("Dissipation.", 0.0)
    quintic: Coefficient = _setting("Quintic term, like `s`.", 0.0)
    interaction: Term | None = _setting("A further energy density: a real formula of `psi`, the place and `t`.", None)
    source: Term | None = _setting("Added to psi_t: a formula of `psi`, the place and `t`.", None)

    def a_along(self, dim: int) -> tuple[float, ...]:
        return self.a if isinstance(self.a, tuple) else (self.a,) * dim

    @property
    def plain_s(self) -> float:
        """If it is one real number; else it is among the `terms`."""
        return 0.0 if isinstance(self.s, Formula) else self.s

    @property
    def plain_quintic(self) -> float:
        return 0.0 if isinstance(self.quintic, Formula) else self.quintic

    @property
    def terms(self) -> LocalTerms | None:
        return local_terms(self.interaction, self.source, self.s, self.quintic, self.damping)


class Initial(Section):
    table: ClassVar[str] = "initial"

    psi: Field = _setting("The state at the start: a field.")


class GroundState(Section):
    """Relaxes the initial state at a fixed norm before it is evolved."""

    table: ClassVar[str] = "ground_state"

    norm: Positive | None = _setting("Integral of the density. Default: that of `initial.psi`.", None)
    tolerance: Positive | None = _setting(
        "On the residual. Default: 1e-10 of the state's own energy, or the rounding floor if that is higher.", None
    )
    max_iterations: Count = _setting("Give up after this many.", 200_000)
    step_fraction: Annotated[Positive, pydantic.Field(le=1)] = _setting(
        "Pseudo-time step, as a share of the largest safe one.", 1.0
    )
    potential: Field | None = _setting("V while relaxing. Default: the equation's, at the start.", None)
    s: Number | None = _setting("`s` while relaxing. Default: the equation's.", None)
    rotation: Number | None = _setting("`rotation` while relaxing. Default: the equation's.", None)
    imprint: Field | None = _setting("A field that multiplies the result; the norm is then restored.", None)

    def equation_from(self, own: Equation) -> Equation:
        """That of the search, but for its V. It has no loss or gain."""
        s, rotation = own.s if self.s is None else self.s, own.rotation if self.rotation is None else self.rotation
        s, quintic = (value.real_part() if isinstance(value, Formula) else value for value in (s, own.quintic))
        return Equation(a=own.a, s=s, rotation=rotation, quintic=quintic, interaction=own.interaction)


class Time(Section):
    table: ClassVar[str] = "time"

    end: Number = _setting("Final time. If it is `start`, the run writes the initial (or ground) state and stops.")
    dt: Positive | None = _setting(
        "Time step. Default: as `tolerance` needs, and at most 80 % of the stability bound.", None
    )
    allow_unstable: bool = _setting("Accept a `dt` above the bound.", False)
    tolerance: Annotated[Positive, pydantic.Field(lt=1)] = _setting(
        "On the relative error in psi that the time steps add up to.", 1e-3
    )
    start: Number = _setting("The clock at step 0, as formulas and outputs see it.", 0.0)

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


class Solver(Section):
    table: ClassVar[str] = "solver"

    scheme: Annotated[str, BeforeValidator(one_of(*NAMES))] = _setting(
        "`2shoc`, `2shoc-single`, `2shoc-multi`, `wide` or `cd`.", "2shoc"
    )
    precision: Annotated[str, BeforeValidator(one_of("double", "single"))] = _setting("`double` or `single`.", "double")
    order: Count = _setting("In space: 4, 6 or 8, for `2shoc` and `wide`.", 4)

    @property
    def stencil(self) -> Scheme:
        return Scheme.named(self.scheme, self.order)

    @pydantic.model_validator(mode="after")
    def _has_the_order(self) -> Self:
        if self.order not in ORDERS:
            second = '. For second order, use scheme = "cd"' * (self.order == 2)
            raise InputError(f"should be 4, 6 or 8; got {self.order}{second}", "solver.order")
        if self.order != 4 and self.scheme not in OF_ANY_ORDER:
            raise InputError(f"{self.scheme} has no order {self.order}; use 2shoc or wide", "solver.order")
        return self


class Output(Section):
    """What a run records, and how often. Intervals are simulated time."""

    table: ClassVar[str] = "output"

    observe_every: Positive | None = _setting("Interval of `observables.csv`. Default: first and last step.", None)
    snapshot_every: Positive | None = _setting("Interval of snapshots. Default: none.", None)
    checkpoint_every: Positive | None = _setting("Interval of checkpoints. Default: by wall time only.", None)
    checkpoint_minutes: Positive = _setting("Wall time between checkpoints.", 30.0)
    exact: Field | None = _setting("A field to compare with; adds the error columns.", None)
    vortices: bool = _setting("Adds `vortex_count` and `vortex_charge` (2-D) or `vortex_length` (3-D).", False)
    vortex_threshold: Annotated[NonNegative, pydantic.Field(lt=1)] = _setting(
        "Windings are ignored where the density is below this share of its peak.", 1e-6
    )


SECTIONS: dict[str, type[Section]] = {
    section.table: section for section in (Grid, Equation, Initial, GroundState, Time, Solver, Output)
}


@dataclass(frozen=True)
class Case:
    """Everything that decides a run's results."""

    grid: Grid
    equation: Equation
    initial: Initial
    time: Time
    solver: Solver
    output: Output
    ground_state: GroundState | None = None
    constants: Mapping[str, complex] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for table, section in SECTIONS.items():
            given = getattr(self, table)
            if not isinstance(given, section) and not (given is None and section is GroundState):
                raise InputError(f"should be a {section.__name__}; got {type(given).__name__}", table)
        missing = set(AXES[self.grid.dim :])
        for key, value in self.settings():
            if isinstance(value, Formula) and (axes := sorted(value.variables & missing)):
                raise InputError(f"uses {axes[0]}, but the grid is {self.grid.dim}-D", key)
            if key in ("equation.rotation", "ground_state.rotation", "output.vortices") and value and "y" in missing:
                raise InputError("needs a 2-D or 3-D grid", key)
        self._refuse_ill_posed()

    def _refuse_ill_posed(self) -> None:
        equation, search = self.equation, self.ground_state
        if len(a := equation.a_along(self.grid.dim)) != self.grid.dim:
            raise InputError(f"has {len(a)} values, but the grid is {self.grid.dim}-D", "equation.a")
        if min(a) < 0 and equation.damping:
            raise InputError("with a negative a it would feed the shortest waves most", "equation.damping")
        if min(a) <= 0 and search:
            raise InputError("needs a > 0 on every axis, or else the energy has no smooth minimum", "ground_state")
        if 0 in a[:2] and equation.rotation:
            raise InputError("needs an a that is not 0 along x and y", "equation.rotation")
        _ = equation.terms  # which refuses what cannot be compiled
        if equation.interaction:
            refuse_complex_energy(equation.interaction, self.grid, self.time.start, self.time.end)

    def settings(self) -> Iterator[tuple[str, Any]]:
        """Every setting that has a value, by its dotted key."""
        for table in SECTIONS:
            for key, value in getattr(self, table) or ():
                if value is not None:
                    yield f"{table}.{key}", value

    def to_toml(self) -> str:
        """The case with its defaults filled in. A script's arrays and callables appear as '<python>'."""
        constants = {name: value if isinstance(value, float) else repr(value) for name, value in self.constants.items()}
        tables: dict[str, dict[str, Any]] = {"constants": constants} if constants else {}
        for dotted, value in self.settings():
            table, key = dotted.split(".")
            tables.setdefault(table, {})[key] = _plain(value)
        return tomli_w.dumps(tables)


FROM_PYTHON = "<python>"


def _plain(value: Any) -> Any:
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, FileInput):
        name = str(value.file).encode(errors="replace").decode()
        return {"file": name} | {key: given for key in ("dataset", "resample") if (given := getattr(value, key))}
    return value if isinstance(value, str | int | float | tuple) else FROM_PYTHON
