"""Building blocks for initial states and potentials."""

from .formulas.blocks import *  # noqa: F403
from .formulas.blocks import __all__ as __all__
