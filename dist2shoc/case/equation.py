"""The table [equation]."""

import keyword
import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import pydantic

from ..errors import InputError, suggestion
from ..formulas.formula import FIELD, VARIABLES, Formula
from ..formulas.functions import FUNCTIONS
from ..formulas.local_terms import LocalTerms, local_terms
from .grid import AXES
from .section import ByComponent, Number, Section, as_coefficient, as_field, as_number, for_each, is_table, setting

MOST_COMPONENTS = 32
_TAKEN = {*VARIABLES, *FUNCTIONS, "pi", "inf", "file", "dataset", "resample", "component"}


def component_names(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not 0 < len(value) <= MOST_COMPONENTS:
        raise InputError(
            f'should be a list of 1 to {MOST_COMPONENTS} names, as in ["up", "down"]', "equation.components"
        )
    for name in value:
        is_word = isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", name)
        if not is_word or keyword.iskeyword(name) or name in _TAKEN or list(value).count(name) > 1:
            raise InputError(
                f"{name!r} is reserved, is given twice, or is not a letter followed by letters, digits and _",
                "equation.components",
            )
    return tuple(value)


def _term(value: Any) -> Formula:
    value = as_coefficient(value)
    return value if isinstance(value, Formula) else Formula(repr(value))


def _real(value: Any) -> float:
    if not isinstance(number := as_coefficient(as_number(value)), float):
        raise InputError(f"should be one real number; got {value!r}")
    return number


def _per_axis(value: Any) -> float | tuple[float, ...]:
    return tuple(map(_real, value)) if isinstance(value, list | tuple | np.ndarray) else _real(value)


def _damping(value: Any) -> float:
    if (number := _real(value)) < 0:
        raise InputError(f"should be greater than or equal to 0; got {number:g}")
    return number


def _matrices(value: Any) -> dict[str, tuple[tuple[complex, ...], ...]]:
    if not isinstance(value, Mapping) or not set(value) <= set(AXES):
        raise InputError("should be a table of matrices by axis, as in { x = [[1, 0], [0, -1]] }")
    matrices = {}
    for axis, rows in value.items():
        if (entries := np.array(rows, object)).ndim != 2:
            raise InputError(f"{axis} should be a list of rows, all of one length")
        formulas = [_term(entry) for entry in entries.flat]
        if any(formula.variables for formula in formulas):
            raise InputError(f"the entries of {axis} should be numbers, or formulas of constants")
        matrix = np.reshape([complex(formula.tree.value) for formula in formulas], entries.shape)
        if matrix.shape != matrix.T.shape or abs(matrix - matrix.T.conj()).max() > 1e-12 * abs(matrix).max():
            raise InputError(f"{axis} should be a Hermitian matrix, or else the norm is not conserved")
        matrices[axis] = tuple(map(tuple, matrix.tolist()))
    return matrices


class Component(NamedTuple):
    """One component's coefficients."""

    a: float | tuple[float, ...] = 1.0
    s: float | Formula = 0.0
    quintic: float | Formula = 0.0
    damping: float = 0.0
    source: Formula | None = None

    def a_along(self, dim: int) -> tuple[float, ...]:
        return self.a if isinstance(self.a, tuple) else (self.a,) * dim

    @property
    def constant_s(self) -> float:
        """If it is one real number; else it is among the equation's `terms`."""
        return 0.0 if isinstance(self.s, Formula) else self.s

    @property
    def constant_quintic(self) -> float:
        return 0.0 if isinstance(self.quintic, Formula) else self.quintic


class Equation(Section):
    """i psi_t = (1 - i damping) H + i source, for each component, where

    H = [-a Lap + V - s |psi|^2 - quintic |psi|^4 - rotation L_z] psi
        + d interaction / d conj(psi) + (spin_orbit . p) psi
    """

    table: ClassVar[str] = "equation"

    a: Annotated[Any, for_each(_per_axis)] = setting(
        "Coefficient of the Laplacian, of either sign or 0; or a list, one per axis.", 1.0
    )
    s: Annotated[Any, for_each(as_coefficient)] = setting(
        "Cubic term: positive attracts, negative repels. May be complex, or a formula of the place and `t`.", 0.0
    )
    potential: Annotated[Any, for_each(as_field)] = setting(
        "V: a field, which may be complex and may depend on `t`.", 0.0
    )
    rotation: Number = setting("Angular velocity of the frame about z.", 0.0)
    damping: Annotated[Any, for_each(_damping)] = setting("Dissipation.", 0.0)
    quintic: Annotated[Any, for_each(as_coefficient)] = setting("Quintic term, like `s`.", 0.0)
    components: Annotated[Any, pydantic.BeforeValidator(component_names)] | None = setting(
        "Their names. Default: one field, called `psi`.", None
    )
    interaction: Annotated[Any, pydantic.BeforeValidator(_term)] | None = setting(
        "A further energy density: a real formula of the components, the place and `t`.", None
    )
    source: Annotated[Any, for_each(_term)] | None = setting(
        "Added to psi_t: a formula of the components, the place and `t`.", None
    )
    spin_orbit: Annotated[Any, pydantic.BeforeValidator(_matrices)] | None = setting(
        "A table of Hermitian matrices by axis, each of which multiplies -i d/dx along it.", None
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _reads_terms(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Only these formulas know the components."""
        names = (FIELD,) if values.get("components") is None else component_names(values["components"])

        def read(value: Any, key: str) -> Any:
            try:
                return Formula(value, fields=names) if isinstance(value, str) else value
            except InputError as error:
                raise InputError(error.message, f"equation.{key}") from None

        return values | {
            key: {name: read(item, key) for name, item in value.items()} if is_table(value) else read(value, key)
            for key in ("interaction", "source")
            if (value := values.get(key)) is not None
        }

    @pydantic.model_validator(mode="after")
    def _suits_the_components(self) -> Self:
        for key, value in self:
            self.refuse_unknown_components(value, f"equation.{key}")
        for axis, matrix in (self.spin_orbit or {}).items():
            if len(matrix) != len(self.names):
                raise InputError(
                    f"{axis} should have a row for each of: {', '.join(self.names)}", "equation.spin_orbit"
                )
        _ = self.terms  # which refuses what cannot be compiled
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return self.components or (FIELD,)

    def refuse_unknown_components(self, value: Any, key: str) -> None:
        for name in value if isinstance(value, ByComponent) else ():
            if name not in self.names:
                advice = suggestion(name, self.names if self.components else ["file", "dataset", "resample"])
                raise InputError(f"unknown key or component '{name}'. {advice}", key)

    def refuse_missing_components(self, value: Any, key: str) -> None:
        self.refuse_unknown_components(value, key)
        if isinstance(value, ByComponent) and len(value) < len(self.names):
            raise InputError(f"should have a value for each of: {', '.join(self.names)}", key)

    def refuse_spectra(self, dim: int, key: str = "") -> None:
        if dim == 1:
            raise InputError("a spectrum needs a 2-D or 3-D grid", key)
        if any(min(own.a_along(dim)) < 0 < max(own.a_along(dim)) for own in self.coefficients):
            raise InputError("with `a` of both signs, the kinetic energy has no parts that a spectrum could show", key)

    def per_component(self, value: Any, missing: Any = None) -> list[Any]:
        """From a setting that is one value for all, or a table by component."""
        return [value.get(name, missing) if isinstance(value, ByComponent) else value for name in self.names]

    @property
    def coefficients(self) -> list[Component]:
        return list(
            map(Component, *(self.per_component(getattr(self, key), v) for key, v in Component._field_defaults.items()))
        )

    @property
    def terms(self) -> LocalTerms | None:
        return local_terms(
            self.names, self.interaction, tuple((c.source, c.s, c.quintic, c.damping) for c in self.coefficients)
        )

    def conserves_density(self, has_complex_potential: bool) -> bool:
        """Whether the local terms leave the total density as it is, for certain."""
        is_damped = any(own.damping for own in self.coefficients)
        return not is_damped and not has_complex_potential and (not self.terms or self.terms.conserves_norm)

    def spin_orbit_matrices(self, dim: int) -> np.ndarray:
        """The spin-orbit matrices, by axis."""
        none = np.zeros((len(self.names),) * 2)
        return np.array([(self.spin_orbit or {}).get(axis, none) for axis in AXES[:dim]], complex)

    def has_derivatives(self, dim: int) -> list[bool]:
        """For each component, whether it has any derivative. A reservoir has none."""
        couplings = self.spin_orbit_matrices(dim)
        return [
            bool(any(own.a_along(dim)) or self.rotation or couplings[:, n].any())
            for n, own in enumerate(self.coefficients)
        ]

    def lacks_second_derivative(self, dim: int) -> list[bool]:
        """For each axis, whether some component has a first derivative along it, but no second."""
        return [
            any(
                (row.any() or (self.rotation and axis < 2)) and not own.a_along(dim)[axis]
                for own, row in zip(self.coefficients, matrix, strict=True)
            )
            for axis, matrix in enumerate(self.spin_orbit_matrices(dim))
        ]

    def has_first_derivatives(self, dim: int) -> list[bool]:
        """For each axis, whether there is a first derivative along it."""
        return [
            bool(matrix.any() or (self.rotation and axis < 2))
            for axis, matrix in enumerate(self.spin_orbit_matrices(dim))
        ]
