"""What an equation has beyond V and a constant, real s and quintic: as expressions of psi, the place and the time."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .algebra import ZERO, for_evaluation, gradient, is_coefficient, minus, plus, power, simplified, squares, times
from .expression import Expression, evaluate_all, in_order, operation, real_and_imaginary, variable
from .formula import FIELD, Formula, Node
from .grid import AXES, Grid

PARTS = RE, IM = variable(f"{FIELD}.real"), variable(f"{FIELD}.imag")
DENSITY = squares(RE, IM)
TRIALS = 400

# What they add to H psi; and their energy density, and its share in the chemical potential's integral.
FORCE, ENERGIES = ("real", "imag"), ("local_energy", "local_mu")
# How they answer a ripple: the most that they raise and lower its frequency; the part of that which is nonlinear,
# and which is attractive; and the most that they damp it and feed it.
RESPONSE = ("raising", "lowering", "swing", "softening", "loss", "gain")

Pair = tuple[Expression, Expression]


@dataclass(frozen=True, eq=False)
class LocalTerms:
    outputs: Mapping[str, Expression]
    formulas: tuple[Node, ...]
    keeps_norm: bool  # for certain

    @property
    def varies(self) -> bool:
        return any("t" in output.variables for output in self.outputs.values())

    @functools.cached_property
    def _leaves(self) -> list[Expression]:
        return list(filter(is_coefficient, in_order(self.outputs.values(), is_coefficient)))

    @property
    def coefficients(self) -> list[Expression]:
        """The largest parts that depend on the place or the time, but not on psi."""
        return [leaf for leaf in self._leaves if leaf.variables]

    @property
    def constants(self) -> list[Expression]:
        return [leaf for leaf in self._leaves if not leaf.variables and leaf.value not in (0, 1, -1)]

    def values(self, names: Sequence[str], psi: np.ndarray, known: Mapping[Expression, Any]) -> list[np.ndarray]:
        """`known` holds the coefficients, or else x, y, z and t."""
        found = evaluate_all([self.outputs[name] for name in names], {**known, RE: psi.real, IM: psi.imag})
        return np.broadcast_arrays(psi.real, *found)[1:]  # type: ignore[return-value]

    def force(self, psi: np.ndarray, known: Mapping[Expression, Any]) -> np.ndarray:
        real, imaginary = self.values(FORCE, psi, known)
        return (real + 1j * imaginary).astype(psi.dtype)


def place_and_time(mesh: Sequence[np.ndarray], time: Any) -> dict[Expression, Any]:
    return {variable(name): values for name, values in (*zip(AXES, mesh, strict=False), ("t", time))}


def _parts(value: Any, key: str) -> Pair:
    if not isinstance(value, Formula):
        return ZERO, ZERO
    if not (parts := real_and_imaginary([value.tree], {FIELD: PARTS})):
        raise InputError(
            "uses what the kernels cannot do: noise, a vortex's core, or a root, fractional power or function other "
            f"than exp of a complex number. Write the density as abs({FIELD})^2.",
            f"equation.{key}",
        )
    return simplified(parts[0]), simplified(parts[1])


def _complex_product(a: Pair, b: Sequence[Expression | float]) -> Pair:
    return minus(times(a[0], b[0]), times(a[1], b[1])), plus(times(a[0], b[1]), times(a[1], b[0]))


def _linearised(force: Pair) -> tuple[Pair, Pair]:
    """A and B, for which a small change u in psi changes the force by A u + B conj(u)."""
    (re_re, re_im), (im_re, im_im) = (gradient(part, PARTS, 0.5) for part in force)
    return (plus(re_re, im_im), minus(im_re, re_im)), (minus(re_re, im_im), plus(im_re, re_im))


@functools.lru_cache(32)
def local_terms(
    interaction: Formula | None, source: Formula | None, s: float | Formula, quintic: float | Formula, damping: float
) -> LocalTerms | None:
    formulas = tuple(value.tree for value in (interaction, source, s, quintic) if isinstance(value, Formula))
    (s_re, s_im), (quintic_re, quintic_im) = _parts(s, "s"), _parts(quintic, "quintic")
    energy = plus(
        _parts(interaction, "interaction")[0],
        times(-1 / 2, s_re, DENSITY, DENSITY),
        times(-1 / 3, quintic_re, power(DENSITY, 3)),
    )
    # The whole of H is multiplied by 1 - i damping, and the source is not.
    weight, growth = 1j / (1 - 1j * damping), plus(times(s_im, DENSITY), times(quintic_im, DENSITY, DENSITY))
    from_source = _complex_product(_parts(source, "source"), (weight.real, weight.imag))
    rest = plus(from_source[0], times(growth, IM)), minus(from_source[1], times(growth, RE))
    if energy is ZERO and rest == (ZERO, ZERO):
        return None
    from_energy = gradient(energy, PARTS, 0.5)
    force = plus(from_energy[0], rest[0]), plus(from_energy[1], rest[1])
    (shift, _), b = _linearised(force)
    (_, rate), b_of_rest = _linearised(rest)
    swing, spread = (power(squares(*parts), 0.5) for parts in (b, b_of_rest))
    in_phase = plus(times(b[0], minus(times(RE, RE), times(IM, IM))), times(2, b[1], RE, IM))
    outputs = {
        **dict(zip(FORCE, force, strict=True)),
        **{"local_energy": energy, "local_mu": plus(times(RE, from_energy[0]), times(IM, from_energy[1]))},
        **{"raising": plus(swing, shift), "lowering": minus(swing, shift), "swing": swing},
        "softening": operation("minimum", times(-1, in_phase, power(DENSITY, -1)), swing),
        **{"loss": minus(spread, rate), "gain": plus(spread, rate)},
    }
    sees_phase = not set(PARTS).isdisjoint(in_order([energy], lambda part: part is DENSITY))
    return LocalTerms(
        dict(zip(outputs, for_evaluation(list(outputs.values())), strict=True)),
        formulas,
        keeps_norm=rest == (ZERO, ZERO) and not sees_phase,
    )


def refuse_complex_energy(interaction: Formula, grid: Grid, start: float, end: float) -> None:
    """Tries it at random places and times, on fields of all sizes."""
    random = np.random.default_rng(0)
    known = place_and_time([random.uniform(*pair, TRIALS) for pair in grid.bounds], random.uniform(start, end, TRIALS))
    parts = random.normal(size=(2, TRIALS)) * 10 ** (12 * random.uniform(-1, 1, TRIALS) ** 3)
    real, imaginary = _parts(interaction, "interaction")
    terms = in_order([real, imaginary], lambda part: part.name != "add")
    found = evaluate_all(for_evaluation([imaginary, *terms]), known | dict(zip(PARTS, parts, strict=True)))
    left, *sizes = np.abs(np.broadcast_arrays(parts[0], *found)[1:])
    if (left > 1e-9 * np.max(sizes, axis=0)).any():
        raise InputError(
            "is an energy density, and must be real. Take real(...) of it, and write loss or gain as equation.source.",
            "equation.interaction",
        )
