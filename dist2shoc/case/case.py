"""A case: its tables, and the combinations of them that are refused."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import tomli_w

from ..errors import InputError
from ..formulas.formula import Formula
from ..formulas.local_terms import refuse_complex_energy
from .dipolar import Dipolar as Dipolar
from .equation import Equation as Equation
from .grid import AXES, WALLS, Grid
from .section import FileInput, Section
from .solver import Solver as Solver
from .tables import GroundState as GroundState
from .tables import Initial as Initial
from .tables import Output as Output
from .tables import Time as Time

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
            self.equation.refuse_unknown_components(value, key)
            if key in ("initial.psi", "ground_state.norm", "output.exact"):
                self.equation.refuse_missing_components(value, key)
            used = [item.variables for item in self.equation.per_component(value) if isinstance(item, Formula)]
            if axes := sorted(missing & set(value if key == "equation.spin_orbit" else ()).union(*used)):
                raise InputError(f"uses {axes[0]}, but the grid is {self.grid.dim}-D", key)
            if key in ("equation.rotation", "ground_state.rotation", "output.vortices") and value and "y" in missing:
                raise InputError("needs a 2-D or 3-D grid", key)
        if self.solver.laplacian.is_spectral:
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
        return self.time.model_copy(update={"allow_unstable": True}) if self.solver.laplacian.is_spectral else self.time

    def _refuse_ill_posed(self) -> None:
        equation, grid = self.equation, self.grid
        for own in equation.coefficients:
            if len(a := own.a_along(grid.dim)) != grid.dim:
                hint = ". For components, write a table by name" * (len(a) == len(equation.names))
                raise InputError(f"has {len(a)} values, but the grid is {grid.dim}-D{hint}", "equation.a")
            if min(a) < 0 and own.damping:
                raise InputError("with a negative a it would feed the shortest waves most", "equation.damping")
            if min(a) <= 0 and self.ground_state:
                raise InputError("needs a > 0 on every axis, or else the energy has no smooth minimum", "ground_state")
        lacks_second_derivative = equation.lacks_second_derivative(grid.dim)
        for axis, (kind, matrix) in enumerate(zip(grid.boundary, equation.spin_orbit_matrices(grid.dim), strict=True)):
            if matrix.any() and (kind == "neumann" or "msd" in grid.boundary):
                raise InputError(
                    "would carry density through a neumann or msd wall; use periodic or dirichlet",
                    "equation.spin_orbit",
                )
            if lacks_second_derivative[axis] and (kind in WALLS or self.solver.scheme == "2shoc-single"):
                raise InputError(
                    f"is 0 along {AXES[axis]}, where rotation or spin_orbit needs it at the walls and in 2shoc-single",
                    "equation.a",
                )
        if equation.interaction:
            refuse_complex_energy(equation.interaction, equation.names, grid.bounds, self.time.start, self.time.end)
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
