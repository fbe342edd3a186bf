"""Writes the example raman-soliton's final pulse, as the package gnlse computes it, to the .npz file that is named.

gnlse 2.0.0 needs NumPy 1, and so an environment of its own.
"""

import sys

import gnlse
import numpy as np

BETAS, GAMMA, WIDTH, LENGTH = (-0.01183, 8.1e-5), 0.11, 0.0284, 0.6
LOW, WINDOW, POINTS = -3, 8, 2048


def final_pulse(refinement: int) -> np.ndarray:
    """Return the pulse on every second point of the example, from a run with this many times as many."""
    count = refinement * POINTS
    spacing = WINDOW / count
    setup = gnlse.GNLSESetup()
    setup.resolution, setup.time_window = count, WINDOW - spacing
    setup.wavelength, setup.fiber_length, setup.nonlinearity, setup.z_saves = 835, LENGTH, GAMMA, 2
    setup.rtol, setup.atol = 1e-7, 1e-8
    setup.dispersion_model = gnlse.DispersionFiberFromTaylor(0, np.array(BETAS))
    # Its times are centred between two points, so this puts the response's onset on the point that it takes for 0.
    setup.raman_model = lambda times: gnlse.raman_blowwood(times - spacing / 2)
    setup.pulse_model = np.sqrt(-4 * BETAS[0] / GAMMA) / WIDTH / np.cosh((LOW + spacing * np.arange(count)) / WIDTH)
    return gnlse.GNLSE(setup).run().At[-1][::refinement]


if __name__ == "__main__":
    # It samples the Raman response, which is of second order in the spacing.
    coarse, middle, fine = map(final_pulse, (2, 4, 8))
    extrapolated, before = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
    error = np.linalg.norm(extrapolated - before) / np.linalg.norm(extrapolated)
    np.savez_compressed(sys.argv[1], final=extrapolated, error=error)
    print(f"the last two extrapolations differ by {error:.1g}")
