"""The noise of a stochastic equation: its generator's keys, and the two halves in which each time step gets it.

A step is N(dt/2) D(dt) N(dt/2), where N adds noise and D is the time stepper's own step. For a variance that does not
depend on psi, the means are then of second order in dt. One that does is taken before each half, as Ito's, and the
means are of first order.
"""

import functools
import math

import numpy as np

from ..backends.base import Backend
from ..backends.layout import Field
from ..backends.noise import Increment, Key, NoiseJob, NoiseKernel
from ..case.case import Case
from .clock import ConstantStepInterval

INITIAL_STEP = -1  # the number that draws the initial noise


def noise_jobs(case: Case, has_hard_walls: bool) -> tuple[NoiseJob | None, NoiseJob | None]:
    """Return the job for the noise in each step, and that for the initial noise. Either may be None."""
    noise, dim = case.noise, case.grid.dim
    both = (noise.variances(case.equation, dim, is_initial) if noise else None for is_initial in (False, True))
    in_time, initial = (NoiseJob(variances, has_hard_walls) if variances else None for variances in both)
    return in_time, initial


class NoiseTerm:
    """Adds one job's noise to a field. All ranks must call each method."""

    def __init__(self, backend: Backend, job: NoiseJob, seeds: list[int]) -> None:
        self.variances = job.variances
        self._backend = backend
        self._job = job
        self._seeds = seeds  # by component
        self._per_volume = 1 / math.prod(backend.domain.grid.spacing)
        self._has_halos = bool(backend.domain.patch.cut_axes)
        self._keys: list[Key] = []  # that the kernel has yet to get

    @functools.cached_property
    def _kernel(self) -> NoiseKernel:
        return self._backend.noise_kernel(self._job)

    def select(self, trajectory: int, start: float) -> None:
        """Choose the random numbers. They differ with the start time, so a run from a saved state has new ones."""
        start_bits = int(np.float64(start + 0.0).view(np.uint64))
        # SeedSequence takes words of 32 bits, and would run larger numbers of different lengths together.
        entropies = (
            np.array([seed, trajectory, n, start_bits], "<u8").view("<u4") for n, seed in enumerate(self._seeds)
        )
        self._keys = [np.random.SeedSequence(each).generate_state(4).tolist() for each in entropies]

    def add_once(self, psi: Field, time: float) -> None:
        """Add noise with the variance over dV."""
        self._add(psi, Increment(INITIAL_STEP, self._per_volume, math.nan, time))

    def add_halves(self, psi: Field, interval: ConstantStepInterval, step: int, closes: bool, opens: bool) -> None:
        """Add the noise that `closes` the step before this number, and that which `opens` this one."""
        if closes and opens and self.variances.operands:  # the second half must see psi after the first
            self.add_halves(psi, interval, step, closes=True, opens=False)
            closes = False
        closing_time = interval.time_at(step - 0.25) if closes else math.nan
        opening_time = interval.time_at(step + 0.25) if opens else math.nan
        self._add(psi, Increment(step, interval.dt / 2 * self._per_volume, closing_time, opening_time))

    def _add(self, psi: Field, increment: Increment) -> None:
        if self._keys:
            self._kernel.set_keys(self._keys)
            self._keys = []
        self._kernel.add(psi, increment)
        if self._has_halos:  # an exchange waits only for kernels on the faces
            self._backend.synchronize()

    def has_been_negative(self) -> bool:
        """Return whether a variance has been negative, or not a number, anywhere since select()."""
        return bool(self._backend.world.maximum(not self._keys and self._kernel.has_fault())[0])

    def try_out(self, psi: Field, time: float) -> None:
        """Evaluate the variances for has_been_negative(), and add nothing."""
        self._add(psi, Increment(0, 0.0, math.nan, time))
