"""Opens the fields that a case names, such as psi and V, so that all ranks agree on what they are."""

import functools
from collections.abc import Sequence
from typing import Any

from ..backends.domain import Domain
from ..case.equation import Equation
from ..case.grid import Grid
from ..case.mean_field import MeanField
from ..case.section import FileInput
from ..case.sources import Source, Sources
from ..case.tables import GroundState
from ..discretization import boxes
from ..discretization.boxes import Box
from ..parallel.world import World
from ..physics import ranges
from ..timestepping.stepper import TimeStepper
from ..warning_log import WarningLog
from .inputs.opening import is_state_file, open_sources
from .state_file import DamagedFile, StateFile


class CaseFields:
    """Turns field settings into sources of values on `local_box`. All ranks must call each method."""

    def __init__(
        self, grid: Grid, stepper: TimeStepper, start: float, world: World, local_box: Box, warnings: WarningLog
    ) -> None:
        self.start = start  # the time at which a callable is first tried
        self._grid = grid
        self._stepper = stepper
        self._equation: Equation = stepper.equation
        self._world = world
        self._local_box = local_box
        self._warn = warnings.warn

    def open(self, value: Any, key: str) -> Sources:
        """Return a source for each component, from the value of the setting `key`."""
        with self._world.fail_together():
            sources = open_sources(value, self._equation, self._grid, key, self._local_box, self.start)
        for source in sources:
            source.is_complex = bool(self._world.maximum(source.is_complex)[0])
        self._warn_of(sources)
        return sources

    def open_potential(self, value: Any, key: str) -> Sources:
        """Return the sources of a potential, which may have hard walls if the equation and the stepper allow them."""
        sources = self.open(value, key)
        for source in sources.distinct:
            with self._world.fail_together():
                source.mark_as_potential(self._local_box)
            source.has_walls = bool(self._world.maximum(source.has_walls)[0])
        sources.refuse_walls(self._equation)
        self._stepper.validate_potential(sources)
        return sources

    def open_search_potential(self, settings: GroundState, default: Sources) -> Sources:
        """Return V during a ground-state search. A component that the settings give none keeps its `default`."""
        if settings.potential is None:
            return default
        values = self._equation.per_component(settings.potential)
        given = self.open_potential(settings.potential, "ground_state.potential")
        return Sources(default[n] if value is None else given[n] for n, value in enumerate(values))

    def open_mean_fields(self, mean_fields: Sequence[MeanField], domain: Domain) -> list[MeanField]:
        """Return the mean fields of a case, with any files that they name opened."""
        sources: list[Source] = []

        def open_data(value: Any, layout: Grid, key: str) -> Source:
            sources.append(open_sources(value, Equation(), layout, key, layout.box)[0])
            return sources[-1]

        with self._world.fail_together():
            opened = [mean_field.opened(domain.grid, open_data) for mean_field in mean_fields]
        for mean_field in opened:
            ranges.refuse_mean_field(domain, mean_field)
        self._warn_of(sources)
        return opened

    def _warn_of(self, sources: Sequence[Source]) -> None:
        for warning in dict.fromkeys(f"{source.key}: {source.warning}" for source in sources if source.warning):
            self._warn("file", warning)

    def verify_state_files(self, value: Any) -> float | None:
        """Warn if a state file in a field setting fails its checksum. Return the time in the last sound one, if any."""
        saved_at = None
        files = {item.file: item for item in self._equation.per_component(value) if isinstance(item, FileInput)}
        for item in files.values():
            if not self._world.on_root(functools.partial(is_state_file, item)):
                continue
            try:
                saved_at = self._verify(item)
            except DamagedFile as error:
                self._warn("file", f"{error}. That is expected if you edited it; it is used as it is.")
        return saved_at

    def _verify(self, item: FileInput) -> float:
        """Read a state file through, which checks it, and return its time."""
        with self._world.fail_together():
            file = StateFile(item.file)
        with file:
            # Its grid may be another, with too few planes for every rank to have one.
            planes = boxes.even_pieces(range(file.grid.shape[0]), self._world.size)[self._world.rank]
            file.load(self._world, boxes.with_axis(file.grid.box, 0, planes), "psi")
            return file.header.time
