"""Computes the vortices and the spectra of a saved state."""

from pathlib import Path

import numpy as np

from ..backends.choice import Machine
from ..backends.domain import Domain
from ..backends.reference.cells import vortex_cells
from ..backends.reference.vortices import find_in_cells
from ..backends.vortices import REACH, Vortices
from ..case.case import Equation, Solver
from ..case.grid import chunks
from ..diagnostics import vortices
from ..diagnostics.spectra import Spectra
from ..discretization.boxes import Box
from ..errors import InputError
from ..parallel.world import World
from .saved_states import peak_density
from .state_file import StateFile


def vortices_in(state: StateFile, threshold: float | None = None) -> Vortices:
    """Return the vortices of the component that `state` reads, taking a few planes at a time.

    Windings are ignored below `threshold` times the peak density. The default is that of the run that wrote the file.
    """
    grid = state.grid
    if grid.dim == 1:
        raise InputError(f"{state.path} is 1-D; vortices need a 2-D or 3-D grid")
    peaks = [peak_density(reader) for reader in state.component_readers()]
    if threshold is None:
        threshold = state.settings["output"]["vortex_threshold"]
    floor = vortices.density_floor(threshold, peaks[state.component or 0], max(peaks))
    # The last plane begins a layer of cells only if x is periodic.
    cell_layers = grid.shape[0] if grid.boundary[0] == "periodic" else grid.shape[0] - 1
    by_chunk = [_vortices_in_planes(state, planes, floor) for planes in chunks(range(cell_layers), grid.shape)]
    return vortices.merge_adjacent(grid, vortices.concatenate_vortices(by_chunk))


def _vortices_in_planes(state: StateFile, planes: range, floor: float) -> Vortices:
    """Return the vortices in the cells whose first corners lie in these x planes."""
    grid, reach = state.grid, REACH
    with_halo = range(planes.start + 1 - reach, planes.stop + reach)
    halo_planes = [grid.stored_index(0, plane) for plane in with_halo if plane not in planes]
    halo = [state.read(range(plane, plane + 1)) for plane in halo_planes]
    psi = np.concatenate([*halo[:-reach], state.read(planes), *halo[-reach:]])
    along_x = np.eye(grid.dim, dtype=int)[0]

    def psi_at(indices: np.ndarray) -> np.ndarray:
        local_indices = (indices - with_halo.start * along_x) % psi.shape
        return psi[tuple(local_indices.T)]

    # Repeat the first layer of a periodic y or z, for the cells that cross its seam.
    padding = [(0, int(axis > 0 and kind == "periodic")) for axis, kind in enumerate(grid.boundary)]
    corners = np.pad(psi[reach - 1 : 1 - reach], padding, mode="wrap")
    cells = vortex_cells(corners, floor) + planes.start * along_x
    return find_in_cells(grid, cells, psi_at, floor)


def spectrum_in(path: Path, machine: Machine, world: World) -> dict[str, np.ndarray]:
    """Return the spectra of the state file at `path`, by column. All ranks must call it."""
    with world.fail_together():
        state = StateFile(path)
    with state:
        equation = Equation(state.settings["equation"]["a"], components=state.components or None)
        solver = Solver(precision=state.settings["solver"]["precision"])
        domain = Domain(state.grid, machine.patch_for(world, state.grid, solver), solver, len(equation.names))
        backend = machine.backend_for(world, domain)
        spectra = Spectra(backend, equation, backend.field_bytes(domain))
        psi = backend.field()

        def store(box: Box, values: np.ndarray, component: int) -> None:
            backend.write(psi.component(component), domain.patch.to_local(box), values)

        state.load(world, domain.patch.box, "psi", store)
    return spectra.compute(psi)
