"""Reading saved states for pictures and exports, a few planes at a time."""

from pathlib import Path

from ..errors import InputError
from ..model import vortices
from ..model.grid import chunks
from .run_folder import RunFolder
from .state_file import CHUNK_POINTS, StateFile


def states_in(path: Path) -> list[Path]:
    """A state file itself; or a run's snapshots in order, and its checkpoint if that is later."""
    if not path.is_dir():
        return [path]
    folder = RunFolder(path)
    states = folder.snapshots()
    for checkpoint in folder.checkpoints()[:1]:
        with StateFile(checkpoint) as state:
            if not states or state.header.step > int(states[-1].stem[4:]):
                states.append(checkpoint)
    if not states:
        raise InputError(f"{path} holds no checkpoint or snapshot")
    return states


def peak_density(state: StateFile) -> float:
    shape = state.grid.shape
    return max(float(abs(state.read(planes)).max()) for planes in chunks(range(shape[0]), shape, CHUNK_POINTS)) ** 2


def vortices_in(state: StateFile, threshold: float | None = None) -> vortices.Vortices:
    """By default with the threshold of the run that wrote the state."""
    grid = state.grid
    if grid.dim == 1:
        raise InputError(f"{state.path} is 1-D; vortices need a 2-D or 3-D grid")
    floor = peak_density(state) * (state.settings["output"]["vortex_threshold"] if threshold is None else threshold)
    beyond = state.read(range(1)) if grid.boundary[0] == "periodic" else None
    return vortices.merged(grid, vortices.find_in_slab(grid, range(grid.shape[0]), state.read, beyond, floor))
