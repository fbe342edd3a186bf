"""What an equation has beyond V and a constant, real s and quintic: expressions of the fields, place and time."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .algebra import ZERO, for_evaluation, gradient, is_coefficient, minus, plus, power, simplified, squares, times
from .expression import Expression, evaluate_all, in_order, operation, real_and_imaginary, variable
from .formula import VARIABLES, Formula, Node

TRIALS = 400

# Their energy density, and its share in the chemical potential's integral.
ENERGIES = ("local_energy", "local_mu")
# How they answer a ripple: the most that they raise and lower its frequency; the part of that which is nonlinear,
# and which is attractive; and the most that they damp it and feed it.
RESPONSE = ("upper_shift", "lower_shift", "nonlinear_frequency", "attractive_frequency", "loss", "gain")

Pair = tuple[Expression, Expression]  # the real and imaginary part
Known = Mapping[Expression, Any]  # the values of the coefficients, or else of x, y, z and t


def parts_of(components: int) -> list[Pair]:
    return [(variable(f"real {n}"), variable(f"imag {n}")) for n in range(components)]


def place_and_time(mesh: Sequence[np.ndarray], time: Any) -> dict[Expression, Any]:
    return {variable(name): values for name, values in (*zip(VARIABLES[:3], mesh, strict=False), ("t", time))}


def _evaluated(roots: Sequence[Expression], state: Sequence[np.ndarray], known: Known) -> np.ndarray:
    given = dict(known)
    for (real, imaginary), psi in zip(parts_of(len(state)), state, strict=True):
        given |= {real: psi.real, imaginary: psi.imag}
    return np.array(np.broadcast_arrays(state[0].real, *evaluate_all(roots, given))[1:], state[0].real.dtype)


@dataclass(frozen=True, eq=False)
class LocalTerms:
    """A state is a value or an array for each component."""

    forces: list[Pair]  # what they add to each component's H psi
    outputs: Mapping[str, Expression]  # the ENERGIES and the RESPONSE
    rates: list[Expression]  # at which each component's own ripples grow
    formulas: tuple[Node, ...]
    conserves_norm: bool  # for certain
    conserves_each_norm: bool

    @functools.cached_property
    def _leaves(self) -> list[Expression]:
        roots = [*(part for force in self.forces for part in force), *self.outputs.values()]
        return list(filter(is_coefficient, in_order(roots, is_coefficient)))

    @property
    def coefficients(self) -> list[Expression]:
        """The largest parts that depend on the place or the time, but on no field."""
        return [leaf for leaf in self._leaves if leaf.variables]

    @functools.cached_property
    def constants(self) -> list[Expression]:
        return [leaf for leaf in self._leaves if not leaf.variables and leaf.value not in (0, 1, -1)]

    @property
    def is_time_dependent(self) -> bool:
        return any("t" in leaf.variables for leaf in self._leaves)

    def values(self, names: Sequence[str], state: Sequence[np.ndarray], known: Known) -> np.ndarray:
        return _evaluated([self.outputs[name] for name in names], state, known)

    def force(self, component: int, state: Sequence[np.ndarray], known: Known) -> np.ndarray:
        real, imaginary = _evaluated(self.forces[component], state, known)
        return real + 1j * imaginary

    def growth(self, state: Sequence[np.ndarray], known: Known) -> np.ndarray:
        return _evaluated(self.rates, state, known)


def _parts(value: Any, key: str, names: Sequence[str]) -> Pair:
    if not isinstance(value, Formula):
        return ZERO, ZERO
    if not (parts := real_and_imaginary([value.tree], dict(zip(names, parts_of(len(names)), strict=True)))):
        raise InputError(
            "uses what the kernels cannot do: noise, a vortex's core, or a root, fractional power or function other "
            f"than exp of a complex number. Write the density as abs({names[0]})^2.",
            f"equation.{key}",
        )
    return simplified(parts[0]), simplified(parts[1])


def _product(a: Pair, b: Sequence[Expression | float]) -> Pair:
    return minus(times(a[0], b[0]), times(a[1], b[1])), plus(times(a[0], b[1]), times(a[1], b[0]))


def _size(z: Pair) -> Expression:
    return power(squares(*z), 0.5)


def _largest(values: Sequence[Expression]) -> Expression:
    return functools.reduce(functools.partial(operation, "maximum"), dict.fromkeys(values))


def _linearised(force: Pair, fields: Sequence[Pair]) -> tuple[list[Pair], list[Pair]]:
    """A and B for each field, such that a small change u in it changes the force by A u + B conj(u)."""
    variables = tuple(part for field in fields for part in field)
    of_real, of_imaginary = (gradient(part, variables, 0.5) for part in force)
    blocks = list(zip(of_real[::2], of_real[1::2], of_imaginary[::2], of_imaginary[1::2], strict=True))
    a = [(plus(re_re, im_im), minus(im_re, re_im)) for re_re, re_im, im_re, im_im in blocks]
    return a, [(minus(re_re, im_im), plus(im_re, re_im)) for re_re, re_im, im_re, im_im in blocks]


def _response(forces: Sequence[Pair], rests: Sequence[Pair], fields: Sequence[Pair]) -> dict[str, list[Expression]]:
    """For each component, by Gershgorin's discs. Only the `rests` damp or feed."""
    rows: list[dict[str, Expression]] = []
    for own, (force, rest) in enumerate(zip(forces, rests, strict=True)):
        (a, b), (a_of_rest, b_of_rest) = _linearised(force, fields), _linearised(rest, fields)
        shift, rate, nonlinear_frequency = a.pop(own)[0], a_of_rest.pop(own)[1], plus(*map(_size, b))
        radius, spread = plus(nonlinear_frequency, *map(_size, a)), plus(*map(_size, (*a_of_rest, *b_of_rest)))
        pairs = (_product(fields[own], other) for other in fields)
        squeezed = plus(
            *(times(one, other) for z, pair in zip(b, pairs, strict=True) for one, other in zip(z, pair, strict=True))
        )
        rows.append(
            {
                "upper_shift": plus(radius, shift),
                "lower_shift": minus(radius, shift),
                "nonlinear_frequency": nonlinear_frequency,
                "attractive_frequency": squeezed,
            }
            | {"loss": minus(spread, rate), "gain": plus(spread, rate), "rate": rate}
        )
    return {name: [row[name] for row in rows] for name in rows[0]}


def _random_state(components: int) -> np.ndarray:
    """Of all sizes."""
    random = np.random.default_rng(0)
    return random.normal(size=(components, TRIALS, 2)) @ [1, 1j] * 10 ** (12 * random.uniform(-1, 1, TRIALS) ** 3)


def _summands(*roots: Expression) -> list[Expression]:
    return for_evaluation(in_order(roots, lambda part: part.name != "add"))


def _sees_phase(energy: Expression, angles: np.ndarray) -> bool:
    """Whether turning the components by these angles could change it, whatever its coefficients."""
    roots, state, random = _summands(energy), _random_state(len(angles)), np.random.default_rng(1)
    leaves = filter(is_coefficient, in_order(roots, is_coefficient))
    known = {leaf: random.uniform(0.5, 1, TRIALS) for leaf in leaves if leaf.variables}
    with np.errstate(all="ignore"):
        before, after = (_evaluated(roots, list(state * turn), known) for turn in (1, np.exp(1j * angles[:, None])))
        return bool((abs(after[-1] - before[-1]) > 1e-10 * abs(before).max(axis=0)).any())


@functools.lru_cache(32)
def local_terms(
    names: tuple[str, ...], interaction: Formula | None, each: tuple[tuple[Formula | None, Any, Any, float], ...]
) -> LocalTerms | None:
    """`each` has every component's source, s, quintic and damping."""
    fields, energy, rests = parts_of(len(names)), _parts(interaction, "interaction", names)[0], []
    for (real, imaginary), (source, given_s, given_quintic, damping) in zip(fields, each, strict=True):
        n, s, quintic = squares(real, imaginary), _parts(given_s, "s", names), _parts(given_quintic, "quintic", names)
        energy = plus(energy, times(-1 / 2, s[0], n, n), times(-1 / 3, quintic[0], n, n, n))
        # The whole of H is multiplied by 1 - i damping, and the source is not.
        weight, loss = 1j / (1 - 1j * damping), plus(times(s[1], n), times(quintic[1], n, n))
        fed = _product(_parts(source, "source", names), (weight.real, weight.imag))
        rests.append((plus(fed[0], times(loss, imaginary)), minus(fed[1], times(loss, real))))
    is_closed = all(rest == (ZERO, ZERO) for rest in rests)
    if energy is ZERO and is_closed:
        return None
    variables = tuple(part for field in fields for part in field)
    slopes = gradient(energy, variables, 0.5)
    forces = [(plus(slopes[2 * n], rest[0]), plus(slopes[2 * n + 1], rest[1])) for n, rest in enumerate(rests)]
    rows = _response(forces, rests, fields)
    outputs = {"local_energy": energy, "local_mu": plus(*map(times, variables, slopes))}
    outputs |= {name: _largest(rows[name]) for name in RESPONSE}
    outputs["attractive_frequency"] = times(
        -1, plus(*rows["attractive_frequency"]), power(plus(*(squares(*z) for z in fields)), -1)
    )
    given = (interaction, *(value for values in each for value in values))
    return LocalTerms(
        [(real, imaginary) for real, imaginary in map(for_evaluation, forces)],
        dict(zip(outputs, for_evaluation(list(outputs.values())), strict=True)),
        for_evaluation(rows["rate"]),
        tuple(value.tree for value in given if isinstance(value, Formula)),
        conserves_norm=is_closed and not _sees_phase(energy, np.ones(len(names))),
        conserves_each_norm=is_closed and not _sees_phase(energy, np.sqrt(np.arange(2, len(names) + 2))),
    )


def refuse_complex_energy(
    interaction: Formula, names: Sequence[str], bounds: Sequence[tuple[float, float]], start: float, end: float
) -> None:
    """Tries it at random places and times."""
    random = np.random.default_rng(1)
    known = place_and_time([random.uniform(*pair, TRIALS) for pair in bounds], random.uniform(start, end, TRIALS))
    real, imaginary = _parts(interaction, "interaction", names)
    roots = [*for_evaluation([imaginary]), *_summands(real, imaginary)]
    left, *sizes = abs(_evaluated(roots, list(_random_state(len(names))), known))
    if (left > 1e-9 * np.max(sizes, axis=0)).any():
        raise InputError(
            "is an energy density, and must be real. Take real(...) of it, and write loss or gain as equation.source.",
            "equation.interaction",
        )
