"""Measures a result's error, by running its case again with the step, the grid and the box changed."""
