"""Building blocks for initial states and potentials."""

from .model.blocks import *  # noqa: F403
from .model.blocks import __all__ as __all__
