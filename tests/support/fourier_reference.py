"""A plain Fourier solver for one field, which shares no code with the package's."""

import numpy as np
from scipy import fft, optimize


class FourierBox:
    """A periodic box, given (low, high, points) for each axis."""

    def __init__(self, *axes):
        self.axes = axes
        self.x = np.ix_(*(np.linspace(low, high, n, endpoint=False) for low, high, n in axes))
        self.k = np.ix_(*(2 * np.pi * fft.fftfreq(n, (high - low) / n) for low, high, n in axes))
        self.cell = np.prod([(high - low) / n for low, high, n in axes])

    def evolve(self, psi, dispersion, local, end, steps, source=0):
        """Return psi at `end` under i psi_t = (dispersion + local(density, t)) psi + i source.

        Strang's splitting is run with `steps` and twice as many, and extrapolated to fourth order.
        """

        def strang(psi, count):
            dt = end / count
            half = np.exp(-0.5j * dt * dispersion)
            modes = fft.fftn(psi) * half
            for step in range(count):
                psi = fft.ifftn(modes) + dt / 2 * source
                time = (step + 0.5) * dt
                frequency = local(abs(psi) ** 2, time)
                if np.iscomplexobj(frequency):
                    frequency = local(abs(psi) ** 2 * np.exp(dt * frequency.imag), time)
                psi = psi * np.exp(-1j * dt * frequency) + dt / 2 * source
                modes = fft.fftn(psi) * (half if step == count - 1 else half * half)
            return fft.ifftn(modes)

        return (4 * strang(psi, 2 * steps) - strang(psi, steps)) / 3

    def ground_state(self, guess, dispersion, potential, s, norm):
        """Return the state of least energy with this norm, by L-BFGS on preconditioned modes."""
        scale = 1 / np.sqrt(dispersion - dispersion.min() + 10)

        def state(vector):
            psi = fft.ifftn(scale * vector.view(complex).reshape(guess.shape), norm="ortho")
            size = np.sqrt(self.cell * np.vdot(psi, psi).real / norm)
            return psi / size, size

        def energy(vector):
            psi, size = state(vector)
            linear, density = fft.ifftn(dispersion * fft.fftn(psi)) + potential * psi, abs(psi) ** 2
            force = linear - s * density * psi
            force -= self.cell * np.vdot(psi, force).real / norm * psi
            gradient = 2 * self.cell / size * scale * fft.fftn(force, norm="ortho")
            return self.cell * (np.vdot(psi, linear).real - s / 2 * np.sum(density**2)), gradient.ravel().view(float)

        start = (fft.fftn(guess, norm="ortho") / scale).ravel().view(float)
        options = {"ftol": 1e-14, "gtol": 0, "maxiter": 2000, "maxcor": 5}
        return state(optimize.minimize(energy, start, jac=True, method="L-BFGS-B", options=options).x)[0]

    def at(self, psi, coordinates):
        """Return psi's Fourier series on the mesh of these coordinates."""
        values = fft.fftn(psi) / psi.size
        for axis, (x, k, (low, _, _)) in enumerate(zip(coordinates, self.k, self.axes, strict=True)):
            values = np.moveaxis(np.tensordot(np.exp(1j * np.outer(x - low, k)), values, (1, axis)), 0, axis)
        return values
