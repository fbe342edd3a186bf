"""The default time step: stable, and short enough that the errors of all steps add up to less than the tolerance."""

import dataclasses
import math

import numpy as np

from ..errors import BlowUp
from ..model.stability import DEFAULT_SHARE, Extremes, nonlinear_frequency
from ..model.step_error import ORDER, Spectrum, fastest_frequency
from ..model.timeline import Leg, Review, steps_across
from .drive import RECENT_STEPS, Drive, Scan
from .pace import Pace
from .sample import Sample

# The error is only an estimate. A step is kept while that is below this share of the tolerance; a new step is
# shorter by a margin, which halves its error, unless that would take it far below the stable step.
SAFETY, MARGIN, NEAR_STABLE = 0.8, 0.82, 0.84
MOST_BY_FOCUSING, MOST_BY_GAIN = 10, 1000  # that errors are taken to be amplified
DRIVE_SAFETY = 5  # V's quadrature is not all of its error: it does not commute with the rest
KEPT_SHARE = 0.9  # of the stability bound: a step is kept until it is above this,
WASTE = 0.6  # or until a new one would take under this share of its steps
FEWEST_STEPS = 4  # between reviews


class ChosenStep(Pace):
    @property
    def _allowed(self) -> float:
        return SAFETY * self._time.tolerance / self._amplification()

    @property
    def _most_sharing(self) -> float:
        """Steps share the tolerance by their length. But those of a brief pulse need not take so little."""
        return 50 * (self._system.step + 1000) if self._system.potential.varies else math.inf

    def _amplification(self) -> float:
        """Of the errors made now. Attraction magnifies them; gain makes one in the norm an ever larger one in phase."""
        system, sums, gain = self._system, self._measure(), self._extremes.gain
        peak, left = nonlinear_frequency(system.equation, sums["max_density"]), self._time.end - system.time
        later_phase = peak * math.expm1(min(2 * gain * left, 100)) / (2 * gain) if gain else 0
        by_gain = min(1 + later_phase * min(1, ORDER * gain / (peak or 1)), MOST_BY_GAIN)
        return by_gain * min(1 + self._attraction * self._duration, MOST_BY_FOCUSING)

    @property
    def _attraction(self) -> float:
        equation = self._system.equation
        is_attractive = max(equation.s, equation.quintic) > 0
        return is_attractive * nonlinear_frequency(equation, self._measure()["max_density"])

    @property
    def due(self) -> float:
        last = self._system.review
        is_stale = last.is_edited or (last.end, last.tolerance) != (self._time.end, self._time.tolerance)
        return 0 if is_stale else last.due

    def review(self) -> None:
        system, time = self._system, self._time
        last, peak_density = system.review if system.step else Review(), self._measure()["max_density"]
        if system.potential.varies:
            system.hamiltonian.hold(system.time + time.instant)
        extremes = system.hamiltonian.extremes([system.time + time.instant])
        bound = system.bound(extremes)
        self._refuse_to_crawl(bound, last, extremes)
        sample = Sample(system, self._measure()["norm"])
        noise = max(last.noise, sample.noise()) if last.is_edited else last.noise
        spectrum = dataclasses.replace(self._spectrum(sample, bound, noise), most_steps=self._most_sharing)
        accurate = system.world.on_root(lambda: self._accurate_step(spectrum, bound))
        self._refuse_to_crawl(accurate, last, extremes)
        self.cause = f"time.tolerance = {time.tolerance:g}" if accurate < DEFAULT_SHARE * bound else ""
        if not system.step:
            system.leg = self._steady_leg(bound)
        dt = self._kept_or_new(bound, accurate)
        steps = self._steps_to_next_review(last, dt, accurate)
        review = Review(
            is_given=False,
            is_edited=False,
            end=time.end,
            tolerance=time.tolerance,
            first_dt=last.first_dt or dt,
            noise=noise,
            duration=steps * dt,
            accurate=accurate,
            peak_density=peak_density,
        )
        leg = self._leg_with(dt)
        if drive := self._drive(sample, dt, steps):
            leg, steps = self._follow(drive, dt, steps, accurate)
        elif system.potential.varies and not system.step:
            system.warn("V(t) gives other values each time that it is called, so the step cannot follow it")
        review = dataclasses.replace(review, due=system.step + steps, duration=review.duration * (not leg.is_cut_short))
        system.leg, system.review = system.world.broadcast((leg, review))

    def _accurate_step(self, spectrum: Spectrum, bound: float) -> float:
        """Noise at the grid's scale is lost whatever the step, so an error no larger does not forbid the stable one."""
        lenient = max(self._allowed, spectrum.exempt / self._amplification())
        step = spectrum.longest_step(4 * bound, self._duration, lenient)
        is_near_stable = step >= NEAR_STABLE * DEFAULT_SHARE * bound
        return step if is_near_stable else spectrum.longest_step(4 * bound, self._duration, self._allowed)

    def _refuse_to_crawl(self, dt: float, last: Review, extremes: Extremes) -> None:
        """A state that runs away would need ever shorter steps. A pulse in V passes."""
        system = self._system
        is_own_doing = max(nonlinear_frequency(system.equation, extremes.peak_density), extremes.wall_rate) * dt > 1e-4
        if not dt > 0 or (is_own_doing and dt < 1e-3 * min(last.first_dt, 1e-3 * self._duration)):
            advice = "An msd wall fails when a vortex or a dark soliton reaches it. " * ("msd" in system.grid.boundary)
            raise BlowUp(
                f"the solution blew up by step {system.step} (t = {system.time:.6g}): with a peak density of "
                f"{self._measure()['max_density']:.4g} it needs a step of {dt:.2g}, and began with "
                f"{last.first_dt:.2g}. {advice}Give time.dt to go on regardless."
            )

    def _steady_leg(self, bound: float) -> Leg:
        """A step that is stable throughout, where that costs little."""
        system = self._system
        throughout = system.bound(self._extremes if system.edits == self._edits else system.extremes(self._time.end))
        wanted = DEFAULT_SHARE * (throughout if throughout > WASTE * bound else bound)
        return Leg(steps_across(self._duration, wanted, system.potential_advice(self._extremes))[0], system.time)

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
        equation, sums = self._system.equation, self._measure()
        peak, slack = nonlinear_frequency(equation, sums["max_density"]), min(accurate / dt, 4)
        if last.duration and last.peak_density and sums["max_density"]:
            change = (
                abs(math.log(accurate / last.accurate)) + abs(math.log(sums["max_density"] / last.peak_density)) / 10
            )
            duration = last.duration * min(max(slack**2 / 10 / (change or 1e-9), 0.5), 2)
        else:
            duration = slack**2 / 2 / (peak + abs(sums["kinetic"]) / (sums["norm"] or 1) + 8 / self._duration)
        if self._attraction:  # it may focus with little notice
            duration = min(duration, slack / self._attraction)
        return int(min(max(duration / dt, FEWEST_STEPS), self._most_steps() * slack))

    def _leg_with(self, dt: float) -> Leg:
        system, leg = self._system, self._system.leg
        if math.isclose(dt, leg.dt, rel_tol=1e-9):
            return Leg(leg.dt, leg.origin, leg.first, leg.dt_before)
        return Leg(dt, system.time, system.step, leg.dt if system.step else 0.0)

    # ---- V(t) ----

    def _follow(self, drive: Drive, dt: float, steps: int, accurate: float) -> tuple[Leg, int]:
        """The leg, shortened for V(t) and ended at its next switch; and for how many steps it is good."""
        now, end, instant = self._system.time, self._time.end, self._time.instant
        longest, switch = dt, None
        while True:
            goal = end if switch is None else switch
            if switch is not None or longest < dt:
                dt, _ = steps_across(goal - now, longest, "V(t) changes too quickly.")
            count = max(1, min(steps, round((goal - now) / dt)))
            edges = now + dt * np.arange(count + 1.0)
            edges[-1] -= instant / 2  # V may switch just there
            scan = drive.scan(edges)
            excess = self._excess(drive, scan, dt, accurate)
            good = int(np.argmax(np.append(excess, 2) > 1))
            if dt < 64 * instant:
                break
            if good < count and (found := drive.switch_within(scan, edges[good], edges[good + 1])) is not None:
                drive.focus(switch := found)
                continue
            # The errors of a moving edge fall on separate points, so their squares add.
            is_sweep_good = (2 * scan.swept) ** 2 * self._duration <= self._allowed**2 * count * dt
            # Better a short leg, if the trouble is far ahead or more than one shortening would cure.
            if is_sweep_good and (2 * good >= count or (good >= RECENT_STEPS and excess.max() > 8)):
                count, bound = good, self._bound_until(scan, edges[good])
                if dt <= KEPT_SHARE * bound:
                    break
                longest = DEFAULT_SHARE * bound
            else:
                # As fourth order would need; but if the trouble lies ahead, just enough to walk up to it.
                factor = 0.5 if good == count else max(excess.max() ** -0.25, max(good, 1) / RECENT_STEPS)
                longest = dt * 2 ** min(math.floor(2 * math.log2(factor)) / 2, -0.5)
            self.cause = "V(t)"
        leg = dataclasses.replace(self._leg_with(dt), earliest=now + instant, latest=now + count * dt - instant / 2)
        return dataclasses.replace(leg, is_cut_short=switch is not None and end - switch > 4 * instant), count

    def _excess(self, drive: Drive, scan: Scan, dt: float, accurate: float) -> np.ndarray:
        """Each step's error from V(t), over what it is allowed."""
        allowed, errors = self._allowed, drive.size(scan.errors)

        def sharing(step: float) -> float:
            return min(self._duration / step, self._most_sharing)

        excess = DRIVE_SAFETY * errors * sharing(dt) / allowed
        # One step may take the share of several: at a kink in V, shorter steps would gain little.
        if np.count_nonzero(excess > 1) == 1 and errors.max() <= RECENT_STEPS * allowed / sharing(drive.usual_dt):
            excess = np.minimum(excess, 1)
        present, fastest = (fastest_frequency(step, sharing(step), allowed) for step in (accurate, dt))
        return np.maximum(excess, np.minimum((present + scan.shifts) / fastest, 1e9) ** ORDER / 2)

    def _bound_until(self, scan: Scan, until: float) -> float:
        values = scan.values[scan.times <= max(until, scan.times[0])]
        farthest = float(scan.times[np.argmax(abs(values - values[0]).max(axis=1))])
        return self._system.bound(self._system.hamiltonian.extremes(list(dict.fromkeys([farthest, float(until)]))))
