"""A multigrid cycle on a grid of any size that is divided among ranks: the ground-state search's preconditioner."""
