"""For search = "lowest": goes through several starts, and keeps the state of least energy."""

import functools

import numpy as np

from ...backends.layout import Field
from ...case.sources import Sources, source_of
from ...discretization import boxes
from ...formulas.formula import Formula
from .descent import Descent
from .functional import EnergyFunctional
from .saddle import SaddleTest
from .starts import Pattern, patterns_for
from .state import SearchState

GUESS, NOISY_GUESS = "the guess", "the guess with noise"
UNIFORM = "a uniform density"  # which lets V choose among its wells
NOISE = 0.05  # on each later start, as a share of psi, so that it has no symmetry to hold it on a saddle
CLEARLY_LOWER = 1e-8  # a later state replaces the kept one only if it is lower by this share of the energy scale


class Starts:
    """Sets psi to one start after another, and at last to the lowest state. All ranks must call each method."""

    def __init__(
        self,
        functional: EnergyFunctional,
        descent: Descent,
        saddle_test: SaddleTest,
        state: SearchState,
        kept: Field,
    ) -> None:
        self._functional = functional
        self._descent = descent
        self._saddle_test = saddle_test
        self._state = state
        self._kept = kept

    @property
    def names(self) -> list[str]:
        """The names of all starts. The patterns are known once the guess has relaxed."""
        has_wells = not all(source.is_uniform for source in self._functional.hamiltonian.potential.source)
        return [GUESS, NOISY_GUESS, *(self._patterns if self._state.cloud else ()), *[UNIFORM] * has_wells]

    @property
    def present(self) -> str:
        """The name of the start that psi comes from, or "" if all have been tried."""
        return next((name for name in self.names if name not in self._state.energies), "")

    def go_to_next(self) -> None:
        """Record the energy that the present start has reached, and begin with the next, or with the lowest state."""
        functional, state = self._functional, self._state
        backend, gradient = functional.model.backend, self._descent.gradient
        energy = None if functional.has_collapsed(gradient) else gradient.energy
        margin = CLEARLY_LOWER * gradient.energy_scale * functional.norm + gradient.energy_rounding
        lowest = state.energies.get(state.lowest)
        if energy is not None and (lowest is None or energy < lowest - margin):
            state.lowest = self.present
            backend.copy(self._kept, functional.psi)
        state.energies[self.present] = energy
        state.cloud = state.cloud or functional.cloud()
        state.start_iteration = state.iteration
        self._begin(self.present)

    @functools.cached_property
    def _patterns(self) -> dict[str, Pattern]:
        functional = self._functional
        size = np.maximum(self._state.cloud[1], functional.model.grid.spacing).tolist()
        return patterns_for(functional.equation, bool(functional.hamiltonian.mean_fields), size)

    def _begin(self, name: str) -> None:
        functional = self._functional
        if name in self._patterns:
            self._lay_pattern(self._patterns[name])
            functional.prepare_guess()
        elif name == UNIFORM:
            model = functional.model
            ones = source_of(Formula("1"), model.grid, "ground_state.search", model.domain.patch.box)
            model.workspace.load(functional.psi, Sources([ones] * model.domain.components), model.start)
            functional.prepare_guess()
        else:
            functional.model.backend.copy(functional.psi, self._kept)
        if name:
            gradient = functional.take_gradient(self._state.mu)
            self._saddle_test.add_noise(gradient, NOISE, seed=len(self._state.energies))
        self._descent.begin(keeps_symmetries=not name)

    def _lay_pattern(self, pattern: Pattern) -> None:
        """Set psi to the pattern, times the amplitude of the lowest state so far."""
        model = self._functional.model
        components = range(model.domain.components)
        with model.world.fail_together():
            for box in boxes.pieces(model.domain.box):
                kept = np.array([model.backend.read(self._kept.component(n), box) for n in components])
                amplitude = np.sqrt((kept.real**2 + kept.imag**2).sum(axis=0))
                mesh = model.grid.mesh(model.domain.patch.to_global(box))
                factors = pattern([x - centre for x, centre in zip(mesh, self._state.cloud[0], strict=True)])
                for number, factor in enumerate(factors):
                    model.backend.write(self._functional.psi.component(number), box, amplitude * factor + 0j)
