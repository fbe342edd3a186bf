"""The arguments of the kernels that a ground-state search launches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .layout import Field
from .multigrid import GhostedArray


class PotentialRange(NamedTuple):
    """V counts as huge where it is more than `height` above `base`. There psi is of the order of 1 / V."""

    base: float
    height: float


@dataclass(frozen=True)
class Preconditioning:
    """How one component of the gradient goes to the preconditioner's single-precision arrays, and comes back.

    The diagonal is max(V + nonlinear terms - shift, 0), limited to the range's height, plus `min_diagonal`.
    """

    parts: Sequence[GhostedArray | None]  # real and imaginary; None for one that is known to be 0
    diagonal: GhostedArray
    shift_change: float  # the multiple of psi that is taken from the gradient, to leave the residual
    to_floats: complex  # the factor on the residual
    from_floats: complex  # the factor on the result
    diagonal_scale: float
    min_diagonal: float
    repulsion_weight: float  # how often the repulsion's n d(omega)/dn counts in the diagonal
    potential_range: PotentialRange


@dataclass(frozen=True)
class Search:
    """The arguments of the GROUND_STATE and PRECONDITIONED reductions, which both write the field `gradient`.

    The first stores (H - shift) psi there. The second replaces that by the preconditioner's result, scaled down like
    1 / V where V is huge.
    """

    gradient: Field
    direction: Field
    shifts: Sequence[float]  # the estimate of the chemical potential, by component
    preconditioning: Sequence[Preconditioning] = ()  # by component
