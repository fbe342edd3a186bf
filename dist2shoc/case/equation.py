"""The table [equation]: the coefficients and terms of the equation, for one component or several."""

from __future__ import annotations

import functools
import keyword
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import pydantic

from ..errors import InputError, suggestion
from ..formulas.formula import FIELD, VARIABLES, Formula
from ..formulas.functions import FUNCTIONS
from ..formulas.local_terms import LocalTerms, local_terms
from .grid import AXES, Grid
from .section import (
    ByComponent,
    Coefficient,
    ComplexLike,
    Field,
    FieldLike,
    Number,
    NumberLike,
    Numbers,
    Section,
    Table,
    as_coefficient,
    as_number,
    by_component,
    checked_by,
    for_each,
    is_table,
    setting,
    signature_only,
)
from .wave_numbers import wave_number_formula

MAX_COMPONENTS = 32
_RESERVED_NAMES = {*VARIABLES, *FUNCTIONS, "pi", "inf", "file", "dataset", "resample", "component"}
_HERMITIAN_TOLERANCE = 1e-12  # relative; it forgives rounding in entries that are formulas

Matrix = tuple[tuple[complex, ...], ...]


def component_names(value: Any) -> tuple[str, ...]:
    """Check the value of `equation.components`, and return the names as a tuple."""
    if not isinstance(value, list | tuple) or not 0 < len(value) <= MAX_COMPONENTS:
        raise InputError(
            f'should be a list of 1 to {MAX_COMPONENTS} names, as in ["up", "down"]', "equation.components"
        )
    for name in value:
        is_word = isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", name)
        if not is_word or keyword.iskeyword(name) or name in _RESERVED_NAMES or list(value).count(name) > 1:
            raise InputError(
                f"{name!r} is reserved, is given twice, or is not a letter followed by letters, digits and _",
                "equation.components",
            )
    return tuple(value)


def _as_formula(value: Any) -> Formula:
    value = as_coefficient(value)
    return value if isinstance(value, Formula) else Formula(repr(value))


def _as_real(value: Any) -> float:
    number = as_coefficient(as_number(value))
    if not isinstance(number, float):
        raise InputError(f"should be one real number; got {value!r}")
    return number


def _as_reals(value: Any) -> float | tuple[float, ...]:
    return tuple(map(_as_real, value)) if isinstance(value, list | tuple | np.ndarray) else _as_real(value)


def _as_damping(value: Any) -> float:
    number = _as_real(value)
    if number < 0:
        raise InputError(f"should be greater than or equal to 0; got {number:g}")
    return number


def _as_matrices(value: Any) -> dict[str, Matrix]:
    """Check the value of `equation.spin_orbit`, and return its Hermitian matrix for each axis that has one."""
    if not isinstance(value, Mapping) or not set(value) <= set(AXES):
        raise InputError("should be a table of matrices by axis, as in { x = [[1, 0], [0, -1]] }")
    matrices = {}
    for axis, rows in value.items():
        entries = np.array(rows, object)
        if entries.ndim != 2:
            raise InputError(f"{axis} should be a list of rows, all of one length")
        formulas = [_as_formula(entry) for entry in entries.flat]
        if any(formula.variables for formula in formulas):
            raise InputError(f"the entries of {axis} should be numbers, or formulas of constants")
        matrix = np.reshape([complex(formula.tree.value) for formula in formulas], entries.shape)
        if (
            matrix.shape != matrix.T.shape
            or abs(matrix - matrix.T.conj()).max() > _HERMITIAN_TOLERANCE * abs(matrix).max()
        ):
            raise InputError(f"{axis} should be a Hermitian matrix, or else the norm is not conserved")
        matrices[axis] = tuple(map(tuple, matrix.tolist()))
    return matrices


def _as_dispersion(value: Any) -> Any:
    """Check the value of `equation.dispersion`, and return a formula, a table of them, or their matrix as tuples."""

    def entry(item: Any) -> Formula:
        return wave_number_formula(item, {}) if isinstance(item, str) else _as_formula(item)

    if not isinstance(value, list | tuple | np.ndarray):
        return by_component(value, entry) if is_table(value) else entry(value)
    entries = np.array(value, object)
    if entries.ndim != 2 or entries.shape != entries.T.shape:
        raise InputError("should be a formula, a table of them by component, or a square matrix as a list of rows")
    return tuple(tuple(map(entry, row)) for row in entries)


ByComponentAndAxis = tuple[tuple[float, ...], ...]


class DispersionScales(NamedTuple):
    """What stands for D(k) on one grid, wherever a run needs only its size."""

    grid: Grid
    resolved_a: ByComponentAndAxis  # with which a k^2 is as large as D for a well-resolved wave
    shortest_a: ByComponentAndAxis  # the same for the grid's shortest wave
    speeds: ByComponentAndAxis  # the size of the group velocity at k = 0
    is_bounded_below: bool
    lowest_waves: tuple[tuple[tuple[float, ...], tuple[complex, ...]], ...]  # D's least k and its opposite, and spinors


class Component(NamedTuple):
    """The coefficients of the equation for one component."""

    a: float | tuple[float, ...] = 1.0
    s: float | Formula = 0.0
    quintic: float | Formula = 0.0
    damping: float = 0.0
    source: Formula | None = None
    # With a dispersion, `a` and these come from its DispersionScales.
    shortest_a: tuple[float, ...] = ()
    speeds: tuple[float, ...] = ()

    def a_at_grid_scale(self, dim: int) -> tuple[float, ...]:
        """Return the coefficient of k^2 for the grid's shortest wave, along each of `dim` axes."""
        return self.shortest_a or self.a_along(dim)

    def a_along(self, dim: int) -> tuple[float, ...]:
        """Return the coefficient of the second derivative along each of `dim` axes."""
        return self.a if isinstance(self.a, tuple) else (self.a,) * dim

    @property
    def constant_s(self) -> float:
        """The cubic coefficient if it is a real constant; otherwise 0, because the equation's `terms` hold it."""
        return 0.0 if isinstance(self.s, Formula) else self.s

    @property
    def constant_quintic(self) -> float:
        """The quintic coefficient if it is a real constant; otherwise 0, because the equation's `terms` hold it."""
        return 0.0 if isinstance(self.quintic, Formula) else self.quintic


class Equation(Section):
    """A nonlinear Schrödinger (Gross-Pitaevskii) equation for one or more components.

    Each component obeys, with hbar = 1 and p = -i d/dx along each axis::

        i psi_t = (1 - i damping) H + i source
        H = [-a Lap + V - s |psi|^2 - quintic |psi|^4 - rotation L_z] psi
            + d interaction / d conj(psi) + (spin_orbit . p) psi

    Any consistent units will do; an energy is a frequency. Any number may be a formula of constants. `a`, `s`,
    `potential`, `damping`, `quintic` and `source` take one value for all components, or a dict by name, in which a
    component that is left out gets the default.

    Parameters
    ----------
    a : float or sequence of float, default 1.0
        Coefficient of the Laplacian, 1 / (2 mass), in length^2 / time. Of either sign or 0; a sequence goes by axis.
    s : complex or str, default 0.0
        Cubic coefficient, in energy / density: positive attracts, negative repels. May be a formula of x, y, z and t.
    potential : field, default 0.0
        V, an energy: a number, a formula, a callable ``f(x, y, z)`` or ``f(x, y, z, t)`` with the grid's axes, an array
        shaped like the grid or this rank's patch, a path, or ``{"file": ..., "dataset": ...}``. A negative imaginary
        part absorbs, and ``inf`` is a hard wall.
    rotation : float, default 0.0
        Angular velocity of the frame about z, in radians / time.
    damping : float, default 0.0
        Dissipation: dimensionless, and not negative.
    quintic : complex or str, default 0.0
        Quintic coefficient, in energy / density^2; otherwise like `s`.
    components : sequence of str, optional
        The names of up to 32 components. By default there is one, called ``psi``.
    interaction : str, optional
        A further energy density: a real formula of the components, x, y, z and t. It is differentiated exactly.
    source : str, optional
        A term that is added to psi_t: a formula of the components, x, y, z and t.
    spin_orbit : dict, optional
        For any of ``"x"``, ``"y"`` and ``"z"``, a Hermitian matrix of shape (components, components), in length / time.
    dispersion : str, dict or matrix of str, optional
        D(k), an energy, in place of a k^2: a real formula of kx, ky, kz and their length k, a dict of these by name, or
        a Hermitian matrix of formulas. It needs the scheme "split-step".

    Raises
    ------
    InputError
        If a setting is unknown or invalid, or a formula cannot be compiled.
    """

    table: ClassVar[str] = "equation"
    may_use_definitions: ClassVar[bool] = True
    field_keys: ClassVar[tuple[str, ...]] = ("interaction", "source")
    wave_number_keys: ClassVar[tuple[str, ...]] = ("dispersion",)

    a: Annotated[float | tuple[float, ...] | ByComponent, for_each(_as_reals)] = setting(
        "Coefficient of the Laplacian, of either sign or 0; or a list, one per axis.", 1.0
    )
    s: Coefficient = setting(
        "Cubic term: positive attracts, negative repels. May be complex, or a formula of the place and `t`.", 0.0
    )
    potential: Field = setting("V: a field, which may be complex and may depend on `t`.", 0.0)
    rotation: Number = setting("Angular velocity of the frame about z.", 0.0)
    damping: Annotated[float | ByComponent, for_each(_as_damping)] = setting("Dissipation.", 0.0)
    quintic: Coefficient = setting("Quintic term, like `s`.", 0.0)
    components: Annotated[tuple[str, ...], checked_by(component_names)] | None = setting(
        "Their names. Default: one field, called `psi`.", None
    )
    interaction: Annotated[Formula, checked_by(_as_formula)] | None = setting(
        "A further energy density: a real formula of the components, the place and `t`.", None
    )
    source: Annotated[Formula | ByComponent, for_each(_as_formula)] | None = setting(
        "Added to psi_t: a formula of the components, the place and `t`.", None
    )
    spin_orbit: Annotated[dict[str, Matrix], checked_by(_as_matrices)] | None = setting(
        "A table of Hermitian matrices by axis, each of which multiplies -i d/dx along it.", None
    )
    dispersion: (
        Annotated[Formula | ByComponent | tuple[tuple[Formula, ...], ...], checked_by(_as_dispersion)] | None
    ) = setting(
        "For `split-step`, in place of a k^2: a formula of `kx`, `ky`, `kz` and `k`, or a Hermitian matrix of them.",
        None,
    )
    _scales: DispersionScales | None = None

    @signature_only
    def __init__(
        self,
        a: NumberLike | Numbers | Table = 1.0,
        s: ComplexLike | Table = 0.0,
        potential: FieldLike = 0.0,
        rotation: NumberLike = 0.0,
        damping: NumberLike | Table = 0.0,
        quintic: ComplexLike | Table = 0.0,
        components: Sequence[str] | None = None,
        interaction: ComplexLike | None = None,
        source: ComplexLike | Table | None = None,
        spin_orbit: Table | None = None,
        dispersion: NumberLike | Numbers | Table | None = None,
    ) -> None: ...

    @pydantic.model_validator(mode="before")
    @classmethod
    def _parse_terms(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Parse `interaction` and `source`, the only formulas in which the components' names may appear."""
        names = (FIELD,) if values.get("components") is None else component_names(values["components"])

        def parse(value: Any, key: str) -> Any:
            try:
                return Formula(value, fields=names) if isinstance(value, str) else value
            except InputError as error:
                raise InputError(error.message, f"equation.{key}") from None

        parsed = dict(values)
        for key in cls.field_keys:
            if is_table(values.get(key)):
                parsed[key] = {name: parse(item, key) for name, item in values[key].items()}
            elif key in values:
                parsed[key] = parse(values[key], key)
        return parsed

    @pydantic.model_validator(mode="after")
    def _check_components(self) -> Self:
        for key, value in self:
            self.refuse_unknown_components(value, f"equation.{key}")
        for axis, matrix in (self.spin_orbit or {}).items():
            if len(matrix) != len(self.names):
                raise InputError(
                    f"{axis} should have a row for each of: {', '.join(self.names)}", "equation.spin_orbit"
                )
        if self.has_dispersion_matrix and len(self.dispersion_rows) != len(self.names):
            raise InputError(f"should have a row for each of: {', '.join(self.names)}", "equation.dispersion")
        if self.has_dispersion_matrix and len({component.damping for component in self.coefficients}) > 1:
            raise InputError("must be the same for all components that a dispersion matrix mixes", "equation.damping")
        _ = self.terms  # building them refuses a formula that cannot be compiled
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the components, in order: ``("psi",)`` if none were given."""
        return self.components or (FIELD,)

    @property
    def has_dispersion_matrix(self) -> bool:
        """Whether the dispersion is a matrix, which may mix the components."""
        return isinstance(self.dispersion, tuple)

    @property
    def dispersion_rows(self) -> tuple[tuple[Formula, ...], ...]:
        """The rows of the dispersion matrix; none if there is no such matrix."""
        return self.dispersion if isinstance(self.dispersion, tuple) else ()

    @property
    def dispersion_scales(self) -> DispersionScales | None:
        """The scales of the dispersion, once a case has found them for its grid."""
        return self._scales

    def with_scales(self, scales: DispersionScales | None) -> Self:
        """Return a copy that has these scales of its dispersion."""
        copy = self.model_copy()
        copy._scales = scales
        return copy

    def refuse_unknown_components(self, value: Any, key: str) -> None:
        """Raise InputError, for the setting `key`, if a table by component has a name that is not a component's."""
        if not isinstance(value, ByComponent):
            return
        for name in value:
            if name not in self.names:
                advice = suggestion(name, self.names if self.components else ["file", "dataset", "resample"])
                raise InputError(f"unknown key or component '{name}'. {advice}", key)

    def refuse_missing_components(self, value: Any, key: str) -> None:
        """Raise InputError, for the setting `key`, unless a table by component names exactly the components."""
        self.refuse_unknown_components(value, key)
        if isinstance(value, ByComponent) and len(value) < len(self.names):
            raise InputError(f"should have a value for each of: {', '.join(self.names)}", key)

    def refuse_spectra(self, dim: int, key: str = "") -> None:
        """Raise InputError if kinetic energy spectra are undefined: in 1-D, or where `a` has both signs."""
        if dim == 1:
            raise InputError("a spectrum needs a 2-D or 3-D grid", key)
        if self.dispersion is not None:
            raise InputError("needs a kinetic energy of the form a k^2; take a reduced field in momentum space", key)
        if any(min(component.a_along(dim)) < 0 < max(component.a_along(dim)) for component in self.coefficients):
            raise InputError("with `a` of both signs, the kinetic energy has no parts that a spectrum could show", key)

    def per_component(self, value: Any, missing: Any = None) -> list[Any]:
        """Return a setting's value for each component, in order. One that a table leaves out gets `missing`."""
        return [value.get(name, missing) if isinstance(value, ByComponent) else value for name in self.names]

    @property
    def coefficients(self) -> list[Component]:
        """Each component's `a`, `s`, `quintic`, `damping` and `source`, in the order of `names`."""
        return self._coefficients

    @functools.cached_property
    def _coefficients(self) -> list[Component]:
        defaults = {key: value for key, value in Component._field_defaults.items() if key in type(self).model_fields}
        columns = [self.per_component(getattr(self, key), default) for key, default in defaults.items()]
        components = [Component(*row) for row in zip(*columns, strict=True)]
        for n, dispersion in enumerate(self.per_component(self.dispersion)):
            if dispersion is not None and (scales := self._scales):
                a, shortest_a, speeds = scales.resolved_a[n], scales.shortest_a[n], scales.speeds[n]
                components[n] = components[n]._replace(a=a, shortest_a=shortest_a, speeds=speeds)
        return components

    @property
    def terms(self) -> LocalTerms | None:
        """The local terms other than V and a constant, real `s` and `quintic`; None if there are none."""
        settings = tuple(
            (component.source, component.s, component.quintic, component.damping) for component in self.coefficients
        )
        return local_terms(self.names, self.interaction, settings)

    def model_copy(self, **options: Any) -> Self:
        """Return a copy with some settings changed, as pydantic does, but without what was cached from the old ones."""
        copy = super().model_copy(**options)
        vars(copy).pop("_coefficients", None)
        return copy

    def conserves_density(self, has_complex_potential: bool) -> bool:
        """Return whether the terms without derivatives are certain to conserve the total density at each point."""
        is_damped = any(component.damping for component in self.coefficients)
        return not is_damped and not has_complex_potential and (not self.terms or self.terms.conserves_norm)

    def spin_orbit_matrices(self, dim: int) -> np.ndarray:
        """Return the spin-orbit matrices, with shape (dim, components, components); zero where none was given."""
        zero = np.zeros((len(self.names),) * 2)
        return np.array([(self.spin_orbit or {}).get(axis, zero) for axis in AXES[:dim]], complex)

    @property
    def is_linear(self) -> bool:
        """Whether it has no local term but V."""
        return not (self.terms or any(each.constant_s or each.constant_quintic for each in self.coefficients))

    def has_derivatives(self, dim: int) -> list[bool]:
        """Return, for each component, whether its equation has a spatial derivative. A reservoir's has none."""
        couplings = self.spin_orbit_matrices(dim)
        return [
            bool(any(component.a_along(dim)) or self.rotation or couplings[:, n].any())
            for n, component in enumerate(self.coefficients)
        ]

    def lacks_second_derivative(self, dim: int) -> list[bool]:
        """Return, for each axis, whether some component has a first derivative along it but no second."""
        lacks = [False] * dim
        for axis, matrix in enumerate(self.spin_orbit_matrices(dim)):
            for component, row in zip(self.coefficients, matrix, strict=True):
                has_first_derivative = row.any() or (self.rotation and axis < 2)
                if has_first_derivative and not component.a_along(dim)[axis]:
                    lacks[axis] = True
        return lacks

    def has_first_derivatives(self, dim: int) -> list[bool]:
        """Return, for each axis, whether rotation or spin-orbit coupling takes a first derivative along it."""
        return [
            bool(matrix.any() or (self.rotation and axis < 2))
            for axis, matrix in enumerate(self.spin_orbit_matrices(dim))
        ]
