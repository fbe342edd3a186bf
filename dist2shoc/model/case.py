"""The tables of a case. Each setting is declared here once; docs/case-file.md is checked against it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Annotated, Any, ClassVar, Self

import pydantic
import tomli_w
from pydantic import BeforeValidator

from ..errors import InputError
from .dipolar import Dipolar as Dipolar
from .equation import Equation as Equation
from .formula import Formula
from .grid import AXES, WALLS, Grid
from .local_terms import refuse_complex_energy
from .schemes import NAMES, OF_ANY_ORDER, ORDERS, Scheme
from .section import (
    ByComponent,
    Count,
    Field,
    FileInput,
    NonNegative,
    Number,
    Positive,
    Section,
    as_coefficient,
    as_number,
    for_each,
    one_of,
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
            s = ByComponent(zip(own.names, (each.s for each in own.each), strict=True), **s)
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


class Solver(Section):
    table: ClassVar[str] = "solver"

    scheme: Annotated[str, BeforeValidator(one_of(*NAMES))] = setting(
        "`2shoc`, `2shoc-single`, `2shoc-multi`, `wide`, `cd` or `split-step`.", "2shoc"
    )
    precision: Annotated[str, BeforeValidator(one_of("double", "single"))] = setting("`double` or `single`.", "double")
    order: Count = setting("In space: 4, 6 or 8, for `2shoc` and `wide`.", 4)

    @property
    def stencil(self) -> Scheme:
        return Scheme.named(self.scheme, self.order)

    @pydantic.model_validator(mode="after")
    def _has_the_order(self) -> Self:
        if self.order not in ORDERS:
            second = '. For second order, use scheme = "cd"' * (self.order == 2)
            raise InputError(f"should be 4, 6 or 8; got {self.order}{second}", "solver.order")
        if self.order != 4 and self.scheme not in OF_ANY_ORDER and not self.stencil.is_spectral:
            raise InputError(f"{self.scheme} has no order {self.order}; use 2shoc or wide", "solver.order")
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


SECTIONS: dict[str, type[Section]] = {
    section.table: section for section in (Grid, Equation, Dipolar, Initial, GroundState, Time, Solver, Output)
}
OPTIONAL = ("dipolar", "ground_state")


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
    dipolar: Dipolar | None = None

    def __post_init__(self) -> None:
        for table, section in SECTIONS.items():
            given = getattr(self, table)
            if not isinstance(given, section) and not (given is None and table in OPTIONAL):
                raise InputError(f"should be a {section.__name__}; got {type(given).__name__}", table)
        missing = set(AXES[self.grid.dim :])
        for key, value in self.settings():
            self.equation.refuse_strangers(value, key)
            if key in ("initial.psi", "ground_state.norm", "output.exact"):
                self.equation.refuse_gaps(value, key)
            used = [item.variables for item in self.equation.of_each(value) if isinstance(item, Formula)]
            if axes := sorted(missing & set(value if key == "equation.spin_orbit" else ()).union(*used)):
                raise InputError(f"uses {axes[0]}, but the grid is {self.grid.dim}-D", key)
            if key in ("equation.rotation", "ground_state.rotation", "output.vortices") and value and "y" in missing:
                raise InputError("needs a 2-D or 3-D grid", key)
        if self.solver.stencil.is_spectral:
            self._refuse_unsplittable()
        self._refuse_ill_posed()
        if self.dipolar:
            self.dipolar.refuse_unsuitable(self.grid)
        if self.output.spectrum_every:
            self.equation.refuse_spectra(self.grid.dim, "output.spectrum_every")
            if walls := sorted(set(self.grid.boundary) - {"periodic", "dirichlet"}):
                raise InputError(
                    f"needs psi to stay 0 on any walls, which {walls[0]} does not ensure; use dirichlet or periodic",
                    "output.spectrum_every",
                )

    def _refuse_unsplittable(self) -> None:
        if set(self.grid.boundary) != {"periodic"}:
            raise InputError('split-step takes Fourier series, so it needs "periodic" on every axis', "grid.boundary")
        for key, value in self.settings():
            if key in ("equation.rotation", "ground_state.rotation", "equation.spin_orbit") and value:
                raise InputError("is neither local nor a multiple of k^2, so split-step cannot take it; use 2shoc", key)

    @property
    def checked_time(self) -> Time:
        """For holding dt against the bound. A longer split step gets a warning instead: a short run may bear it."""
        return self.time.model_copy(update={"allow_unstable": True}) if self.solver.stencil.is_spectral else self.time

    def _refuse_ill_posed(self) -> None:
        equation, grid = self.equation, self.grid
        for own in equation.each:
            if len(a := own.a_along(grid.dim)) != grid.dim:
                hint = ". For components, write a table by name" * (len(a) == len(equation.names))
                raise InputError(f"has {len(a)} values, but the grid is {grid.dim}-D{hint}", "equation.a")
            if min(a) < 0 and own.damping:
                raise InputError("with a negative a it would feed the shortest waves most", "equation.damping")
            if min(a) <= 0 and self.ground_state:
                raise InputError("needs a > 0 on every axis, or else the energy has no smooth minimum", "ground_state")
        for axis, (kind, matrix) in enumerate(zip(grid.boundary, equation.couplings(grid.dim), strict=True)):
            if matrix.any() and (kind == "neumann" or "msd" in grid.boundary):
                raise InputError(
                    "would carry density through a neumann or msd wall; use periodic or dirichlet",
                    "equation.spin_orbit",
                )
            if equation.lacks_a(grid.dim)[axis] and (kind in WALLS or self.solver.scheme == "2shoc-single"):
                raise InputError(
                    f"is 0 along {AXES[axis]}, where rotation or spin_orbit needs it at the walls and in 2shoc-single",
                    "equation.a",
                )
        if equation.interaction:
            refuse_complex_energy(equation.interaction, equation.names, grid, self.time.start, self.time.end)
            if self.ground_state and self.ground_state.magnetization is not None:
                self._refuse_other_order(equation.interaction)

    def _refuse_other_order(self, interaction: Formula) -> None:
        for block in (part for part in interaction.tree.parts() if part.name in ("spin1", "spin2")):
            given = tuple(field.name for field in block.arguments[: len(block.arguments) - len(block.keywords)])
            if sorted(given) == sorted(self.equation.names) and given != self.equation.names:
                raise InputError(
                    f"takes m = +F ... -F in the order of equation.components, but {block.name}() has them as "
                    f"{', '.join(given)}. List them alike.",
                    "ground_state.magnetization",
                )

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
        keys = ("dataset", "resample", "component")
        return {"file": name} | {key: given for key in keys if (given := getattr(value, key))}
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return repr(value) if value.imag else value.real
    return value if isinstance(value, str | int | float) else FROM_PYTHON
