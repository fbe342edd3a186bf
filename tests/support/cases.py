"""A small case file, and simulations made from case files."""

import dist2shoc as ds

from .paths import TESTS
from .problems import DEFAULTS

CASE = """\
[grid]
shape = [24, 20]
bounds = [[-6, 6], [-5, 5]]
boundary = "dirichlet"

[equation]
a = 0.5
s = -1.0
potential = "(x^2 + y^2) / 2"

[initial]
psi = "exp(-((x - 1)**2 + y**2) / 2 + 0.5j * y)"

[time]
end = 1.0
dt = 0.01

[output]
observe_every = 0.1
snapshot_every = 0.25
"""


def write_case(folder, text=CASE):
    """Write `case.toml` into a folder, and return its path."""
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def from_case(path, *overrides, **options):
    """Return a silent simulation of a case file, with overrides of the form TABLE.KEY=VALUE."""
    return ds.Simulation.from_case(path, overrides, **DEFAULTS | options)


def stored_case(name, *overrides, **options):
    """Return a silent simulation of one of the cases in tests/data/cases."""
    return from_case(TESTS / "data" / "cases" / f"{name}.toml", *overrides, **options)
