"""A time step that the user gave. It is kept, with one warning if it is plainly too long."""

import math

import numpy as np

from ..physics.sample import Sample
from .controller import Pace
from .potential_probe import Drive
from .rk4_error import error_at_most, linear_error

PLAINLY = 10  # tolerances
FEWEST_STEPS = 16  # between reviews


class GivenStep(Pace):
    _due = 0.0
    _noise: float | None = None
    _drive_error = _error_by_steps = _steps = 0.0

    @property
    def due(self) -> float:
        return self._due

    def review(self) -> None:
        system, dt, extremes = self._system, self._system.dt, self._extremes
        sums, limit = self._measure(), PLAINLY * self._time.tolerance
        steps = min(self._most_steps(), system.leg.nearest_step(self._time.end) - system.step)
        if self._attraction:  # it may focus with little notice
            steps = int(min(steps, max(2 / (self._attraction * dt), FEWEST_STEPS)))
        self._due, self._steps = system.step + steps, self._steps + steps
        # What the kinetic term adds to the error of a stable step is less than the grid's own error.
        peak = self._peak
        local = max(extremes.potential_depth, extremes.potential_height, 0) + max(extremes.loss, extremes.gain) + peak
        is_suspect = system.domain.scheme.is_spectral or error_at_most(local, peak, dt, self._time.duration) > limit
        if not is_suspect and not system.is_time_dependent:
            return
        sample = Sample(system, sums, self._time.end)
        if is_suspect:
            self._noise = self._noise_in(sample) if self._noise is None else self._noise
            spectrum = self._spectrum(sample, dt, self._noise)
            # Each is that of a whole run in this state. Their mean counts, since a focus may be brief.
            now = system.world.on_root(lambda: spectrum.error(np.array([dt]), self._time.duration)[0])
            self._error_by_steps += now * steps
            if (error := self._error_by_steps / (self._steps or 1)) > limit:
                better = system.world.on_root(
                    lambda: spectrum.longest_step(dt, self._time.duration, self._time.tolerance)
                )
                return self._warn(error, f"Try {better:.2g}, or leave it out")
        if drive := self._drive(sample, dt, steps):
            self._drive_error += self._error_from(drive, system.time + dt * np.arange(steps + 1))
            if self._drive_error > limit:
                self._warn(self._drive_error, "V changes too quickly for it; leave it out to follow V")

    def _error_from(self, drive: Drive, edges: np.ndarray) -> float:
        """Longer steps are cheaper to scan, and mostly show that there is nothing to find."""
        for some in (np.append(edges[:-1:8], edges[-1]), edges):
            scan = drive.scan(np.minimum(some, self._time.end))
            error = drive.size(np.cumsum(scan.errors, axis=0)).max() + scan.swept
            error += linear_error(scan.shifts * np.diff(some)).sum()
            if error < self._time.tolerance * (edges[-1] - edges[0]) / self._time.duration:
                break
        return float(error)

    def _warn(self, error: float, advice: str) -> None:
        self._due, about = math.inf, "up to" if self._system.domain.scheme.is_spectral else "about"
        self._system.warn(
            f"time.dt = {self._system.dt:.6g} is too long: as of t = {self._system.time:.6g}, it causes a relative "
            f"error in psi of {about} {min(error, 1):.1g}. {advice}."
        )
