"""The reductions over the grid that every back end provides, one for each job, and the totals that each returns."""

from dataclasses import dataclass

from ..formulas.local_terms import JACOBIAN_BOUNDS


@dataclass(frozen=True)
class Reduction:
    """A pass over one component of psi, which adds up some values and keeps the largest of others."""

    name: str  # that of its compiled kernel
    sums: tuple[str, ...]
    maxima: tuple[str, ...]

    @property
    def totals(self) -> tuple[str, ...]:
        """The names of the sums and then of the maxima, in the order in which a compiled kernel keeps them."""
        return self.sums + self.maxima


_MOMENTS = ("x", "y", "z", "xx", "yy", "zz")  # of the density
# The terms whose sizes add up to a state's energy scale.
_ENERGIES = ("kinetic", "cubic", "quintic", "spin_orbit", "local_mu", "mean_field")
# `max_total` is the peak of all components' density. Like the local terms' totals, it comes with the first component.
_MAXIMA = (
    "max_density",
    "max_total",
    *JACOBIAN_BOUNDS[:4],
)  # of JACOBIAN_BOUNDS, the frequencies but not loss and gain

OBSERVABLES = Reduction("observables", ("norm", *_ENERGIES, "potential", "local_energy", "angular", *_MOMENTS), _MAXIMA)
# With S = -D along one axis, and the highest difference R = S^steps psi: psi S psi, psi R, R S psi, R^2, and R H psi.
_PRODUCTS = ("slope", "high_part", "high_moment", "high_square", "high_frequency")
RESOLUTION = Reduction(
    "resolution",
    sums=(
        *(f"{product}_{axis}" for product in _PRODUCTS for axis in "xyz"),
        "frequency",  # of psi times H psi
        "growth",  # of the density's rate of change, without damping
    ),
    maxima=("roughness_x", "roughness_y", "roughness_z"),  # of R^2
)
# Each pair of names is an overlap. `replaced` is what the gradient's field held before.
_OVERLAPS = ("gradient_psi", "gradient_direction", "gradient_replaced", "direction_psi", "replaced_psi")
GROUND_STATE = Reduction("ground_state", ("norm", *_ENERGIES, "local_energy", "gradient", *_OVERLAPS), _MAXIMA)
# The overlaps of the preconditioner's result with itself and with three fields; and the squares of two of those.
PRECONDITIONED = Reduction(
    "preconditioned", ("square", "psi", "residual", "direction", "residual_square", "direction_square"), maxima=()
)
