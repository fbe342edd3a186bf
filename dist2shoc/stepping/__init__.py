"""Time steps: RK4 over compact stages (exchange, kernel, exchange, kernel), and what goes through Fourier space."""
