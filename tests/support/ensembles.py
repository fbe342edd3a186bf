"""A small noisy ensemble, and comparisons of ensembles' results."""

import numpy as np

import dist2shoc as ds

ENSEMBLE = """\
[constants]
speed = "0.1 * trajectory"

[grid]
shape = [16]
bounds = [[-4, 4]]
boundary = "periodic"

[equation]
a = 0.5
s = -1
damping = 0.1

[noise]
temperature = 0.1
seed = 2

[initial]
psi = "1 + speed * cos(pi * x / 4) + 0.1 * noise(x, seed=trajectory)"

[time]
end = 0.21
tolerance = 0.01

[ensemble]
trajectories = 6

[output]
observe_every = 0.1

[output.observables]
squared = "abs(psi)^4"

[output.fields.density]
formula = "abs(psi)^2"
every = 0.15
precision = "single"

[output.fields.middle]
formula = "psi"
x = 0
"""


def assert_within_errors(columns, name, expected):
    """Assert that an ensemble's last mean is within four standard errors of a value."""
    assert abs(columns[name][-1] - expected) < 4 * columns[f"{name}_stderr"][-1]


def assert_same_ensembles(folder, other):
    """Assert that two ensembles' folders hold the same bits: means, errors, and each trajectory's own observables."""
    ours, theirs = ds.load(folder), ds.load(other)
    np.testing.assert_equal(ours.observables, theirs.observables)
    np.testing.assert_equal(ours.trajectories, theirs.trajectories)
    assert list(ours.fields) == list(theirs.fields)
    for name, field in ours.fields.items():
        np.testing.assert_equal(
            [field[...], field.stderr[...]], [theirs.fields[name][...], theirs.fields[name].stderr[...]]
        )
