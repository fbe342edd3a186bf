"""Checks that the grid has not turned a short wave in the formula of psi into a long one, which would look resolved."""

import math

import numpy as np

from ...case.grid import AXES
from ...case.sources import FormulaSource
from ...physics.integrals import Sums
from ...physics.sample import scattered_points
from .check import Check

POINTS = 2048
NODES = np.arange(-1, 3)  # of a cubic, in spacings from a grid point
BETWEEN = (math.sqrt(5) - 1) / 2  # where it is tested: no whole number of wavelengths fits in this share of a spacing
MAX_MISFIT = 0.1  # relative; a state that is so rough on the grid itself gets the grid check's own warning
MIN_EXCESS = 4  # of the misfit, over what the roughness on the grid explains


class AliasingCheck(Check):
    """Compares a formula of psi, between the grid's points, with the curve through its values on them."""

    name = "grid"

    def check(self, sums: Sums) -> str:
        model = self._model
        self.is_active = False
        if model.step:
            return ""
        has_derivatives = model.equation.has_derivatives(model.grid.dim)
        for name, source, is_wave in zip(model.equation.names, model.psi_formulas, has_derivatives, strict=False):
            if not (source and is_wave) or source.has_noise or source.is_uniform:
                continue
            for axis, h in enumerate(model.grid.spacing):
                if model.world.broadcast(_is_aliased(source, axis, model.time)):
                    return (
                        f"the grid is too coarse for the formula of {name}: along {AXES[axis]} it has waves or peaks "
                        f"that fall between the points, which are {h:.3g} apart. Use several points to a wavelength."
                    )
        return ""


def _is_aliased(source: FormulaSource, axis: int, time: float) -> bool:
    """Return whether a formula differs much from its interpolant along one axis, although that looks smooth."""
    grid = source.grid
    points = scattered_points(grid.shape, POINTS)
    points = points[(points[:, axis] + NODES[0] >= 0) & (points[:, axis] + NODES[-1] < grid.shape[axis])]
    offsets = np.append(NODES, BETWEEN)[:, None, None] * np.eye(grid.dim)[axis]
    values = source.at_points(grid.box, (points + offsets).reshape(-1, grid.dim), np.array([time]))
    values = np.nan_to_num(values.reshape(len(offsets), -1), posinf=0, neginf=0)
    values /= abs(values).max(initial=0) or 1
    weights = np.vander([BETWEEN], len(NODES))[0] @ np.linalg.inv(np.vander(NODES))
    misfit = np.linalg.norm(values[-1] - weights @ values[:-1])
    roughness = np.linalg.norm(np.diff(values[:-1], 3, axis=0)) / 8  # 1 for the shortest wave on the grid
    return bool(misfit > max(MAX_MISFIT * np.linalg.norm(values[-1]), MIN_EXCESS * roughness))
