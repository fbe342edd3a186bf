"""Building blocks for initial states, potentials and interactions: the functions that formulas have, for scripts."""

from .formulas.blocks import *  # noqa: F403
from .formulas.blocks import __all__ as __all__
