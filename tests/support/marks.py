"""Markers for single values of a parameter."""

import pytest


def slow_but(values, *quick):
    """Return the values as parameters, each marked `slow` unless it is among `quick`."""
    return [pytest.param(value, marks=[] if value in quick else pytest.mark.slow) for value in values]
