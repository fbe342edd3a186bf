"""Warns, once, when the dipoles' cut-off leaves out pairs, or when they reach the cloud's periodic images."""

import math

from ...case.grid import AXES
from ...physics.model import System

CLOUD_WIDTHS = 4  # standard deviations: pairs that are further apart add some 1e-3 to the dipoles' energy
# A standard deviation over a periodic side: an even gas has 0.29, and only a cloud across the seam has much more.
FILLS = (0.25, 0.33)
IMAGE_ERROR = 0.02


class DipoleReach:
    def __init__(self, system: System) -> None:
        self._system, self._dipolar = system, system.domain.dipolar
        self._is_first = True

    def check(self, sums: dict[str, float]) -> None:
        system, norm = self._system, sums["norm"]
        if not self._dipolar or not self._dipolar.strength or not norm > 0:
            return
        widths = {
            name: math.sqrt(max(sums[name * 2] / norm - (sums[name] / norm) ** 2, 0))
            for name in AXES[: system.grid.dim]
        }
        if radius := self._dipolar.radius(system.grid):
            fault = self._cutoff_fault(widths, radius, self._dipolar.thickness or 0)
        else:
            fault = self._image_fault(widths, norm / sums["max_density"])
        self._is_first = False
        if fault:
            self._dipolar = None
            system.warn(f"at t = {system.time:.6g} {fault}")

    def _cutoff_fault(self, widths: dict[str, float], radius: float, thickness: float) -> str:
        grid = self._system.grid
        for (name, width), length, kind in zip(widths.items(), grid.lengths, grid.boundary, strict=True):
            if kind == "periodic" and width > FILLS[0] * length:
                if self._is_first and width < FILLS[1] * length:
                    return (
                        f"the gas fills the periodic {name} axis, so a cut-off at {radius:.3g} leaves out real pairs. "
                        "Unless that is meant, set dipolar.cutoff = 0, and make any other sides wide."
                    )
            elif CLOUD_WIDTHS * width > min(radius, length - radius):
                return (
                    f"the cloud spans about {CLOUD_WIDTHS * width:.3g} along {name}, where the box is {length:.3g} and "
                    f"the dipoles are cut off at {radius:.3g}. dipolar.cutoff should span the cloud, and each side of "
                    "the box the cloud plus the cut-off."
                )
        if (across := CLOUD_WIDTHS * thickness / math.sqrt(2)) > radius:
            return f"the cloud spans about {across:.3g} across the plane, and dipolar.cutoff, {radius:.3g}, should too."
        return ""

    def _image_fault(self, widths: dict[str, float], volume: float) -> str:
        """Images act much as the box's mean density would, and more so in a long or flat box."""
        grid = self._system.grid
        is_open = [width < FILLS[0] * length for width, length in zip(widths.values(), grid.lengths, strict=True)]
        sides = [length for length, is_so in zip(grid.lengths, is_open, strict=True) if is_so]
        if grid.dim < 3 or not sides:
            return ""
        error = 4 * volume / math.prod(grid.lengths) * max(sides) / min(sides)
        cure = "Set dipolar.cutoff, or widen" if all(is_open) else "Widen"
        return (error > IMAGE_ERROR) * (
            f"the cloud feels its periodic images, which may change the dipoles' energy by {min(error, 1):.0%}. "
            f"{cure} the sides that it does not fill."
        )
