"""The default time step: stable, and short enough that the errors of all steps add up to less than the tolerance."""

import dataclasses
import math

from ..backends.stability_bounds import StabilityBounds
from ..errors import BlowUp
from ..physics.sample import Sample
from .controller import Pace
from .error_estimate import SplittingError
from .intervals import ConstantStepInterval, Review, steps_across
from .potential_events import Course, Follower
from .rk4_error import ORDER, Spectrum
from .stability import DEFAULT_SHARE, KEPT_SHARE

# The error is only an estimate. A step is kept while that is below this share of the tolerance; a new step is
# shorter by a margin, which halves its error, unless that would take it far below the stable step.
SAFETY, MARGIN, NEAR_STABLE = 0.8, 0.82, 0.84
MOST_BY_FOCUSING, MOST_BY_GAIN = 10, 1000  # that errors are taken to be amplified
LEAST_SHARE = 0.02  # of the tolerance, for a run whose end is moved on again and again
WASTE = 0.6  # a step is given up if a new one would take under this share of its steps
FEWEST_STEPS = 4  # between reviews


class ChosenStep(Pace):
    @property
    def due(self) -> float:
        last = self._system.review
        is_stale = last.is_edited or (last.end, last.tolerance) != (self._time.end, self._time.tolerance)
        return 0 if is_stale else last.due

    def review(self) -> None:
        system, time, sums = self._system, self._time, self._measure()
        last = system.review if system.step else Review()
        if system.is_time_dependent:
            system.hamiltonian.zero_inside_walls(system.time + time.instant)
        extremes = system.hamiltonian.extremes([system.time + time.instant])
        if (bound := system.bound(extremes)) == math.inf:  # nothing moves yet
            bound = 2 * time.duration
        self._refuse_to_crawl(bound, last, extremes)

        sample = Sample(system, sums, time.end)
        noise = max(last.noise, self._noise_in(sample)) if last.is_edited else last.noise
        gain = last.gain if last.tolerance and last.end == time.end else self._extremes.gain
        # Steps share the tolerance by their length. But those of a brief pulse need not take so little.
        most_sharing = 50 * (system.step + 1000) if system.is_time_dependent else math.inf
        spectrum = dataclasses.replace(self._spectrum(sample, bound, noise), most_steps=most_sharing)
        amplification = self._amplification(gain)
        spent = last.spent if last.tolerance == time.tolerance else 0.0
        share = last.share if (last.end, last.tolerance) == (time.end, time.tolerance) else max(1 - spent, LEAST_SHARE)
        allowed = SAFETY * share * time.tolerance / amplification
        accurate = system.world.on_root(lambda: self._accurate_step(spectrum, bound, allowed, amplification))
        self._refuse_to_crawl(accurate, last, extremes)
        self.cause = f"time.tolerance = {time.tolerance:g}" if accurate < DEFAULT_SHARE * bound else ""

        if not system.step:
            system.leg = self._steady_leg(bound)
        dt = self._kept_or_new(bound, accurate)
        steps = self._steps_to_next_review(last, dt, accurate)
        leg, good_for = self._leg_with(dt), steps
        if drive := self._drive(sample, dt, steps):
            leg, good_for = self._leg_along(
                Follower(system, time, drive, allowed, most_sharing, accurate).course(dt, steps)
            )
        elif system.is_time_dependent and not system.step:
            system.warn("V(t) gives other values each time that it is called, so the step cannot follow it")
        order = 2 if system.domain.scheme.is_spectral else 4
        lasts = min(good_for * leg.dt, time.end - system.time)
        review = Review(
            is_given=False,
            is_edited=False,
            due=system.step + good_for,
            end=time.end,
            tolerance=time.tolerance,
            first_dt=last.first_dt or dt,
            gain=gain,
            noise=noise,
            seeds=system.review.seeds,
            share=share,
            spent=spent + SAFETY * share * min(leg.dt / accurate, 1) ** order * lasts / time.duration,
            duration=0 if leg.is_cut_short else steps * dt,
            accurate=accurate,
            peak_density=sums["max_density"],
        )
        system.leg, system.review = system.world.broadcast((leg, review))

    def _amplification(self, gain: float) -> float:
        """Of the errors made now. Attraction magnifies them; gain makes one in the norm an ever larger one in phase."""
        left = self._time.end - self._system.time
        later_phase = self._peak * math.expm1(min(2 * gain * left, 100)) / (2 * gain) if gain else 0
        by_gain = min(1 + later_phase * min(1, ORDER * gain / (self._peak or 1)), MOST_BY_GAIN)
        return by_gain * min(1 + self._attraction * self._time.duration, MOST_BY_FOCUSING)

    def _accurate_step(
        self, spectrum: Spectrum | SplittingError, bound: float, allowed: float, amplification: float
    ) -> float:
        """Noise at the grid's scale is lost whatever the step, so an error no larger does not forbid the stable one."""
        step = spectrum.longest_step(4 * bound, self._time.duration, max(allowed, spectrum.exempt / amplification))
        is_near_stable = step >= NEAR_STABLE * DEFAULT_SHARE * bound
        return step if is_near_stable else spectrum.longest_step(4 * bound, self._time.duration, allowed)

    def _refuse_to_crawl(self, dt: float, last: Review, extremes: StabilityBounds) -> None:
        """A state that runs away would need ever shorter steps. A pulse in V passes."""
        system = self._system
        is_own_doing = max(self._peak, extremes.wall_rate) * dt > 1e-4
        if not dt > 0 or (is_own_doing and dt < 1e-3 * min(last.first_dt, 1e-3 * self._time.duration)):
            advice = "An msd wall fails when a vortex or a dark soliton reaches it. " * ("msd" in system.grid.boundary)
            raise BlowUp(
                f"the solution blew up by step {system.step} (t = {system.time:.6g}): with a peak density of "
                f"{self._measure()['max_density']:.4g} it needs a step of {dt:.2g}, and began with "
                f"{last.first_dt:.2g}. {advice}Give time.dt to go on regardless."
            )

    def _steady_leg(self, bound: float) -> ConstantStepInterval:
        """A step that is stable throughout, where that costs little."""
        system = self._system
        throughout = system.bound(self._extremes if system.edits == self._edits else system.extremes(self._time.end))
        wanted = DEFAULT_SHARE * (throughout if throughout > WASTE * bound else bound)
        return ConstantStepInterval(
            steps_across(self._time.duration, wanted, system.potential_advice(self._extremes))[0], system.time
        )

    def _kept_or_new(self, bound: float, accurate: float) -> float:
        system = self._system
        left, dt = self._time.end - system.time, system.dt
        stable = DEFAULT_SHARE * bound
        least = NEAR_STABLE * stable if NEAR_STABLE * stable <= accurate else 0
        new, steps = steps_across(left, min(stable, max(MARGIN * accurate, least)))
        is_good = dt <= min(KEPT_SHARE * bound, accurate) and steps >= WASTE * round(left / dt)
        return dt if is_good and not system.leg.is_cut_short else new

    def _steps_to_next_review(self, last: Review, dt: float, accurate: float) -> int:
        """At first the time in which the state could change much; then more, for as long as it does not."""
        sums, peak, slack = self._measure(), self._peak, min(accurate / dt, 4)
        if last.duration and last.peak_density and sums["max_density"]:
            change = (
                abs(math.log(accurate / last.accurate)) + abs(math.log(sums["max_density"] / last.peak_density)) / 10
            )
            duration = last.duration * min(max(slack**2 / 10 / (change or 1e-9), 0.5), 2)
        else:
            duration = slack**2 / 2 / (peak + abs(sums["kinetic"]) / (sums["norm"] or 1) + 8 / self._time.duration)
        if self._attraction:  # it may focus with little notice
            duration = min(duration, slack / self._attraction)
        return int(min(max(duration / dt, FEWEST_STEPS), self._most_steps() * slack))

    def _leg_with(self, dt: float) -> ConstantStepInterval:
        system, leg = self._system, self._system.leg
        if math.isclose(dt, leg.dt, rel_tol=1e-9):
            return ConstantStepInterval(leg.dt, leg.origin, leg.first, leg.dt_before)
        return ConstantStepInterval(dt, system.time, system.step, leg.dt if system.step else 0.0)

    def _leg_along(self, course: Course) -> tuple[ConstantStepInterval, int]:
        now, instant = self._system.time, self._time.instant
        self.cause = "V(t)" if course.is_shortened else self.cause
        leg = dataclasses.replace(self._leg_with(course.dt), is_cut_short=course.is_cut_short)
        latest = now + course.steps * course.dt - instant / 2
        return dataclasses.replace(leg, earliest=now + instant, latest=latest), course.steps
