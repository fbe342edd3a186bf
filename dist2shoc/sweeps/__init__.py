"""Parameter sweeps: a case run for every combination of the values of some keys."""
