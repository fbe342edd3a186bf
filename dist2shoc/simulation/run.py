"""One run, from a fresh or restored state to the end time or a clean stop."""

import math
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path

from .. import signals
from ..analysis.observables import Observer
from ..errors import NotConverged, Stopped
from ..formatting import duration_text, shape_text, size_text
from ..io.state_writer import state_bytes
from ..model.case import Case, GroundState
from ..model.stability import Extremes
from ..model.survey import refuse_vanishing_at_msd
from ..model.timeline import Leg, Review, check_continuation, check_stable, first_leg
from ..output.archive import Restored
from ..output.progress import Reporter
from ..output.recorder import Recorder
from ..output.writers import Callback, Moment, Row, Writer, writers_for
from ..parallel import watchdog
from ..parallel.patch import split_text
from ..system.chosen_step import ChosenStep
from ..system.given_step import GivenStep
from ..system.ground_state import Descent, Relaxation
from ..system.health import Health
from ..system.pace import Pace
from ..system.system import System
from .wall_clock import WallClock

MOST_TOLD = 12  # changes of the time step


class Run:
    """Collective throughout. Observations are added to `history`."""

    def __init__(
        self,
        system: System,
        case: Case,
        reporter: Reporter,
        history: list[Row],
        out: Path | None = None,
        walltime: float | None = None,
    ) -> None:
        self._system, self._case, self._reporter, self._history = system, case, reporter, history
        self._state_bytes = state_bytes(system.grid, system.domain.complex) if out else 0
        self._clock = WallClock(system.world, walltime, case.output.checkpoint_minutes, self._state_bytes)
        self.recorder = Recorder(system, case, out, self._checkpointed) if out else None
        self._checkpoint_told_at = -math.inf

    def _checkpointed(self, seconds: float) -> None:
        self._clock.checkpointed(seconds)
        if (now := time.monotonic()) - self._checkpoint_told_at > 5 or seconds > 1:
            self._checkpoint_told_at, rate = now, size_text(round(self._state_bytes / max(seconds, 1e-6)))
            self._reporter.say(
                f"checkpoint at step {self._system.step} written and read back in {seconds:.2g} s, {rate}/s"
            )

    def execute(
        self, resume: bool = False, overwrite: bool = False, continues: bool = False, callbacks: Sequence[Callback] = ()
    ) -> None:
        with signals.caught():
            try:
                with watchdog.patient():
                    restored = self.recorder.inspect(resume, overwrite, continues) if self.recorder else None
                self._execute(restored, callbacks)
            finally:
                if self.recorder:
                    self.recorder.folder.release()

    def _execute(self, restored: Restored | None, callbacks: Sequence[Callback]) -> None:
        system, case = self._system, self._case
        with watchdog.patient():
            system.ensure_state()
        observer = Observer(system, case.output)
        self._introduce(restored)
        relaxes = system.needs_relaxing
        if relaxes:
            if case.time.dt:  # refuse now what no ground state could make stable
                self._first_leg(system.extremes(case.time.end, linear=True))
            if self.recorder:
                self.recorder.claim()
            self.relax(case.ground_state or GroundState(), restored.descent if restored else None)
        extremes = system.extremes(case.time.end)
        health = Health(system, extremes, case.time.end)
        with watchdog.patient():
            pace = (
                self._continued_pace(extremes, health, restored) if system.step else self._first_pace(extremes, health)
            )
        if system.step < self._last_step and system.stepper.tuning:
            self._reporter.say(system.stepper.tuning)
        writers = writers_for(
            case.output,
            system.start,
            lambda: observer.row(health.checked_sums()),
            self._history,
            callbacks,
            self.recorder,
        )
        _write(writers, health, Moment(system.leg, system.step, True, system.step == self._last_step, relaxes))
        self._evolve(pace, writers, health)

    @property
    def _last_step(self) -> float:
        return self._system.leg.last_step(self._case.time.end)

    def _evolve(self, pace: Pace, writers: Sequence[Writer], health: Health) -> None:
        """Steps in batches, from one output or review to the next."""
        system, first, began = self._system, self._system.step, time.monotonic()
        start, end = system.time, self._case.time.end

        def rate() -> str:
            return (
                f"{system.grid.points * (system.step - first) / (time.monotonic() - began) / 1e6:.4g} M point-steps/s"
            )

        self._clock.restart()
        with self._reporter.task("evolving") as update:
            while system.step < self._last_step:
                if system.step >= pace.due:
                    pace.review()
                    self._tell_of_new_step(pace)
                due = min(writer.schedule.next_after(system.leg, system.step) for writer in writers)
                stop = min(self._last_step, due, system.step + self._clock.batch, health.next_check, pace.due)
                watchdog.note_progress(self._clock.next_batch_within)
                system.advance(count := int(stop) - system.step)
                verdict, is_last = self._clock.consult(count), system.step == self._last_step
                _write(writers, health, Moment(system.leg, system.step, False, is_last, verdict.checkpoint))
                update(min((system.time - start) / (end - start), 1), f"t = {system.time:.5g}, {rate()}")
                if verdict.stop and not is_last:
                    last = system.leg.nearest_step(end)
                    raise self._stopped(verdict.stop, f"step {system.step} of {last} (t = {system.time:.9g})")
        took = f" in {duration_text(time.monotonic() - began)}, {rate()}" if system.step > first else ""
        where = f"; results in {self.recorder.folder.path}" if self.recorder else ""
        self._reporter.say(f"reached t = {system.time:.9g} at step {system.step}{took}{where}")

    # ---- The time step ----

    def _first_leg(self, extremes: Extremes) -> tuple[Leg, str]:
        return first_leg(self._case.time, self._system.bound(extremes), self._system.potential_advice(extremes))

    def _first_pace(self, extremes: Extremes, health: Health) -> Pace:
        system, settings, note = self._system, self._case.time, ""
        refuse_vanishing_at_msd(extremes, system.domain.real)
        if system.saved_at not in (None, system.start) and system.potential.varies and not system.start:
            system.warn(
                f"the initial state was saved at t = {system.saved_at:.9g}, but V(t) begins again at t = 0. "
                f"To go on from there, set time.start = {system.saved_at:.9g}."
            )
        pace = (GivenStep if settings.dt else ChosenStep)(system, settings, extremes, health.checked_sums)
        if settings.dt or settings.end == settings.start:
            system.leg, note = self._first_leg(extremes)
            system.review = Review(is_given=bool(settings.dt))
        else:
            pace.review()
        self._tell_of_step(pace, extremes, note)
        return pace

    def _continued_pace(self, extremes: Extremes, health: Health, restored: Restored | None) -> Pace:
        system, settings = self._system, self._case.time
        is_given = bool(settings.dt) if system.review.is_given is None else system.review.is_given
        # The density is not held against a run under way: unbroken, it would have gone on too.
        checked_until = tomllib.loads(restored.header.case)["time"]["end"] if restored else system.time
        if is_given and system.potential.varies and settings.end > checked_until:
            check_stable(system.dt, settings, system.bound(system.extremes(settings.end, linear=True)))
        pace = (GivenStep if is_given else ChosenStep)(system, settings, extremes, health.checked_sums)
        self._tell_of_step(pace, extremes, check_continuation(settings, system.leg, system.step))
        return pace

    def _tell_of_step(self, pace: Pace, extremes: Extremes, note: str) -> None:
        system, end = self._system, self._case.time.end
        steps, bound = system.leg.nearest_step(end), system.bound(extremes)
        remarks = [f"{steps} steps of dt = {system.dt:.9g} (stability bound {bound:.6g})", note]
        remarks += [f"shortened for {pace.cause}" * bool(pace.cause), "until V(t) switches" * system.leg.is_cut_short]
        self._reporter.say("; ".join(filter(None, remarks)))
        if system.time < end and (advice := system.potential_advice(extremes)):
            self._reporter.say(advice)
        self._told_dts = [system.dt]

    def _tell_of_new_step(self, pace: Pace) -> None:
        system, told = self._system, self._told_dts
        if len(told) <= MOST_TOLD and not 0.7 < system.dt / told[-1] < 1 / 0.7:
            told.append(system.dt)
            cause = f", for {pace.cause or 'stability'}" * (system.dt < told[-2] and not system.leg.is_cut_short)
            last = "; later changes are not listed" * (len(told) > MOST_TOLD)
            self._reporter.say(f"from t = {system.time:.6g}, dt = {system.dt:.6g}{cause}{last}")

    # ---- Before the first step ----

    def _introduce(self, restored: Restored | None) -> None:
        system, case, say = self._system, self._case, self._reporter.say
        ranks = (
            f"{system.world.size} ranks in {split_text(system.domain.patch.split)}"
            if system.world.size > 1
            else "1 rank"
        )
        say(
            f"grid {shape_text(case.grid.shape)}, {case.solver.scheme}, {case.solver.precision} precision, "
            f"{ranks}, {size_text(system.bytes)} each"
        )
        say(f"back end {system.backend.name}: {system.backend.description}")
        if restored:
            where = (
                f"iteration {restored.descent.iteration} of the ground state"
                if restored.descent
                else f"step {system.step}"
            )
            say(f"resuming from {restored.path} at {where}, t = {system.time:.9g}")
        if case.equation.rotation and {"neumann", "msd"} & set(case.grid.boundary[:2]):
            system.warn("with rotation, density flows through neumann and msd walls; dirichlet conserves the norm")

    def relax(self, settings: GroundState, resumed: Descent | None = None) -> dict[str, float]:
        relaxation = Relaxation(self._system, settings, resumed)
        self._clock.restart()
        with self._reporter.task("ground state") as update:
            while not self._relax_a_while(relaxation):
                update(
                    relaxation.share_done,
                    f"iteration {relaxation.descent.iteration}, residual {relaxation.residual:.1e}",
                )
            update(1.0, f"iteration {relaxation.descent.iteration}, residual {relaxation.residual:.1e}")
        found = relaxation.finish()
        self._reporter.say(
            f"ground state after {found['iterations']} iterations: energy {found['energy']:.12g}, "
            f"chemical potential {found['chemical_potential']:.12g}, residual {found['residual']:.2g}"
        )
        return found

    def _relax_a_while(self, relaxation: Relaxation) -> bool:
        count = self._clock.batch
        try:
            if any(relaxation.iterate() for _ in range(count)):
                return True
        except NotConverged as error:
            if not self.recorder:
                raise
            self.recorder.checkpoint(relaxation)
            raise NotConverged(
                f"{error} The unconverged state is in {self.recorder.folder.checkpoint}, for --resume."
            ) from None
        verdict = self._clock.consult(count)
        if verdict.checkpoint and self.recorder:
            self.recorder.checkpoint(relaxation)
        if verdict.stop:
            raise self._stopped(verdict.stop, f"iteration {relaxation.descent.iteration} of the ground state")
        return False

    def _stopped(self, cause: str, where: str) -> Stopped:
        saved = (
            f"; the checkpoint is {self.recorder.folder.checkpoint}. Continue with --resume." if self.recorder else ""
        )
        return Stopped(f"stopped by {cause} at {where}{saved}")


def _write(writers: Sequence[Writer], health: Health, now: Moment) -> None:
    """Nothing sees a state that has not been checked."""
    due = [writer for writer in writers if writer.is_due(now)]
    if due or now.step >= health.next_check:
        health.checked_sums()
    for writer in due:
        writer.write()
