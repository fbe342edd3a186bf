"""The benchmark's trapped cloud in PyGPE, which takes split steps with NumPy's FFT."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from pygpe import scalar, spinhalf, spinone
from pygpe.shared.grid import Grid


def _grid_and_trap(shape: Sequence[int]) -> tuple[Grid, np.ndarray]:
    grid = Grid(tuple(shape), tuple(16 / points for points in shape))
    trap = sum(getattr(grid, f"{axis}_mesh") ** 2 for axis in "xyz"[: len(shape)]) / 2
    return grid, trap


def imaginary_time(shape: Sequence[int], g: float, dt: float, wanted_energy: float) -> float | None:
    """Return the seconds of steps until the energy is below that wanted, or None if it settles above."""
    grid, trap = _grid_and_trap(shape)
    guess, volume = np.exp(-trap / 4) + 0j, grid.grid_spacing_product
    state = scalar.ScalarWavefunction(grid)
    state.set_wavefunction(guess / np.sqrt(volume * (abs(guess) ** 2).sum()))
    state.fft()
    seconds, earlier = 0.0, np.inf
    while True:
        began = time.perf_counter()
        for _ in range(5):
            scalar.step_wavefunction(state, {"dt": -1j * dt, "trap": trap, "g": g})
        seconds += time.perf_counter() - began
        density = abs(state.component) ** 2
        kinetic = (grid.wave_number * abs(state.fourier_component) ** 2).mean() / 2
        energy = volume * (kinetic + ((trap + g * density / 2) * density).sum())
        if energy <= wanted_energy or energy >= earlier:
            return seconds if energy <= wanted_energy else None
        earlier = energy


def stepper(shape: Sequence[int], components: int) -> Callable[[], None]:
    grid, trap = _grid_and_trap(shape)
    model, state = (
        (spinhalf, spinhalf.SpinHalfWavefunction(grid))
        if components == 2
        else (spinone, spinone.SpinOneWavefunction(grid))
    )
    state.set_wavefunction(*(np.exp(-trap) + 0j for _ in range(components)))
    state.fft()
    couplings = {"g_plus": 1, "g_minus": 1, "g_pm": 0.8, "c0": 1, "c2": 0.1, "p": 0, "q": 0.2}
    return lambda: model.step_wavefunction(state, {"dt": 1e-3, "trap": trap, **couplings})
