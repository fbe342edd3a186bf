"""One run, from a fresh or restored state to the end time or a clean stop."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from .. import signals
from ..case.case import Case, GroundState
from ..case.cautions import case_warnings
from ..diagnostics.checks.monitor import GroundStateMonitor, Monitor
from ..diagnostics.checks.potential_watch import PotentialWatch
from ..diagnostics.diagnostic import Row
from ..diagnostics.spectra import Spectra
from ..errors import InputError, NotConverged, Stopped
from ..formatting import duration_text, shape_text, size_text
from ..io.archive import Restored
from ..io.field_rows import FieldSink
from ..io.progress import Reporter
from ..io.recorder import Recorder
from ..io.schedule import Schedule, output_schedule, times_within
from ..io.state_writer import state_bytes
from ..io.writers import Callback, Checkpoints, FieldRows, RunPosition, Spectrum, Writer, writers_for
from ..parallel import watchdog
from ..parallel.patch import split_text
from ..parallel.world import World
from ..physics.ground_state import GroundStateSearch, SearchState
from ..timestepping.controller import StepController
from ..timestepping.fixed_step import first_interval
from ..timestepping.look_ahead import within_step
from .problem import Problem
from .step_log import StepLog
from .wall_clock import WallClock

# A checkpoint gets a line in the log if it was slow, or if the last such line is old.
SLOW_CHECKPOINT_SECONDS, CHECKPOINT_LINE_SECONDS = 1, 5


def watched_for_stalls(world: World, minutes: float | None = None) -> contextlib.AbstractContextManager[None]:
    """Return the context in which a stall ends the process. On one rank that happens only if asked for."""
    if minutes is not None and not minutes > 0:
        raise InputError(f"should be above 0; got {minutes}", "stall_minutes")
    default = watchdog.DEFAULT_SECONDS if world.size > 1 else math.inf
    return watchdog.watching(60 * minutes if minutes else default, world.rank, world.host)


def wait_for_other_groups(world: World) -> None:
    """Sleep until all ranks have called it, however long that takes. Each group watches for its own stalls."""
    with watchdog.watching(math.inf, world.rank, world.host):
        world.rest_until_all_arrive()


class Run:
    """Evolves a problem as a case says, and adds its observations to `history`. All ranks must call each method.

    Files are written only if `out` names a folder. `walltime` is in seconds. Reduced fields go to any `field_sink`.
    """

    def __init__(
        self,
        problem: Problem,
        case: Case,
        reporter: Reporter,
        history: list[Row],
        out: Path | None = None,
        walltime: float | None = None,
        field_sink: FieldSink | None = None,
    ) -> None:
        self._problem = problem
        self._model = model = problem.model
        self._case = case
        self._reporter = reporter
        self._history = history
        self._state_bytes = state_bytes(model.grid, model.domain.complex, model.domain.components) if out else 0
        self._clock = WallClock(model.world, walltime, case.output.checkpoint_minutes, self._state_bytes)
        self._last_checkpoint_line = -math.inf
        self.recorder = Recorder(model, problem.archive(case), case, out, self._note_checkpoint) if out else None
        self._field_sink = field_sink or self.recorder

    def execute(
        self, resume: bool = False, overwrite: bool = False, continues: bool = False, callbacks: Sequence[Callback] = ()
    ) -> None:
        """Find any ground state, and then evolve to the end. The flags are those of Recorder.inspect()."""
        known_warnings = list(self._model.warnings.given) if self._model.step else []
        with signals.caught():
            try:
                with watchdog.extended_limit():
                    restored = self.recorder.inspect(resume, overwrite, continues) if self.recorder else None
                    if self._case.time.duration and not self._model.awaits_ground_state:
                        self._problem.compile_for_stepping()
                    self._problem.loaded_model()
                self._execute(restored, callbacks)
            except BaseException:
                if self.recorder:
                    self.recorder.salvage_writes()
                raise
            finally:
                if self.recorder:
                    self.recorder.close()
                if self._model.warnings.given != known_warnings:
                    self._model.warnings.repeat()

    def _execute(self, restored: Restored | None, callbacks: Sequence[Callback]) -> None:
        """Find the ground state if one is due, choose the time step, write the first outputs, and evolve to the end."""
        problem, model, case = self._problem, self._model, self._case
        observer = problem.observer(case.output)
        self._introduce(restored)
        has_searched = model.awaits_ground_state
        if model.awaits_ground_state:
            self._refuse_step_before_search()
            if self.recorder:
                self.recorder.claim()
            self.relax(case.ground_state or GroundState(), restored.search if restored else None)

        kept_dt = model.dt if problem.controller_state.is_fixed else None
        bounds = model.stability_bounds(case.time.end, dt=kept_dt if model.step else case.time.dt)
        monitor = problem.monitor(bounds, case.time.end)
        controller = problem.controller(case, bounds, monitor)
        with watchdog.extended_limit():
            remark = controller.start(checked_until=restored.end if restored else model.time)
        step_log = StepLog(problem, case, self._reporter.say)
        step_log.introduce(bounds, remark, controller)
        schedule_for = functools.partial(output_schedule, time=case.time, is_exact=controller.has_exact_outputs)
        step_log.note_short_periods([period for period, _ in callbacks], schedule_for)
        if model.step < self._last_step:
            problem.stepper.prepare(model)
            if problem.stepper.tuning:
                self._reporter.say(problem.stepper.tuning)

        def observe() -> Row:
            return observer.row(monitor.checked_sums())

        take_spectrum = self._prepare_spectra()
        watch = PotentialWatch(model)
        watch.look()
        callbacks = [(period, watch.after(function)) for period, function in callbacks]
        # These come before the observations, which touch the folder, so a file that cannot be continued loses nothing.
        fields = self._field_writers(schedule_for)
        outputs = writers_for(
            case.output, schedule_for, observe, take_spectrum, self._history, callbacks, self.recorder, fields
        )
        checkpoints: list[Writer] = []
        if self.recorder:
            checkpoints.append(Checkpoints(Schedule(case.output.checkpoint_every, model.start), self.recorder))
        self._write([*outputs, *checkpoints], monitor, is_first=True, wants_checkpoint=has_searched)
        self._evolve(controller, step_log, outputs, checkpoints, monitor)
        watch.finish()

    def _field_writers(self, schedule_for: Callable[[float | None], Schedule]) -> list[Writer]:
        output, sink = self._case.output, self._field_sink
        return [
            FieldRows(
                schedule_for(settings.every or output.observe_every),
                self._model,
                name,
                self._problem.reduced_field(name, settings),
                settings.every is not None,
                sink,
            )
            for name, settings in (output.fields or {}).items()
            if sink
        ]

    def _introduce(self, restored: Restored | None) -> None:
        """Print what is about to be run, and warn of settings that seldom mean what they say."""
        model, case, say = self._model, self._case, self._reporter.say
        parts = [f"grid {shape_text(case.grid.shape)}"]
        if case.equation.components:
            parts.append(f"components {' '.join(case.equation.names)}")
        parts += [f"{mean_field.label} {mean_field.describe(case.grid)}" for mean_field in case.mean_fields]
        parts += [f"noise with seed {case.noise.seed}"] if case.noise else []
        ranks = f"{model.world.size} ranks in {split_text(model.domain.patch.split)}"
        parts += [model.domain.scheme.label, f"{case.solver.precision} precision"]
        parts += [ranks if model.world.size > 1 else "1 rank", f"{size_text(self._problem.total_bytes)} each"]
        say(", ".join(parts))
        say(f"back end {model.backend.name}: {model.backend.description}")
        if restored:
            search = restored.search
            where = f"iteration {search.iteration} of the ground state" if search else f"step {model.step}"
            say(f"resuming from {restored.path} at {where}, t = {model.time:.9g}")
        if model.step:
            return
        for caution in case_warnings(case):
            model.warn("settings", caution)
        saved_at = None if restored else self._problem.saved_at
        if saved_at and model.is_time_dependent and not model.start:
            model.warn(
                "settings",
                f"the initial state was saved at t = {saved_at:.9g}, but V(t) begins again at t = 0. "
                f"To go on from there, set time.start = {saved_at:.9g}.",
            )

    def _refuse_step_before_search(self) -> None:
        """Raise an InputError now, and not after a long search, if no ground state could make time.dt stable."""
        settings = self._case.time
        if settings.dt:
            linear = self._model.stability_bounds(settings.end, linear=True, dt=settings.dt)
            first_interval(self._problem.stepper, settings, linear)

    def _prepare_spectra(self) -> Callable[[], Spectrum] | None:
        """Return the function that takes a spectrum, if any are wanted. What would fail later is refused now."""
        if not (self._case.output.spectrum_every and self.recorder):
            return None
        spectra, psi = Spectra(self._model.backend, self._case.equation), self._model.workspace.psi
        spectra.require_zero_on_walls(psi)
        return functools.partial(spectra.compute, psi, checks_walls=False)

    # ---- Evolving ----

    @property
    def _last_step(self) -> float:
        return self._model.interval.last_step(self._case.time.end)

    def _evolve(
        self,
        controller: StepController,
        step_log: StepLog,
        outputs: Sequence[Writer],
        checkpoints: Sequence[Writer],
        monitor: Monitor,
    ) -> None:
        """Take the steps in batches, each until the next output, check, step-size update or wall-time check."""
        model, end = self._model, self._case.time.end
        first_step, first_time, began = model.step, model.time, time.monotonic()

        def rate() -> str:
            point_steps = model.grid.points * (model.step - first_step)
            return f"{point_steps / (time.monotonic() - began) / 1e6:.4g} M point-steps/s"

        self._clock.reset_batch()
        with self._reporter.task("evolving") as show_progress:
            while model.step < self._last_step:
                if model.step >= controller.next_update:
                    self._problem.stepper.close_step()
                    controller.update()
                    step_log.note_change(controller.limited_by)
                step_before, writers = model.step, checkpoints
                self._write_within_step(outputs, monitor)
                if model.step == step_before:  # unless a callback has ended the step, and so had its outputs
                    writers = [*outputs, *checkpoints]
                    watchdog.note_progress(self._clock.batch_timeout)
                    self._problem.advance(self._batch_steps(writers, controller, monitor), may_stay_open=True)
                decision = self._clock.decide(model.step - step_before, self._advance_writes())
                self._write(writers, monitor, wants_checkpoint=decision.checkpoint, is_stopping=bool(decision.stop))
                show_progress(min((model.time - first_time) / (end - first_time), 1), f"t = {model.time:.5g}, {rate()}")
                if decision.stop and model.step != self._last_step:
                    where = f"step {model.step} of {model.interval.nearest_step(end)} (t = {model.time:.9g})"
                    raise self._stopped(decision.stop, where)
        line = f"reached t = {model.time:.9g} at step {model.step}"
        if model.step > first_step:
            line += f" in {duration_text(time.monotonic() - began)}, {rate()}"
        if self.recorder:
            line += f"; results in {self.recorder.folder.path}"
        self._reporter.say(line)

    def _batch_steps(self, writers: Sequence[Writer], controller: StepController, monitor: Monitor) -> int:
        """Return how many steps can be taken before anything else is due."""
        model = self._model
        pauses = [self._last_step, controller.next_update, monitor.deadline_step]
        pauses += [writer.schedule.next_after(model.interval, model.step) for writer in writers]
        if not controller.has_steps_ready:  # a pause among those would only make the stepper take them again
            pauses += [model.step + self._clock.batch_steps, monitor.next_check]
        return max(int(min(pauses)) - model.step, 1)

    def _write_within_step(self, outputs: Sequence[Writer], monitor: Monitor) -> None:
        """Write the outputs that fall within the coming step. A callback that assigns psi ends the step at its time."""
        model, step, interval = self._model, self._model.step, self._model.interval
        for due_time in times_within([writer.schedule for writer in outputs], interval, step):
            self._check_within_step(monitor, due_time)
            now = RunPosition(interval, step + (due_time - interval.time_at(step)) / interval.dt)
            with within_step(model, self._problem.stepper, due_time):
                monitor.checked_sums()
                for writer in [writer for writer in outputs if writer.is_due(now)]:
                    writer.write()
            if model.step != step:
                return
        self._check_within_step(monitor, interval.time_at(step + 1))

    def _check_within_step(self, monitor: Monitor, until: float) -> None:
        """Make the checks that cannot wait for this time, which lies within the coming step or at its end."""
        stepper = self._problem.stepper
        while stepper.takes_long_steps and self._model.time < monitor.deadline < until:
            with within_step(self._model, stepper, monitor.deadline):
                monitor.checked_sums()

    def _advance_writes(self) -> bool:
        """Move on the states that are being written in the background, and return whether any is unfinished."""
        if not self.recorder:
            return False
        self.recorder.saver.background.advance()
        return self.recorder.saver.background.is_busy

    def _write(
        self,
        writers: Sequence[Writer],
        monitor: Monitor,
        wants_checkpoint: bool,
        is_first: bool = False,
        is_stopping: bool = False,
    ) -> None:
        """Run the checks and the writers that are due. No writer sees a state that has not been checked."""
        model = self._model
        now = RunPosition(model.interval, model.step, is_first, model.step == self._last_step, wants_checkpoint)
        due = [writer for writer in writers if writer.is_due(now)]
        if due or wants_checkpoint or model.step >= monitor.next_check:
            self._problem.stepper.close_step()
            monitor.checked_sums()
        is_ending = now.is_last or is_stopping
        if self.recorder:
            self.recorder.saver.has_steps_to_overlap = not is_ending
        for writer in due:
            writer.write()
        if self.recorder and is_ending:
            self.recorder.finish_writes()

    # ---- The ground state ----

    def relax(self, settings: GroundState, resumed: SearchState | None = None) -> Row:
        """Search for the ground state until it has converged, and return its observables."""
        checks = GroundStateMonitor(self._model)
        if not resumed:
            checks.note_guess()
        search = self._problem.search(settings, resumed)

        def status() -> str:
            start = f"from {search.start}, " if search.start else ""
            return f"{start}iteration {search.state.iteration}, residual {search.residual:.1e}"

        self._clock.reset_batch()
        with self._reporter.task("ground state") as show_progress:
            while not self._iterate_one_batch(search):
                show_progress(search.share_done, status())
            show_progress(1.0, status())
        checks.check(search)
        result = search.finish()
        for start, energy in search.state.energies.items():
            outcome = "collapsed" if energy is None else f"energy {energy:.9g}"
            self._reporter.say(f"from {start}: {outcome}{', the lowest' * (start == search.state.lowest)}")
        self._reporter.say(
            f"ground state after {result['iterations']} iterations: energy {result['energy']:.12g}, "
            f"chemical potential {result['chemical_potential']:.12g}, residual {result['residual']:.2g}"
        )
        return result

    def _iterate_one_batch(self, search: GroundStateSearch) -> bool:
        """Iterate until the next wall-time check, and return whether the search has converged."""
        count = self._clock.batch_steps
        try:
            if any(search.iterate() for _ in range(count)):
                return True
        except NotConverged as error:
            if not self.recorder:
                raise
            self.recorder.write_checkpoint(search)
            raise NotConverged(
                f"{error} The unconverged state is in {self.recorder.folder.checkpoint}, for --resume."
            ) from None
        decision = self._clock.decide(count)
        if decision.checkpoint and self.recorder:
            self.recorder.write_checkpoint(search)
        if decision.stop:
            raise self._stopped(decision.stop, f"iteration {search.state.iteration} of the ground state")
        return False

    # ---- Checkpoints and stops ----

    def _note_checkpoint(self, step: int, seconds: float) -> None:
        """Record how long a checkpoint took, and print it if it was slow or none was printed lately."""
        self._clock.record_checkpoint(seconds)
        now = time.monotonic()
        if seconds > SLOW_CHECKPOINT_SECONDS or now - self._last_checkpoint_line > CHECKPOINT_LINE_SECONDS:
            self._last_checkpoint_line = now
            rate = size_text(round(self._state_bytes / max(seconds, 1e-6)))
            self._reporter.say(f"checkpoint at step {step} written and read back in {seconds:.2g} s, {rate}/s")

    def _stopped(self, cause: str, where: str) -> Stopped:
        """Return the error that ends a run which a signal or the wall time has stopped."""
        message = f"stopped by {cause} at {where}"
        if self.recorder:
            message += f"; the checkpoint is {self.recorder.folder.checkpoint}. Continue with --resume."
        return Stopped(message)
