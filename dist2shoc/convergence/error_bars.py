"""Turns the differences between runs into errors, by Richardson's extrapolation, where they are falling."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

SAFETY = 1.25  # on an extrapolated error, as is usual for three grids (P. J. Roache, J. Fluids Eng. 116, 405, 1994)
MAX_DIFFERENCE = 0.5  # states that differ by more have little in common, and no longer show how large the error is
MIN_ORDER = 1.0  # an error that falls more slowly with the spacing is not yet converging
NOISE_MARGIN = 3  # a difference within this many times the other errors says nothing of the grid
MAX_ORDER = 8  # a Fourier series has no order, but this one is as good as infinite here
SOURCES = ("grid", "step", "box")


class Observable(NamedTuple):
    """An observable at the end of a run.

    Attributes
    ----------
    value : float
        That of the case as it was given.
    error : float or None
        Its error bar, from the grid, the step and the box together. None if no honest one can be given.
    """

    value: float
    error: float | None


@dataclass
class Convergence:
    """The errors of a case's result at the end of its run, as `converge` returns them.

    Attributes
    ----------
    psi : dict of str to float or None
        The relative error in psi from the "grid", the "step" and the "box". It is None where it could not be measured.
        A box whose faces are all a part of the physics has none.
    observables : dict of str to Observable
        Each observable's `value` and `error`.
    status : str
        "converged" if the errors can be trusted, however large they are; else "chaotic" or "not converged".
    dominant : str
        The largest of the three errors.
    advice : list of str
        What was found, and what to change.
    shares : dict of str to dict of str to float
        For each observable, the part of its error bar that comes from each of the three.
    """

    psi: dict[str, float | None]
    observables: dict[str, Observable]
    status: str
    dominant: str
    advice: list[str]
    shares: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)

    def as_json(self) -> dict[str, Any]:
        """Return the values that `converge --json` prints. A number that is not finite is None."""
        observables = {
            name: {
                key: number if number is not None and math.isfinite(number) else None
                for key, number in each._asdict().items()
            }
            for name, each in self.observables.items()
        }
        about = {"status": self.status, "dominant": self.dominant, "advice": self.advice}
        return {"psi": self.psi, "observables": observables, **about}

    def __str__(self) -> str:
        errors = ", ".join(
            f"{name} {'unknown' if error is None else f'{error:.2g}'}" for name, error in self.psi.items()
        )
        lines = [f"relative error in psi: {errors}", ""]
        width = max(map(len, self.observables), default=0)
        for name, (value, error) in self.observables.items():
            bar = "no error bar" if error is None else f"+- {error:.2g}"
            shares = self.shares.get(name, {})
            mostly = (
                f", mostly from the {max(shares, key=shares.__getitem__)}" if error and any(shares.values()) else ""
            )
            lines.append(f"  {name:{width}}  {value:<17.10g} {bar}{mostly}")
        return "\n".join([*lines, "", *self.advice])


def richardson_factor(ratio: float, order: float) -> float:
    """Return the error of a result over its difference from one with `ratio` times the points or steps."""
    return SAFETY / (1 - ratio**-order)


def observed_order(coarse_change: float, fine_change: float, coarser: float, finer: float) -> float:
    """Return the order with which an error falls, from 0 to MAX_ORDER.

    The result changes by `coarse_change` with `coarser` times the points, and by `fine_change` with `finer` times.
    """
    orders = (step / 10 for step in range(10 * MAX_ORDER, 0, -1))
    return next((p for p in orders if (coarser**-p - 1) * fine_change <= (1 - finer**-p) * coarse_change), 0.0)
