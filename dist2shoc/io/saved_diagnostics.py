"""Vortices in a state file, a few planes at a time; and its spectra."""

from pathlib import Path

import numpy as np

from ..backends.choice import Machine
from ..backends.domain import Domain
from ..backends.reference.cells import vortex_cells
from ..case.case import Equation, Solver
from ..case.grid import chunks
from ..diagnostics import vortices
from ..diagnostics.spectra import Spectra
from ..discretization.boxes import Box
from ..errors import InputError
from ..parallel.world import World
from .saved_states import peak_density
from .state_file import StateFile


def vortices_in(state: StateFile, threshold: float | None = None) -> vortices.Vortices:
    """By default with the threshold of the run that wrote the state."""
    grid = state.grid
    if grid.dim == 1:
        raise InputError(f"{state.path} is 1-D; vortices need a 2-D or 3-D grid")
    peaks = list(map(peak_density, state.component_readers()))
    threshold = state.settings["output"]["vortex_threshold"] if threshold is None else threshold
    floor = vortices.density_floor(threshold, peaks[state.component or 0], max(peaks))

    def above(planes: range) -> vortices.Vortices:
        held = range(planes.start + 1 - vortices.REACH, planes.stop + vortices.REACH)
        beyond = (grid.stored_index(0, plane) for plane in held if plane not in planes)
        edges = [state.read(range(plane, plane + 1)) for plane in beyond]
        psi = np.concatenate([*edges[: -vortices.REACH], state.read(planes), *edges[-vortices.REACH :]])
        along_x = np.eye(grid.dim, dtype=int)[0]
        wrap = [(0, int(axis > 0 and kind == "periodic")) for axis, kind in enumerate(grid.boundary)]
        corners = np.pad(psi[vortices.REACH - 1 : 1 - vortices.REACH], wrap, mode="wrap")
        cells = vortex_cells(corners, floor) + planes.start * along_x
        return vortices.find_in_cells(grid, cells, lambda at: psi[*((at - held.start * along_x) % psi.shape).T], floor)

    first_corners = range(grid.shape[0] - (grid.boundary[0] != "periodic"))
    return vortices.merged(grid, vortices.joined([above(planes) for planes in chunks(first_corners, grid.shape)]))


def spectrum_in(path: Path, machine: Machine, world: World) -> dict[str, np.ndarray]:
    """Collective."""
    with world.fail_together():
        state = StateFile(path)
    with state:
        equation = Equation(state.settings["equation"]["a"], components=state.components or None)
        solver = Solver(precision=state.settings["solver"]["precision"])
        domain = Domain(state.grid, machine.patch_for(world, state.grid, solver), solver, len(equation.names))
        backend = machine.backend_for(world, domain)
        spectra, psi = Spectra(backend, equation, backend.field_bytes(domain)), backend.field()

        def store(box: Box, values: np.ndarray, component: int) -> None:
            backend.write(psi.component(component), domain.patch.to_local(box), values)

        state.load(world, domain.patch.box, "psi", store)
    return spectra.of(psi)
