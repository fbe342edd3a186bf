"""Derives the forces, energies and stability bounds of an equation's local terms, as expressions.

The local terms are `interaction`, `source`, and an `s` or `quintic` that is complex or varies. The kernels handle V and
a constant, real `s` and `quintic` themselves.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .algebra import ZERO, for_evaluation, gradient, is_coefficient, minus, plus, simplified, squares, times
from .expression import (
    MAX_COMPLEX_POWER,
    Expression,
    TooManyOperations,
    evaluate_all,
    limited_to,
    real_and_imaginary,
    topological_order,
    untranslatable_part,
    variable,
)
from .formula import VARIABLES, Formula, Node
from .jacobian_bounds import JACOBIAN_BOUNDS, Pair, complex_product, jacobian_bounds

# Whether an energy is real, and whether it depends on the phase, is tested on random states.
TRIAL_STATES = 400
TRIAL_DECADES = 12  # amplitudes range this far on either side of 1, so that each term dominates in some trial
# A change or an imaginary part below these fractions of the largest term is taken for rounding.
PHASE_TOLERANCE = 1e-10
IMAGINARY_TOLERANCE = 1e-9

# The energy density of the local terms, and their contribution to the integrand of the chemical potential.
ENERGIES = ("local_energy", "local_mu")
# Of all calls that build the forces and their bounds, which take about a second for each 100,000.
MAX_OPERATIONS = 200_000
SINGULAR_AMPLITUDES = (1e-40, 1e-80)  # a force that is far larger at the second than at the first has no limit at 0

KnownValues = Mapping[Expression, Any]  # the values of the coefficients, or else of x, y, z and t
Settings = tuple[Formula | None, float | Formula, float | Formula, float]  # a component's source, s, quintic, damping


def field_variables(components: int) -> list[Pair]:
    """Return the variables that stand for the real and imaginary part of each component."""
    return [(variable(f"real {n}"), variable(f"imag {n}")) for n in range(components)]


def coordinate_values(mesh: Sequence[np.ndarray], time: Any) -> dict[Expression, Any]:
    """Return the values of the variables x, y, z and t, in the form that the methods of LocalTerms take."""
    coordinates = {variable(name): values for name, values in zip(VARIABLES[:3], mesh, strict=False)}
    return coordinates | {variable("t"): time}


def _evaluate(roots: Sequence[Expression], state: Sequence[np.ndarray], known: KnownValues) -> np.ndarray:
    """Compute real expressions for a state, as one array of shape (expressions, *points) in the state's precision."""
    values = dict(known)
    for (real, imaginary), psi in zip(field_variables(len(state)), state, strict=True):
        values |= {real: psi.real, imaginary: psi.imag}
    return np.array(np.broadcast_arrays(state[0].real, *evaluate_all(roots, values))[1:], state[0].real.dtype)


@dataclass(frozen=True, eq=False)
class LocalTerms:
    """The expressions for an equation's local terms, and methods that compute them with NumPy.

    A `state` is a complex array of one shape, *points, for each component.
    """

    forces: list[Pair]  # what they add to each component's H psi
    outputs: Mapping[str, Expression]  # the ENERGIES and the JACOBIAN_BOUNDS
    rates: list[Expression]  # the growth rate of a small perturbation of each component
    formulas: tuple[Node, ...]  # those from which the terms were built
    conserves_norm: bool  # whether the total norm is certain to be conserved
    conserves_each_norm: bool  # whether each component's is

    @functools.cached_property
    def _leaves(self) -> list[Expression]:
        """The largest subexpressions of the forces and outputs that depend on no field."""
        roots = [*(part for force in self.forces for part in force), *self.outputs.values()]
        return list(filter(is_coefficient, topological_order(roots, is_coefficient)))

    @property
    def coefficients(self) -> list[Expression]:
        """The largest subexpressions that depend on position or time, but on no field."""
        return [leaf for leaf in self._leaves if leaf.variables]

    @functools.cached_property
    def constants(self) -> list[Expression]:
        """The numbers in the forces and outputs, other than 0, 1 and -1 and those within `coefficients`."""
        return [leaf for leaf in self._leaves if not leaf.variables and leaf.value not in (0, 1, -1)]

    @property
    def is_time_dependent(self) -> bool:
        """Whether any term depends explicitly on t."""
        return any("t" in leaf.variables for leaf in self._leaves)

    @functools.cached_property
    def is_singular(self) -> bool:
        """Whether a force grows without bound as some component goes to 0."""
        known = dict.fromkeys(self.coefficients, 0.7)  # any ordinary value
        count, parts = len(self.forces), [part for force in self.forces for part in force]
        # In each column one component is small.
        states = (
            np.exp(1j * np.arange(1, count + 1))[:, None] * small ** np.eye(count) for small in SINGULAR_AMPLITUDES
        )
        near, nearer = (abs(_evaluate(parts, list(state), known)) for state in states)
        return bool((nearer > 1e3 * near).any())

    def values(self, names: Sequence[str], state: Sequence[np.ndarray], known: KnownValues) -> np.ndarray:
        """Compute the named ENERGIES or JACOBIAN_BOUNDS, as a real array of shape (names, *points)."""
        return _evaluate([self.outputs[name] for name in names], state, known)

    def force(self, component: int, state: Sequence[np.ndarray], known: KnownValues) -> np.ndarray:
        """Compute what the terms add to one component's H psi, as a complex array of shape *points."""
        real, imaginary = _evaluate(self.forces[component], state, known)
        return real + 1j * imaginary

    def growth_rates(self, state: Sequence[np.ndarray], known: KnownValues) -> np.ndarray:
        """Compute the growth rate of a small perturbation of each component, with shape (components, *points)."""
        return _evaluate(self.rates, state, known)


def _complex_expression(value: Any, key: str, names: Sequence[str]) -> Pair:
    """Return the simplified real and imaginary part of a setting that is a formula, and zeros for any other."""
    if not isinstance(value, Formula):
        return ZERO, ZERO
    fields = dict(zip(names, field_variables(len(names)), strict=True))
    parts = real_and_imaginary([value.tree], fields)
    if not parts:
        raise InputError(_why_untranslatable(untranslatable_part(value.tree, fields), fields), f"equation.{key}")
    return simplified(parts[0]), simplified(parts[1])


def _why_untranslatable(node: Node, fields: Mapping[str, Pair]) -> str:
    """Return the message for an operation that the kernels cannot do."""
    if node.name == "noise":
        return "cannot hold noise(), which is a fixed pattern in space. Put it in initial.psi or equation.potential."
    arguments = [real_and_imaginary([argument], fields) for argument in node.arguments]
    if all(parts and parts[1] is ZERO for parts in arguments):
        return f"cannot hold {node.name}(), which the kernels lack. It may be in initial.psi or equation.potential."
    what = dict.fromkeys(("Pow", "pow"), f"a power that is not a whole number up to {MAX_COMPLEX_POWER}").get(node.name)
    what = what or (f"{node.name}()" if node.name.islower() else "a comparison or a remainder")
    advice = (
        f" Write the density as abs({min(node.variables & fields.keys())})^2." if node.variables & fields.keys() else ""
    )
    return f"takes {what} of a complex number, which the kernels cannot do.{advice}"


@contextlib.contextmanager
def _within_limit(key: str) -> Iterator[None]:
    """Raise InputError, and not after a long time, if the block builds too large an expression."""
    try:
        with limited_to(MAX_OPERATIONS):
            yield
    except TooManyOperations:
        raise InputError(
            f"is too intricate: its force and that force's derivatives take over {MAX_OPERATIONS:,} operations to "
            "derive. Write it with fewer terms, or with sums that the components share.",
            key,
        ) from None


def _random_state(components: int) -> np.ndarray:
    """Return repeatable complex values of shape (components, TRIAL_STATES), over many orders of magnitude."""
    random = np.random.default_rng(0)
    gaussian = random.normal(size=(components, TRIAL_STATES, 2)) @ [1, 1j]
    # The cube keeps most amplitudes near 1.
    return gaussian * 10 ** (TRIAL_DECADES * random.uniform(-1, 1, TRIAL_STATES) ** 3)


def _summands(*roots: Expression) -> list[Expression]:
    """Return the terms and partial sums of these expressions, ready to evaluate. Their sizes set the rounding error."""
    return for_evaluation(topological_order(roots, lambda node: node.name != "add"))


def _depends_on_phase(energy: Expression, angles: np.ndarray) -> bool:
    """Return whether shifting the components' phases by these angles changes the energy, for random coefficients."""
    roots = _summands(energy)  # the last is the energy itself
    state = _random_state(len(angles))
    random = np.random.default_rng(1)
    leaves = filter(is_coefficient, topological_order(roots, is_coefficient))
    known = {leaf: random.uniform(0.5, 1, TRIAL_STATES) for leaf in leaves if leaf.variables}
    with np.errstate(all="ignore"):
        before = _evaluate(roots, list(state), known)
        after = _evaluate(roots, list(state * np.exp(1j * angles[:, None])), known)
        return bool((abs(after[-1] - before[-1]) > PHASE_TOLERANCE * abs(before).max(axis=0)).any())


def _energy_and_dissipation(
    names: Sequence[str], interaction: Formula | None, settings: Sequence[Settings]
) -> tuple[Expression, list[Pair]]:
    """Return the energy density of the local terms, and for each component the force from gain, loss and sources."""
    fields = field_variables(len(names))
    energy = _complex_expression(interaction, "interaction", names)[0]
    dissipation = []
    for (real, imaginary), (source, given_s, given_quintic, damping) in zip(fields, settings, strict=True):
        n = squares(real, imaginary)
        s = _complex_expression(given_s, "s", names)
        quintic = _complex_expression(given_quintic, "quintic", names)
        energy = plus(energy, times(-1 / 2, s[0], n, n), times(-1 / 3, quintic[0], n, n, n))
        loss = plus(times(s[1], n), times(quintic[1], n, n))
        # The kernels multiply all of H by 1 - i damping. The source is exempt, so it is divided by that here.
        weight = 1j / (1 - 1j * damping)
        forcing = complex_product(_complex_expression(source, "source", names), (weight.real, weight.imag))
        dissipation.append((plus(forcing[0], times(loss, imaginary)), minus(forcing[1], times(loss, real))))
    return energy, dissipation


@functools.lru_cache(32)
def local_terms(
    names: tuple[str, ...], interaction: Formula | None, settings: tuple[Settings, ...]
) -> LocalTerms | None:
    """Derive the forces, energies and stability bounds of an equation's local terms. Return None if it has none."""
    with _within_limit("equation.interaction" if interaction else "equation.source"):
        return _derive(names, interaction, settings)


def _derive(names: tuple[str, ...], interaction: Formula | None, settings: tuple[Settings, ...]) -> LocalTerms | None:
    fields = field_variables(len(names))
    energy, dissipation = _energy_and_dissipation(names, interaction, settings)
    is_conservative = all(force == (ZERO, ZERO) for force in dissipation)
    if energy is ZERO and is_conservative:
        return None

    # d energy / d conj(psi) is half the gradient with respect to the real and imaginary part.
    variables = tuple(part for field in fields for part in field)
    derivatives = gradient(energy, variables, 0.5)
    forces = [
        (plus(derivatives[2 * n], real), plus(derivatives[2 * n + 1], imaginary))
        for n, (real, imaginary) in enumerate(dissipation)
    ]

    bounds, rates = jacobian_bounds(forces, dissipation, fields)
    outputs = {"local_energy": energy, "local_mu": plus(*map(times, variables, derivatives))}
    outputs |= {name: bounds[name] for name in JACOBIAN_BOUNDS}

    # By Noether's theorem the total norm is conserved if the energy ignores a common phase, and each norm if it ignores
    # each phase. Unequal, mostly irrational angles test the second.
    equal_angles = np.ones(len(names))
    unequal_angles = np.sqrt(np.arange(2, len(names) + 2))
    values = (interaction, *itertools.chain.from_iterable(settings))
    return LocalTerms(
        forces=[(real, imaginary) for real, imaginary in map(for_evaluation, forces)],
        outputs=dict(zip(outputs, for_evaluation(list(outputs.values())), strict=True)),
        rates=for_evaluation(rates),
        formulas=tuple(value.tree for value in values if isinstance(value, Formula)),
        conserves_norm=is_conservative and not _depends_on_phase(energy, equal_angles),
        conserves_each_norm=is_conservative and not _depends_on_phase(energy, unequal_angles),
    )


def refuse_complex_energy(
    interaction: Formula, names: Sequence[str], bounds: Sequence[tuple[float, float]], start: float, end: float
) -> None:
    """Raise InputError if an energy density has an imaginary part, at random states, positions and times."""
    random = np.random.default_rng(1)
    positions = [random.uniform(low, high, TRIAL_STATES) for low, high in bounds]
    known = coordinate_values(positions, random.uniform(start, end, TRIAL_STATES))
    with _within_limit("equation.interaction"):
        real, imaginary = _complex_expression(interaction, "interaction", names)
        roots = [*for_evaluation([imaginary]), *_summands(real, imaginary)]
    imaginary_size, *term_sizes = abs(_evaluate(roots, list(_random_state(len(names))), known))
    if (imaginary_size > IMAGINARY_TOLERANCE * np.max(term_sizes, axis=0)).any():
        raise InputError(
            "is an energy density, and must be real. Take real(...) of it, and write loss or gain as equation.source.",
            "equation.interaction",
        )
