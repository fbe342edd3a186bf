"""One run, from a fresh or restored state to the end time or a clean stop."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from .. import signals
from ..case.case import Case, GroundState
from ..case.cautions import cautions
from ..diagnostics.checks.monitor import Health
from ..diagnostics.observables import Observer
from ..diagnostics.spectra import Spectra
from ..errors import NotConverged, Stopped
from ..formatting import duration_text, shape_text, size_text
from ..io.archive import Restored
from ..io.progress import Reporter
from ..io.recorder import Recorder
from ..io.state_writer import state_bytes
from ..io.writers import Callback, Columns, Moment, Row, Writer, writers_for
from ..parallel import watchdog
from ..parallel.patch import split_text
from ..physics.ground_state import Descent, Relaxation
from ..physics.model import System
from ..timestepping.intervals import first_leg
from .step_log import Pacing
from .wall_clock import WallClock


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
        self._state_bytes = state_bytes(system.grid, system.domain.complex, system.domain.components) if out else 0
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
                with watchdog.paused():
                    restored = self.recorder.inspect(resume, overwrite, continues) if self.recorder else None
                self._execute(restored, callbacks)
            finally:
                if self.recorder:
                    self.recorder.folder.release()

    def _execute(self, restored: Restored | None, callbacks: Sequence[Callback]) -> None:
        system, case = self._system, self._case
        with watchdog.paused():
            system.ensure_state()
        observer = Observer(system, case.output)
        self._introduce(restored)
        relaxes = system.needs_relaxing
        if relaxes:
            if case.time.dt:  # refuse now what no ground state could make stable
                linear = system.extremes(case.time.end, linear=True, dt=case.time.dt)
                first_leg(case.checked_time, system.bound(linear), system.potential_advice(linear))
            if self.recorder:
                self.recorder.claim()
            self.relax(case.ground_state or GroundState(), restored.descent if restored else None)
        kept_dt = system.dt if system.review.is_given else None
        extremes = system.extremes(case.time.end, dt=kept_dt if system.step else case.time.dt)
        health = Health(system, extremes, case.time.end)
        with watchdog.paused():
            pacing = Pacing(system, case.checked_time, extremes, health, restored, self._reporter.say)
        if not case.time.allow_unstable:
            pacing.warn_of_resonance()
        pacing.note_intervals(case.output, [interval for interval, _ in callbacks])
        if system.step < self._last_step and system.stepper.tuning:
            self._reporter.say(system.stepper.tuning)
        writers = writers_for(
            case.output,
            system.start,
            lambda: observer.row(health.checked_sums()),
            self._spectrum_taker(),
            self._history,
            callbacks,
            self.recorder,
        )
        _write(writers, health, Moment(system.leg, system.step, True, system.step == self._last_step, relaxes))
        self._evolve(pacing, writers, health)

    def _spectrum_taker(self) -> Callable[[], Columns] | None:
        """Refuses now what would fail later, before any old result is touched."""
        if not (self._case.output.spectrum_every and self.recorder):
            return None
        spectra, psi = Spectra(self._system.backend, self._case.equation), self._system.space.psi
        spectra.refuse_walls(psi)
        return functools.partial(spectra.of, psi, checks_walls=False)

    @property
    def _last_step(self) -> float:
        return self._system.leg.last_step(self._case.time.end)

    def _evolve(self, pacing: Pacing, writers: Sequence[Writer], health: Health) -> None:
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
                if system.step >= pacing.due:
                    pacing.review()
                due = min(writer.schedule.next_after(system.leg, system.step) for writer in writers)
                stop = min(self._last_step, due, system.step + self._clock.batch, health.next_check, pacing.due)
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

    def _introduce(self, restored: Restored | None) -> None:
        system, case, say = self._system, self._case, self._reporter.say
        components = f"components {' '.join(case.equation.names)}, " * bool(case.equation.components)
        ranks = (
            f"{system.world.size} ranks in {split_text(system.domain.patch.split)}"
            if system.world.size > 1
            else "1 rank"
        )
        radius = case.dipolar.radius(case.grid) if case.dipolar else 0
        dipoles = (f"dipoles cut off at {radius:g}, " if radius else "dipoles with no cut-off, ") * bool(case.dipolar)
        say(
            f"grid {shape_text(case.grid.shape)}, {components}{dipoles}"
            f"{case.solver.laplacian.label}, {case.solver.precision} precision, "
            f"{ranks}, {size_text(system.bytes + system.backend.working_bytes(system.domain))} each"
        )
        say(f"back end {system.backend.name}: {system.backend.description}")
        if restored:
            where = (
                f"iteration {restored.descent.iteration} of the ground state"
                if restored.descent
                else f"step {system.step}"
            )
            say(f"resuming from {restored.path} at {where}, t = {system.time:.9g}")
        for text in cautions(case) if not system.step else ():
            system.warn(text)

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
