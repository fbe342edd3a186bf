"""Reading saved states for pictures and exports, a few planes at a time."""

from pathlib import Path

from ..case.grid import chunks
from ..errors import InputError
from ..parallel.world import alone
from .run_folder import RunFolder
from .state_file import CHUNK_POINTS, StateFile


def states_in(path: Path) -> list[Path]:
    return list(map(checked, listed_states(path)))


def listed_states(path: Path) -> list[Path]:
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


def checked(path: Path) -> Path:
    with StateFile(path) as state:
        state.load(alone(), state.grid.box, "psi")
    return path


def peak_density(state: StateFile) -> float:
    shape = state.grid.shape
    return max(float(abs(state.read(planes)).max()) for planes in chunks(range(shape[0]), shape, CHUNK_POINTS)) ** 2
