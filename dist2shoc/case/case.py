"""A case: all of its tables together, and the combinations of them that are refused."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import tomli_w

from ..errors import InputError
from ..formulas.formula import Formula, Node
from ..formulas.local_terms import refuse_complex_energy
from .checks import Checks as Checks
from .convolution import Convolution
from .dipolar import Dipolar
from .dispersion import dispersion_scales
from .ensemble import Ensemble
from .equation import Equation as Equation
from .gravity import Gravity
from .grid import AXES, WALLS, Grid
from .mean_field import MeanField
from .names import TRAJECTORY
from .noise import Noise
from .output_formulas import OutputFormulas
from .section import FileInput, Section
from .solver import Solver as Solver
from .tables import GroundState as GroundState
from .tables import Initial as Initial
from .tables import Output as Output
from .tables import Time as Time

MEAN_FIELDS: list[type[MeanField]] = [Dipolar, Gravity, Convolution]
FROM_PYTHON = "<python>"  # in a stored case, stands for a script's array or callable

_CORE_TABLES: tuple[type[Section], ...] = (
    *(Grid, Equation, Noise, Initial, GroundState),
    *(Time, Solver, Ensemble, Output, Checks),
)
# These are stored only if they are set, which keeps the state files readable for releases that lack them.
_LATER_KEYS = ("solver.integrator", "ground_state.search", "checks.ignore", "checks.tolerance")


Names = Mapping[str, complex | Formula]


def table_types() -> dict[str, type[Section]]:
    """Return the class of every table that a case may have, by the table's name."""
    grid, equation, *others = _CORE_TABLES
    return {section.table: section for section in (grid, equation, *MEAN_FIELDS, *others)}


def is_optional(section: type[Section]) -> bool:
    """Return whether a case that leaves this table out goes without it, instead of taking its defaults."""
    return issubclass(section, GroundState | MeanField | Noise | Ensemble)


def require_table(given: object, section: type[Section]) -> None:
    """Raise an InputError unless a script gave a table of this class, or None for an optional one."""
    if not isinstance(given, section) and not (given is None and is_optional(section)):
        raise InputError(f"should be a {section.__name__}; got {type(given).__name__}", section.table)
    if isinstance(given, Section):
        given.require_known_names()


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
    mean_fields: Sequence[MeanField] = ()
    checks: Checks = field(default_factory=Checks)
    definitions: Mapping[str, Formula] = field(default_factory=dict)
    noise: Noise | None = None
    ensemble: Ensemble | None = None
    # By name, the tables that differ from one trajectory to the next. Each function makes one, from that one's names.
    varying_tables: Mapping[str, Callable[[Names], Section]] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        for section in _CORE_TABLES:
            require_table(getattr(self, section.table), section)
        for key, value in self.settings():
            self.equation.refuse_unknown_components(value, key)
            if key in ("initial.psi", "ground_state.norm", "output.exact"):
                self.equation.refuse_missing_components(value, key)
            self._refuse_missing_axes(key, value)
        if self.equation.dispersion is not None:
            self._measure_dispersion()
        self._refuse_unsuitable_a()
        self._refuse_unsuitable_walls()
        if self.equation.interaction:
            self._refuse_unsuitable_interaction(self.equation.interaction)
        for mean_field in self.mean_fields:
            mean_field.refuse_unsuitable(self.grid)
        if self.noise:
            self.noise.refuse_unsuitable(self.grid, self.equation, self.time.start, self.time.end)
        if self.output.spectrum_every:
            self._refuse_unsuitable_spectra()
        for name, text in (self.output.observables or {}).items():
            self.output_formulas.parse(text, f"output.observables.{name}")
        for name, settings in (self.output.fields or {}).items():
            settings.refuse_unsuitable(self.grid, f"output.fields.{name}")
            self.output_formulas.parse(settings.formula, f"output.fields.{name}.formula", settings.is_in_momentum_space)

    @property
    def names(self) -> dict[str, complex | Formula]:
        """What the constants, the definitions and in an ensemble `trajectory` stand for."""
        is_named = self.ensemble and TRAJECTORY not in self.equation.names
        return {
            **({TRAJECTORY: self.ensemble.first} if self.ensemble and is_named else {}),
            **self.constants,
            **self.definitions,
        }

    @property
    def has_noise_in_time(self) -> bool:
        """Whether each time step adds noise."""
        return bool(self.noise and self.noise.variances(self.equation, self.grid.dim))

    @property
    def noise_formulas(self) -> tuple[Node, ...]:
        """The formulas of the noise that each time step adds."""
        return self._formulas(self.noise.temperature, self.noise.variance) if self.noise else ()

    @property
    def has_random_start(self) -> bool:
        """Whether it is an ensemble whose initial state has noise in its formula."""
        formulas = self._formulas(self.initial.psi, self.ground_state.imprint if self.ground_state else None)
        return bool(self.ensemble) and any(node.name == "noise" for root in formulas for node in root.walk())

    def _formulas(self, *values: Any) -> tuple[Node, ...]:
        items = (item for value in values for item in self.equation.per_component(value))
        return tuple(item.tree for item in items if isinstance(item, Formula))

    @property
    def output_formulas(self) -> OutputFormulas:
        """What parses the formulas of the output."""
        return OutputFormulas(self.grid.dim, self.equation.names, self.names)

    def settings(self) -> Iterator[tuple[str, Any]]:
        """Yield the dotted key and the value of every setting that has a value."""
        core = {section.table: getattr(self, section.table) for section in _CORE_TABLES}
        tables = core | {mean_field.table: mean_field for mean_field in self.mean_fields}
        for name in {**table_types(), **tables}:
            for key, value in tables.get(name) or ():
                if value is not None:
                    yield f"{name}.{key}", value

    def to_toml(self) -> str:
        """Return the case as TOML, with its defaults filled in."""
        constants = {name: value if isinstance(value, float) else repr(value) for name, value in self.constants.items()}
        tables: dict[str, dict[str, Any]] = {"constants": constants} if constants else {}
        if self.definitions:
            tables["definitions"] = {name: formula.text for name, formula in self.definitions.items()}
        for dotted, value in self.settings():
            table, key = dotted.split(".")
            if dotted not in _LATER_KEYS or value != table_types()[table].model_fields[key].default:
                tables.setdefault(table, {})[key] = _as_toml_value(value)
        return tomli_w.dumps(tables)

    def _refuse_missing_axes(self, key: str, value: Any) -> None:
        """Raise an InputError if a setting needs an axis that the grid lacks."""
        used = set(value) if key == "equation.spin_orbit" else set()
        for item in self.equation.per_component(value):
            if isinstance(item, Formula):
                used |= item.variables
        for axis in AXES[self.grid.dim :]:
            if axis in used:
                raise InputError(f"uses {axis}, but the grid is {self.grid.dim}-D", key)
        if key in ("equation.rotation", "ground_state.rotation", "output.vortices") and value and self.grid.dim == 1:
            raise InputError("needs a 2-D or 3-D grid", key)

    def _measure_dispersion(self) -> None:
        """Give the equation the scales of its dispersion on this grid, or raise an InputError if that is unsuitable."""
        scales = self.equation.dispersion_scales
        if not scales or scales.grid != self.grid:
            scales = dispersion_scales(self.equation.with_scales(None), self.grid)
            object.__setattr__(self, "equation", self.equation.with_scales(scales))
        is_damped = any(component.damping for component in self.equation.coefficients)
        if not scales.is_bounded_below and (self.ground_state or is_damped):
            effect = "the energy has no smooth minimum" if self.ground_state else "damping would feed them most"
            raise InputError(f"is least for the grid's shortest waves, so {effect}", "equation.dispersion")

    def _refuse_unsuitable_a(self) -> None:
        """Raise an InputError if the Laplacian's coefficients do not fit the grid, or make the problem ill-posed."""
        dim = self.grid.dim
        for component in self.equation.coefficients:
            a = component.a_along(dim)
            if len(a) != dim:
                hint = ". For components, write a table by name" if len(a) == len(self.equation.names) else ""
                raise InputError(f"has {len(a)} values, but the grid is {dim}-D{hint}", "equation.a")
            if min(a) < 0 and component.damping:
                raise InputError("with a negative a it would feed the shortest waves most", "equation.damping")
            if min(a) <= 0 and self.ground_state:
                raise InputError("needs a > 0 on every axis, or else the energy has no smooth minimum", "ground_state")

    def _refuse_unsuitable_walls(self) -> None:
        """Raise an InputError if a first derivative meets a wall that cannot take it."""
        grid = self.grid
        lacks_second_derivative = self.equation.lacks_second_derivative(grid.dim)
        spin_orbit = self.equation.spin_orbit_matrices(grid.dim)
        for axis, kind in enumerate(grid.boundary):
            if spin_orbit[axis].any() and (kind == "neumann" or "msd" in grid.boundary):
                raise InputError(
                    "would carry density through a neumann or msd wall; use periodic or dirichlet",
                    "equation.spin_orbit",
                )
            if lacks_second_derivative[axis] and (kind in WALLS or self.solver.scheme == "2shoc-single"):
                raise InputError(
                    f"is 0 along {AXES[axis]}, where rotation or spin_orbit needs it at the walls and in 2shoc-single",
                    "equation.a",
                )

    def _refuse_unsuitable_interaction(self, interaction: Formula) -> None:
        """Raise an InputError if the energy density is complex, or orders the spin states unlike the components."""
        names = self.equation.names
        refuse_complex_energy(interaction, names, self.grid.bounds, self.time.start, self.time.end)
        if not self.ground_state or self.ground_state.magnetization is None:
            return
        for block in (part for part in interaction.tree.walk() if part.name in ("spin1", "spin2")):
            given = tuple(field.name for field in block.arguments[: len(block.arguments) - len(block.keywords)])
            if sorted(given) == sorted(names) and given != names:
                raise InputError(
                    f"takes m = +F ... -F in the order of equation.components, but {block.name}() has them as "
                    f"{', '.join(given)}. List them alike.",
                    "ground_state.magnetization",
                )

    def _refuse_unsuitable_spectra(self) -> None:
        """Raise an InputError if spectra cannot be taken throughout the run."""
        self.equation.refuse_spectra(self.grid.dim, "output.spectrum_every")
        if walls := sorted(set(self.grid.boundary) - {"periodic", "dirichlet"}):
            raise InputError(
                f"needs psi to stay 0 on any walls, which {walls[0]} does not ensure; use dirichlet or periodic",
                "output.spectrum_every",
            )


def _as_toml_value(value: Any) -> Any:
    """Return a setting's value as the text, number, list or table that a case file would hold."""
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, FileInput):
        name = str(value.file).encode(errors="replace").decode()
        options = {key: option for key, option in vars(value).items() if option is not None and option is not False}
        return _as_toml_value(options | {"file": name})
    if isinstance(value, Section):
        return {key: _as_toml_value(item) for key, item in value if item is not None}
    if isinstance(value, dict):
        return {name: _as_toml_value(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return list(map(_as_toml_value, value))
    if isinstance(value, complex):
        return repr(value) if value.imag else value.real
    return value if isinstance(value, str | int | float) else FROM_PYTHON
