"""One run, from a fresh or restored state to the end time or a clean stop."""

import logging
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
from ..model.timeline import Timeline, check_stable, continue_timeline, plan_timeline
from ..output.archive import Restored
from ..output.progress import Reporter
from ..output.recorder import Recorder
from ..output.writers import Callback, Moment, Row, Writer, writers_for
from ..system.ground_state import Descent, Relaxation
from ..system.health import Health
from ..system.system import System
from .wall_clock import WallClock

log = logging.getLogger("dist2shoc")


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
        size = state_bytes(system.grid, system.domain.complex) if out else 0
        self._clock = WallClock(system.world, walltime, case.output.checkpoint_minutes, size)
        self.recorder = Recorder(system, case, out, self._clock.checkpointed) if out else None

    def execute(
        self, resume: bool = False, overwrite: bool = False, continues: bool = False, callbacks: Sequence[Callback] = ()
    ) -> None:
        with signals.caught():
            try:
                restored = self.recorder.inspect(resume, overwrite, continues) if self.recorder else None
                self._execute(restored, callbacks)
            finally:
                if self.recorder:
                    self.recorder.folder.release()

    def _execute(self, restored: Restored | None, callbacks: Sequence[Callback]) -> None:
        system, case = self._system, self._case
        system.ensure_state()
        observer = Observer(system, case.output)
        self._introduce(restored)
        relaxes = system.needs_relaxing
        if relaxes:
            if case.time.dt:  # refuse now what no ground state could make stable
                self._timeline(system.extremes(case.time.end, linear=True), restored)
            if self.recorder:
                self.recorder.claim()
            self.relax(case.ground_state or GroundState(), restored.descent if restored else None)
        extremes = system.extremes(case.time.end)
        if not system.step:
            refuse_vanishing_at_msd(extremes, system.domain.real)
        timeline = self._timeline(extremes, restored)
        system.dt = timeline.dt
        self._reporter.say(
            f"{timeline.steps} steps of dt = {timeline.dt:.9g} (stability bound {system.bound(extremes):.6g})"
            + f"; {timeline.note}" * bool(timeline.note)
        )
        if system.step < timeline.steps and system.stepper.tuning:
            self._reporter.say(system.stepper.tuning)
        health = Health(system, extremes)
        writers = writers_for(
            case.output, system.dt, lambda: observer.row(health.checked_sums()), self._history, callbacks, self.recorder
        )
        _write(writers, health, Moment(system.step, True, system.step == timeline.steps, wants_checkpoint=relaxes))
        self._evolve(timeline.steps, writers, health)

    def _evolve(self, last: int, writers: Sequence[Writer], health: Health) -> None:
        """Steps in batches, from one output to the next."""
        system, first, began = self._system, self._system.step, time.monotonic()

        def rate() -> str:
            return (
                f"{system.grid.points * (system.step - first) / (time.monotonic() - began) / 1e6:.4g} M point-steps/s"
            )

        self._clock.restart()
        with self._reporter.task("evolving") as update:
            while system.step < last:
                due = min(writer.schedule.next_after(system.step) for writer in writers)
                count = int(min(last, due, system.step + self._clock.batch, health.next_check)) - system.step
                system.advance(count)
                verdict = self._clock.consult(count)
                _write(writers, health, Moment(system.step, False, system.step == last, verdict.checkpoint))
                update((system.step - first) / (last - first), f"t = {system.time:.5g}, {rate()}")
                if verdict.stop and system.step < last:
                    raise self._stopped(verdict.stop, f"step {system.step} of {last} (t = {system.time:.9g})")
        took = f" in {duration_text(time.monotonic() - began)}, {rate()}" if last > first else ""
        where = f"; results in {self.recorder.folder.path}" if self.recorder else ""
        self._reporter.say(f"reached t = {system.time:.9g}{took}{where}")

    def _timeline(self, extremes: Extremes, restored: Restored | None) -> Timeline:
        system, settings = self._system, self._case.time
        if not system.step:
            return plan_timeline(settings, system.bound(extremes))
        # The density is not held against a run under way: unbroken, it would have gone on too.
        checked_until = tomllib.loads(restored.header.case)["time"]["end"] if restored else system.time
        if system.potential.varies and settings.end > checked_until:
            check_stable(system.dt, settings, system.bound(system.extremes(settings.end, linear=True)))
        return continue_timeline(settings, system.dt, system.step)

    def _introduce(self, restored: Restored | None) -> None:
        system, case, say = self._system, self._case, self._reporter.say
        ranks = f"{system.world.size} rank{'s' * (system.world.size > 1)}"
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
        if case.equation.rotation and {"neumann", "msd"} & set(case.grid.boundary[:2]) and system.world.is_root:
            log.warning("with rotation, density flows through neumann and msd walls; dirichlet conserves the norm")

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
