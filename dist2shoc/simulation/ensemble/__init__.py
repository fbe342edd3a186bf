"""Ensembles: many trajectories of one case, shared among groups of ranks, and their means."""
