"""What is computed from a state: observables, vortices and spectra."""
