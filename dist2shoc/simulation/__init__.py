"""The public classes, the set-up and the time loop of a run, and the plan behind `check`."""
