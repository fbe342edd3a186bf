"""The energy that a search minimises: its gradient at psi, and moves of psi that keep the constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backends.layout import Field
from ...backends.reductions import GROUND_STATE
from ...backends.search import PotentialRange, Search
from ...backends.stability_bounds import StabilityBounds, refuse_vanishing_at_msd
from ...case.case import GroundState
from ...case.frequencies import stiffness
from ...case.grid import AXES
from ...case.sources import Source, Sources
from ...discretization.boxes import Box
from ...errors import BlowUp, InputError
from .. import ranges
from ..eigenvalues import eigenvalue_range
from ..hamiltonian import Hamiltonian
from ..integrals import Sums, energy_scale, rms_width
from ..model import Model
from .constraints import Constraints
from .state import MAX_RESIDUAL

# V counts as huge at this multiple of all other terms. Its neighbours then hardly matter to a point's value.
HUGE_POTENTIAL = 1e4
ROUNDINGS = 10  # in a row, which can make the norm or an energy wrong in the same sense at every point


@dataclass(frozen=True)
class Gradient:
    """What is known of psi once (H - shifts) psi is stored. The residual is what is left of that with the true mu."""

    sums: Sums
    shifts: np.ndarray
    mu: np.ndarray  # by component, like the shifts
    energy_scale: float  # per unit norm, without V
    highest_frequency: float  # above the lowest, where V is moderate
    rounding_floor: float  # of the residual
    energy_rounding: float  # a bound on the energy's rounding error

    @property
    def residual(self) -> float:
        """An upper bound on |(H - mu) psi| / |psi|, in units of energy. It is close once the shifts have settled."""
        return min(math.sqrt(self.sums["gradient"]) / math.sqrt(self.sums["norm"]), MAX_RESIDUAL)

    @property
    def energy(self) -> float:
        """The energy of psi."""
        sums = self.sums
        psi_h_psi = sums["gradient_psi"] + float(self.shifts @ sums.by_component("norm"))
        counted_again = (sums["cubic"] + sums["mean_field"]) / 2 + 2 * sums["quintic"] / 3
        return psi_h_psi - counted_again - sums["local_mu"] + sums["local_energy"]

    def overlaps(self, field: str) -> np.ndarray:
        """Return by component the residual's overlap with the "direction", or with the field that it "replaced"."""
        by_component = self.sums.by_component
        return by_component(f"gradient_{field}") - (self.mu - self.shifts) * by_component(f"{field}_psi")


class _OffDirichletWalls(Source):
    """A field that is 0 on dirichlet walls, and 1 elsewhere."""

    def _raw(self, box: Box, time: float) -> np.ndarray:
        return ~self.grid.is_fixed(box)


class EnergyFunctional:
    """The energy of a model's psi under a Hamiltonian, at a fixed `norm`. All ranks must call each method.

    It stores the gradient in the field `gradient`. The field `direction` is the caller's.
    """

    def __init__(self, model: Model, hamiltonian: Hamiltonian, settings: GroundState, norm: float) -> None:
        self.model = model
        self.hamiltonian = hamiltonian
        self.equation = equation = hamiltonian.equation
        self.norm = norm
        self.constraints = Constraints(settings, equation, norm)
        self.psi = model.workspace.psi
        self.direction, self.gradient = model.workspace.work[:2]
        self._refuse_vanishing_at_msd()
        bounds = hamiltonian.stability_bounds([model.start], linear=True)
        scheme = model.domain.scheme
        self._min_eigenvalue, self._max_eigenvalue = eigenvalue_range(model.grid, equation, scheme, bounds)
        self._max_kinetic = eigenvalue_range(model.grid, equation, scheme, StabilityBounds(0, 0))[1]
        self.min_potential = -bounds.potential_depth
        ranges.refuse_coefficients(model.domain, equation)

    def take_gradient(self, shifts: Sequence[float] | np.ndarray | float) -> Gradient:
        """Store (H - shifts) psi, where the shifts estimate the chemical potential, and return what it tells."""
        domain = self.model.domain
        shifts = np.broadcast_to(shifts, domain.components).astype(domain.real).astype(float)
        search = Search(self.gradient, self.direction, shifts.tolist())
        sums = self.hamiltonian.measure(self.model.start, [GROUND_STATE], search)
        if not all(map(math.isfinite, sums.values())) or not sums["norm"]:
            raise BlowUp("the ground-state search blew up")
        mu = shifts + self.constraints.multipliers(sums.by_component("gradient_psi"), sums.by_component("norm"))
        nonlinear_shift = self._repulsion(sums) + sums["upper_shift"]
        # Where V is higher than this, psi is too small for its rounding to count.
        moderate = self.min_potential + 2 * self._max_kinetic + nonlinear_shift
        highest = min(self._max_eigenvalue, moderate) + nonlinear_shift
        lowest = min(self._min_eigenvalue - self._attraction(sums) - sums["lower_shift"], float(mu.min()))
        epsilon, scale = float(np.finfo(domain.real).eps), self._energy_per_norm(sums)
        floor = epsilon * max(highest - lowest, abs(self._min_eigenvalue))
        energy_rounding = (floor + ROUNDINGS * epsilon * (scale + float(abs(mu).max()))) * sums["norm"]
        return Gradient(sums, shifts, mu, scale, highest - lowest, floor, energy_rounding)

    def potential_range(self, energy_scale: float) -> PotentialRange:
        """Return the range within which V is not huge, for a state with this energy per norm."""
        height = HUGE_POTENTIAL * max(self._max_kinetic, energy_scale)
        return PotentialRange(self.min_potential, min(height, float(np.finfo(self.model.domain.real).max)))

    def combine(self, weights: np.ndarray, field: Field, field_weights: np.ndarray) -> None:
        """Set psi = weights psi + field_weights field, with weights by component."""
        for number, (own, other) in enumerate(zip(weights.tolist(), field_weights.tolist(), strict=True)):
            psi = self.psi.component(number)
            self.hamiltonian.kernels.linear_combination(psi, own, field.component(number), other, psi, 0.0)
        self.hamiltonian.zero_inside_walls(self.model.start)

    def prepare_guess(self) -> None:
        """Make psi meet the walls and the constraints, and clear the other fields."""
        model = self.model
        # A wall held at any other value than 0 could not turn with the phase of a stationary state.
        if "dirichlet" in model.grid.boundary:
            self.multiply_by(Sources([_OffDirichletWalls(model.grid, "grid.boundary")] * model.domain.components))
        self.hamiltonian.zero_inside_walls(model.start)
        limits = self.potential_range(self._energy_per_norm(self.rescale("initial.psi")))
        if self._max_eigenvalue - limits.base > limits.height:
            self.hamiltonian.kernels.zero_in_huge_potential(self.hamiltonian.operands_at(model.start), limits)
            self._refuse_vanishing_at_msd()
            self.rescale("initial.psi")
        model.backend.clear(self.direction)
        model.backend.clear(self.gradient)

    def rescale(self, key: str) -> Sums:
        """Scale the components to meet the constraints, and return the totals before. `key` is the setting to blame."""
        sums = self.hamiltonian.measure(self.model.start)
        if not 0 < sums["norm"] < math.inf:
            raise InputError(f"leaves a state whose norm is {sums['norm']:g}, which cannot be rescaled", key)
        peak_density = sums["max_density"] / sums["norm"] * self.norm
        if fault := ranges.state_fault(self.model.domain, self.equation, peak_density, in_search=True):
            raise InputError(fault, "ground_state")
        scales = self.constraints.scales(sums.by_component("norm"), key)
        self.combine(scales, self.psi, 0 * scales)
        return sums

    def multiply_by(self, factor: Sources) -> None:
        """Multiply psi by `factor`, point by point. This overwrites the gradient."""
        self.model.workspace.load(self.gradient, factor, self.model.start)
        for number in range(self.model.domain.components):
            self.hamiltonian.kernels.multiply(self.psi.component(number), self.gradient.component(number))

    def cloud(self) -> list[list[float]]:
        """Return the cloud's centre and its RMS size, each by axis. This may overwrite the other fields."""
        sums = self.hamiltonian.measure(self.model.start)
        axes = range(self.model.grid.dim)
        return [[sums[AXES[axis]] / sums["norm"] for axis in axes], [rms_width(sums, axis) for axis in axes]]

    def has_collapsed(self, gradient: Gradient) -> bool:
        """Return whether psi is a spike about one point wide, which would pass for converged."""
        return self._attraction(gradient.sums) > stiffness(self.model.grid, self.equation)

    def _refuse_vanishing_at_msd(self) -> None:
        if "msd" in self.model.grid.boundary:
            refuse_vanishing_at_msd(self.hamiltonian.stability_bounds([self.model.start]), self.model.domain.real)

    def _energy_per_norm(self, sums: Sums) -> float:
        """Return a state's energy scale per unit norm, or for a uniform state that of the box's longest wave."""
        a = min(min(component.a_along(1)) for component in self.equation.coefficients)
        longest_wave = a * (math.pi / max(self.model.grid.lengths)) ** 2
        return max(energy_scale(sums) / sums["norm"], longest_wave)

    def _power_laws(self, sums: Sums) -> list[tuple[float, float, float]]:
        """Return each component's constant s, its constant quintic and its peak density."""
        pairs = zip(self.equation.coefficients, sums.components, strict=True)
        return [(component.constant_s, component.constant_quintic, own["max_density"]) for component, own in pairs]

    def _repulsion(self, sums: Sums) -> float:
        """Return the most that a repulsive s and quintic raise the eigenvalue of a small perturbation."""
        laws = self._power_laws(sums)
        return max((3 * max(-s, 0) + 5 * max(-quintic, 0) * peak) * peak for s, quintic, peak in laws)

    def _attraction(self, sums: Sums) -> float:
        """Return the most that all attractive terms lower an eigenvalue."""
        power_law = max(0.0, *((s + quintic * peak) * peak for s, quintic, peak in self._power_laws(sums)))
        return power_law + sums["attractive_frequency"]
