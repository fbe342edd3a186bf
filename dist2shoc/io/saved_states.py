"""Lists and verifies a run's saved states, for pictures, exports and `load`."""

from pathlib import Path

from ..case.grid import chunks
from ..errors import InputError
from ..parallel.world import alone
from .run_folder import RunFolder, position_of
from .state_file import CHUNK_POINTS, StateFile


def verified_states(path: Path) -> list[Path]:
    """Return the state files of a run's folder in order, or the one file given, after verifying their checksums."""
    return [verify_state(state_path) for state_path in list_states(path)]


def list_states(path: Path) -> list[Path]:
    """Return a run's snapshots in order, and then its checkpoint if that is later. A file is returned alone.

    For an ensemble they are those of its first trajectory.
    """
    if not path.is_dir():
        return [path]
    folder = _folder_with_states(RunFolder(path))
    states = folder.snapshots()
    checkpoints = folder.checkpoints()
    if checkpoints:
        with StateFile(checkpoints[0]) as newest:
            if not states or (newest.header.step, 0) > (position_of(states[-1]) or (0, 0)):
                states.append(newest.path)
    if not states:
        inner = next((each for each in sorted(path.iterdir()) if RunFolder(each).table.exists()), None)
        advice = f". Name one of the runs in it, such as {inner}" if inner else ""
        raise InputError(f"{path} holds no checkpoint or snapshot{advice}")
    return states


def _folder_with_states(folder: RunFolder) -> RunFolder:
    return next((each for each in folder.trajectories() if each.restart_files()), folder)


def has_states(folder: RunFolder) -> bool:
    """Return whether a folder should have states. An ensemble has none if its first trajectory has failed."""
    return not folder.ensemble.exists() or _folder_with_states(folder) is not folder


def verify_state(path: Path) -> Path:
    """Return the path of a state file after reading all of its psi. Raise DamagedFile if the checksum is wrong."""
    with StateFile(path) as state:
        state.load(alone(), state.grid.box, "psi")
    return path


def peak_density(state: StateFile) -> float:
    """Return the largest |psi|^2 of the component that `state` reads, taking a few planes at a time."""
    shape = state.grid.shape
    plane_chunks = chunks(range(shape[0]), shape, CHUNK_POINTS)
    return max(float(abs(state.read(planes)).max()) for planes in plane_chunks) ** 2
