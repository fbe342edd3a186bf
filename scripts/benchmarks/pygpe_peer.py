"""The benchmark's trapped cloud in PyGPE, which takes split steps with NumPy's FFT."""

from collections.abc import Callable, Sequence

import numpy as np
from pygpe import spinhalf, spinone
from pygpe.shared.grid import Grid


def stepper(shape: Sequence[int], components: int) -> Callable[[], None]:
    grid = Grid(tuple(shape), tuple(16 / points for points in shape))
    trap = sum(getattr(grid, f"{axis}_mesh") ** 2 for axis in "xyz"[: len(shape)]) / 2
    model, state = (
        (spinhalf, spinhalf.SpinHalfWavefunction(grid))
        if components == 2
        else (spinone, spinone.SpinOneWavefunction(grid))
    )
    state.set_wavefunction(*(np.exp(-trap) + 0j for _ in range(components)))
    state.fft()
    couplings = {"g_plus": 1, "g_minus": 1, "g_pm": 0.8, "c0": 1, "c2": 0.1, "p": 0, "q": 0.2}
    return lambda: model.step_wavefunction(state, {"dt": 1e-3, "trap": trap, **couplings})
