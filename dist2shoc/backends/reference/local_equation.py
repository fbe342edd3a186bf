"""The terms without derivatives, for all components at some points, as the splitting methods need them."""

from collections.abc import Sequence

import numpy as np

from .equations import RightHandSide
from .points import Points
from .stability_bounds import density


class LocalEquation:
    """psi_t = (i + damping) ((nonlinear shift - V) psi - force). All its arrays are indexed by component first."""

    def __init__(self, by_component: Sequence[RightHandSide], points: Points) -> None:
        first = by_component[0]
        self._parameters = [rhs.parameters for rhs in by_component]
        self._terms = terms = first.tabulation.terms
        self._coefficients = first.coefficients(points)
        self.conserves_norm = not terms or terms.conserves_norm
        self.conserves_each_norm = not terms or terms.conserves_each_norm
        self.has_complex_potential = first.tabulation.is_complex
        shape = tuple(map(len, points.indices))
        v = np.array([np.broadcast_to(rhs.potential(points), shape) for rhs in by_component])
        self.is_in_wall = v.real == np.inf
        self.potential = np.where(self.is_in_wall, 0, v)
        self.damping = np.reshape([each.damping for each in self._parameters], [-1] + [1] * len(shape))

    def nonlinear_shifts(self, psi: np.ndarray) -> np.ndarray:
        """Return s |psi|^2 + quintic |psi|^4."""
        densities = zip(self._parameters, density(psi), strict=True)
        return np.array([(each.constant_s + each.constant_quintic * rho) * rho for each, rho in densities])

    def forces(self, psi: np.ndarray) -> np.ndarray:
        """Return what all other local terms add to H psi."""
        if not self._terms:
            return np.zeros_like(psi)
        return np.array([self._terms.force(n, list(psi), self._coefficients) for n in range(len(psi))])

    def turning_rates(self, psi: np.ndarray) -> np.ndarray:
        """Return how fast all terms but V turn each phase, if they keep each component's density."""
        rates = self.nonlinear_shifts(psi)
        if self._terms:
            rates -= np.where(density(psi) > 0, (psi.conj() * self.forces(psi)).real / density(psi), 0)
        return rates
