"""Turns the residual into an estimate of psi's error, by a multigrid cycle on each real part of each component.

The cycle solves -a Lap + max(V + nonlinear terms - mu, 0) + a small shift, with the second-order Laplacian. That is
near the energy's second derivative on every scale, so the iterations do not grow as the grid is refined.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...backends.launch import Launch
from ...backends.reductions import PRECONDITIONED
from ...backends.search import Preconditioning, Search
from ..integrals import Sums
from ..memory import multigrid_couplings
from ..multigrid.axis import ENDS
from ..multigrid.cycle import Multigrid
from .functional import EnergyFunctional, Gradient
from .projection import Projection
from .symmetries import Symmetries

# These three took the fewest iterations over sixteen cases. The first two are the repulsion's weight in the diagonal: a
# change of density feels it with weight 2, and one of phase or spin not at all.
FOR_DENSITY_ALONE, FOR_ANY_STATE = 2.0, 0.3
SHIFT = 0.1  # as a share of the energy scale
NOISE_SEED = 1


class Preconditioner:
    """Replaces a functional's stored gradient by the preconditioned residual. All ranks must call each method."""

    def __init__(self, functional: EnergyFunctional) -> None:
        self._functional = functional
        self._backend = backend = functional.model.backend
        couplings = multigrid_couplings(backend.domain.grid, functional.equation)
        # In this unit of energy the operator fits single precision, whatever the user's units.
        self._unit = float(couplings.max())
        self._scales = (couplings / self._unit).tolist()
        self._multigrid = multigrid = Multigrid(backend, np.max(self._scales, axis=0).tolist())
        with backend.world.fail_together():
            self._parts = [multigrid.new_array() for _ in range(backend.domain.parts)]
        self._coarsening = [multigrid.coarsen_diagonal(scales) for scales in self._scales]
        self._cycles = [multigrid.cycle(array, self._scales[part // 2]) for part, array in enumerate(self._parts)]
        self._projections: dict[Symmetries, Projection] = {}

    def apply(self, gradient: Gradient, symmetries: Symmetries) -> Sums:
        """Store the preconditioned residual, with these symmetries, and return the PRECONDITIONED totals."""
        amplitude = math.sqrt(gradient.sums["max_density"])
        size = amplitude * max(gradient.residual, gradient.rounding_floor)
        search = self._arguments(gradient, symmetries, size)
        for component in range(len(self._scales)):
            if parts := symmetries.parts_of(component):
                self._load(search, component)
                self._run(*(self._cycles[part] for part in parts))
        if symmetries not in self._projections:
            self._projections[symmetries] = Projection(self._backend, symmetries, self._parts, self._multigrid.scratch)
        self._run(self._projections[symmetries].launches)
        return self._unload(search)

    def smooth_noise(self, gradient: Gradient, symmetries: Symmetries, seed: int) -> Sums:
        """Store seeded noise in the gradient's place, in the symmetries' parts, and return the PRECONDITIONED totals.

        It is preconditioned twice, which leaves mostly the changes of psi that cost little energy.
        """
        amplitude = math.sqrt(gradient.sums["max_density"])
        search = self._arguments(gradient, symmetries, amplitude * gradient.energy_scale)
        random = np.random.default_rng([NOISE_SEED, seed])
        for component, how in enumerate(search.preconditioning):
            self._load(search, component)
            for part in symmetries.parts_of(component):
                self._fill_with_noise(part, random, how.min_diagonal * how.diagonal_scale)
                self._run(self._cycles[part], self._cycles[part])
        return self._unload(search)

    def _arguments(self, gradient: Gradient, symmetries: Symmetries, size: float) -> Search:
        """Return the kernels' arguments for a residual whose largest values are about `size`."""
        functional, unit = self._functional, self._unit
        repulsion_weight = FOR_DENSITY_ALONE if len(symmetries.parts) == 1 else FOR_ANY_STATE
        size = max(size, float(np.finfo(self._backend.domain.real).tiny))
        by_component = [
            Preconditioning(
                parts=[self._parts[part] if part in symmetries.parts else None for part in (2 * n, 2 * n + 1)],
                diagonal=self._multigrid.diagonal,
                shift_change=gradient.mu[n] - gradient.shifts[n],
                to_floats=phase.conjugate() / size,
                from_floats=phase * size / unit,
                diagonal_scale=1 / unit,
                min_diagonal=SHIFT * gradient.energy_scale,
                repulsion_weight=repulsion_weight,
                potential_range=functional.potential_range(gradient.energy_scale),
            )
            for n, phase in enumerate(symmetries.phases)
        ]
        return Search(functional.gradient, functional.direction, gradient.mu.tolist(), by_component)

    def _load(self, search: Search, component: int) -> None:
        """Store a component's residual in its parts, and its diagonal on every level."""
        hamiltonian = self._functional.hamiltonian
        hamiltonian.kernels.to_preconditioner(hamiltonian.operands_at(self._functional.model.start), component, search)
        self._run(self._coarsening[component])

    def _unload(self, search: Search) -> Sums:
        hamiltonian = self._functional.hamiltonian
        return hamiltonian.reduce(hamiltonian.operands_at(self._functional.model.start), [PRECONDITIONED], search)

    def _fill_with_noise(self, part: int, random: np.random.Generator, size: float) -> None:
        """Fill a part with a product of random numbers along each axis, which is quick and the same on any ranks."""
        domain, values = self._backend.domain, self._parts[part].values
        with self._backend.arrays as xp:
            for axis, indices in enumerate(domain.patch.box):
                numbers = _random_numbers(random, indices)
                if ENDS[domain.grid.boundary[axis]] == "wall":
                    numbers[np.isin(indices, (0, domain.grid.shape[axis] - 1))] = 0
                along_axis = numbers.reshape(-1, *[1] * (domain.grid.dim - 1 - axis))
                if axis:
                    values *= xp.asarray(along_axis)
                else:
                    values[...] = xp.asarray(along_axis * np.float32(size))

    def _run(self, *lists: Sequence[Launch]) -> None:
        with self._backend.arrays:
            for launches in lists:
                for launch in launches:
                    launch()


def _random_numbers(random: np.random.Generator, indices: range) -> np.ndarray:
    """Return the numbers at these indices of a new random sequence, uniform between -1 and 1."""
    sequence = np.random.PCG64(random.integers(1 << 62)).advance(indices.start)
    return np.random.Generator(sequence).uniform(-1, 1, len(indices)).astype(np.float32)
