"""What is found from a state: observables and vortices."""
