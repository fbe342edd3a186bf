"""A distributed solver for the nonlinear Schrödinger / Gross-Pitaevskii equation."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import BlowUp, Dist2shocError, InputError, NotConverged, Stopped
from .version import VERSION as __version__

if TYPE_CHECKING:
    from . import blocks
    from .case.case import Checks, Equation, GroundState, Output
    from .case.convolution import Convolution
    from .case.dipolar import Dipolar
    from .case.ensemble import Ensemble
    from .case.gravity import Gravity
    from .case.grid import Grid
    from .case.noise import Noise
    from .convergence.converge import converge
    from .io.results import load
    from .simulation.laplacian import Laplacian
    from .simulation.simulation import Simulation
    from .sweeps.sweep import sweep

__all__ = [
    "BlowUp",
    "Checks",
    "Convolution",
    "Dipolar",
    "Dist2shocError",
    "Ensemble",
    "Equation",
    "Gravity",
    "Grid",
    "GroundState",
    "InputError",
    "Laplacian",
    "Noise",
    "NotConverged",
    "Output",
    "Simulation",
    "Stopped",
    "__version__",
    "blocks",
    "converge",
    "load",
    "sweep",
]

# Loaded on first use, so that the command line can catch signals before the slow imports.
_MODULES = {
    "Checks": "case.case",
    "Convolution": "case.convolution",
    "Ensemble": "case.ensemble",
    "Gravity": "case.gravity",
    "Noise": "case.noise",
    "sweep": "sweeps.sweep",
    "Dipolar": "case.dipolar",
    "converge": "convergence.converge",
    "Equation": "case.case",
    "Grid": "case.grid",
    "GroundState": "case.case",
    "Laplacian": "simulation.laplacian",
    "Output": "case.case",
    "Simulation": "simulation.simulation",
    "load": "io.results",
}


def __getattr__(name: str) -> Any:
    if name == "blocks":
        return importlib.import_module(".blocks", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
