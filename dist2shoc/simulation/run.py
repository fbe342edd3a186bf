"""One run, from a fresh or restored state to the end time or a clean stop."""

import logging
import tomllib
from collections.abc import Sequence
from pathlib import Path

from .. import signals
from ..errors import NotConverged, Stopped
from ..io.state_writer import state_bytes
from ..model.case import GroundState
from ..model.stability import Extremes
from ..model.timeline import Timeline, check_stable, continue_timeline, plan_timeline
from ..units import shape_text, size_text
from .engine import Engine
from .ground_state import Descent, Relaxation
from .health import Health
from .observables import Observer
from .pacing import Pace
from .progress import Reporter
from .recorder import Recorder
from .restart import Restored
from .time_loop import Callback, TimeLoop

log = logging.getLogger("dist2shoc")


class Run:
    """Collective throughout."""

    def __init__(self, engine: Engine, reporter: Reporter, out: Path | None, walltime: float | None) -> None:
        self.engine = engine
        self.reporter = reporter
        size = state_bytes(engine.case.grid, engine.domain.complex) if out else 0
        self.pace = Pace(engine.world, walltime, engine.case.output.checkpoint_minutes, size)
        self.recorder = Recorder(engine, out, self.pace) if out else None
        self.rows: list[dict[str, float]] = []

    def execute(self, resume: bool, overwrite: bool, continues: bool, callbacks: Sequence[Callback]) -> None:
        with signals.caught():
            try:
                restored = self.recorder.inspect(resume, overwrite, continues) if self.recorder else None
                self._execute(restored, callbacks)
            finally:
                if self.recorder:
                    self.recorder.folder.release()

    def _execute(self, restored: Restored | None, callbacks: Sequence[Callback]) -> None:
        engine, case = self.engine, self.engine.case
        engine.ensure_state()
        observer = Observer(engine, case.output)
        self._introduce(restored)
        relaxes = engine.needs_relaxing
        if relaxes:
            if case.time.dt:  # refuse now what no ground state could make stable
                self._timeline(self._extremes(linear=True), restored)
            if self.recorder:
                self.recorder.claim()
            self.relax(case.ground_state or GroundState(), restored.descent if restored else None)
        if not engine.step:
            engine.check_msd()
        extremes = self._extremes()
        timeline = self._timeline(extremes, restored)
        engine.dt = timeline.dt
        self.reporter.say(
            f"{timeline.steps} steps of dt = {timeline.dt:.9g} (stability bound {engine.bound(extremes):.6g})"
            + f"; {timeline.note}" * bool(timeline.note)
        )
        TimeLoop(self, timeline, observer, Health(engine, extremes), callbacks).go(save_start=relaxes)

    def _extremes(self, linear: bool = False) -> Extremes:
        engine = self.engine
        return engine.extremes(engine.case.equation, engine.potential, engine.case.time.end, linear)

    def _timeline(self, extremes: Extremes, restored: Restored | None) -> Timeline:
        engine, settings = self.engine, self.engine.case.time
        if not engine.step:
            return plan_timeline(settings, engine.bound(extremes))
        # The density is not held against a run under way: unbroken, it would have gone on too.
        checked_until = tomllib.loads(restored.header.case)["time"]["end"] if restored else engine.time
        if engine.potential.varies and settings.end > checked_until:
            check_stable(engine.dt, settings, engine.bound(self._extremes(linear=True)))
        return continue_timeline(settings, engine.dt, engine.step)

    def _introduce(self, restored: Restored | None) -> None:
        engine, case, say = self.engine, self.engine.case, self.reporter.say
        ranks = f"{engine.world.size} rank{'s' * (engine.world.size > 1)}"
        say(
            f"grid {shape_text(case.grid.shape)}, {case.solver.scheme}, {case.solver.precision} precision, "
            f"{ranks}, {size_text(engine.bytes)} each"
        )
        say(f"back end {engine.backend.name}: {engine.backend.description}")
        if restored:
            where = (
                f"iteration {restored.descent.iteration} of the ground state"
                if restored.descent
                else f"step {engine.step}"
            )
            say(f"resuming from {restored.path} at {where}, t = {engine.time:.9g}")
        if case.equation.rotation and {"neumann", "msd"} & set(case.grid.boundary[:2]) and engine.world.is_root:
            log.warning("with rotation, density flows through neumann and msd walls; dirichlet conserves the norm")

    def relax(self, settings: GroundState, resumed: Descent | None = None) -> dict[str, float]:
        relaxation = Relaxation(self.engine, settings, resumed)
        self.pace.restart()
        with self.reporter.task("ground state") as update:
            while not self._relax_a_while(relaxation):
                update(
                    relaxation.share_done,
                    f"iteration {relaxation.descent.iteration}, residual {relaxation.residual:.1e}",
                )
            update(1.0, f"iteration {relaxation.descent.iteration}, residual {relaxation.residual:.1e}")
        found = relaxation.finish()
        self.reporter.say(
            f"ground state after {found['iterations']} iterations: energy {found['energy']:.12g}, "
            f"chemical potential {found['chemical_potential']:.12g}, residual {found['residual']:.2g}"
        )
        return found

    def _relax_a_while(self, relaxation: Relaxation) -> bool:
        count = self.pace.batch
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
        verdict = self.pace.look(count)
        if verdict.checkpoint and self.recorder:
            self.recorder.checkpoint(relaxation)
        if verdict.stop:
            raise self.stopped(verdict.stop, f"iteration {relaxation.descent.iteration} of the ground state")
        return False

    def stopped(self, cause: str, where: str) -> Stopped:
        saved = (
            f"; the checkpoint is {self.recorder.folder.checkpoint}. Continue with --resume." if self.recorder else ""
        )
        return Stopped(f"stopped by {cause} at {where}{saved}")
