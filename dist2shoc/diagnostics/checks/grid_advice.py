"""Words the warning about a coarse grid, with a spacing or an order that would cure it."""

import math

from ...case.grid import AXES
from ...discretization.schemes import OF_ANY_ORDER, ORDERS, Scheme
from ...physics.model import Model
from .truncation import first_omitted

TARGET_SHARE = 1 / 15  # of checks.tolerance: the error at the spacing that is suggested
STEP_COST = {2: 0.7, 4: 1, 6: 1.5, 8: 2}  # by order, as measured on a CPU
MIN_SAVING = 1.3  # that makes a higher order worth suggesting
MAX_EXTRAPOLATED = 0.1  # a larger error says nothing of how fast a Fourier series' modes fall


def coarse_grid_text(model: Model, name: str, axis: int, error: float) -> str:
    """Return the words for this relative error in the component `name`, mostly from the spacing along `axis`."""
    scheme, h, target = model.domain.scheme, model.grid.spacing[axis], TARGET_SHARE * model.check_tolerance
    estimate = f"the estimated relative error in {name} is {min(error, 1):.1g}"
    if math.isinf(scheme.convergence_order):
        # The error falls exponentially with the number of points.
        factor = math.log(min(target, MAX_EXTRAPOLATED**2)) / math.log(min(error, MAX_EXTRAPOLATED))
        return f"{estimate}, from its highest modes. Try {factor:.2g} times the points along each axis."

    def spacing_for(other: Scheme) -> float:
        # Each further power of D is taken at its largest, which is 4.
        ratio = first_omitted(other) / first_omitted(scheme) * 4 ** (other.steps - scheme.steps)
        return h * (target / (error * ratio)) ** (1 / other.order)

    def cost(other: Scheme) -> float:
        points_times_steps = (h / spacing_for(other)) ** (model.grid.dim + 2)
        return STEP_COST[other.order] * other.max_eigenvalue * points_times_steps

    text = f"{estimate}, from the spacing of {h:.3g} along {AXES[axis]}. Try a spacing of {spacing_for(scheme):.2g}."
    best = min((Scheme.named(order=order) for order in ORDERS), key=cost)
    if cost(scheme) < MIN_SAVING * cost(best) or model.potential.has_walls:
        return text
    settings = f"solver.order = {best.order}"
    if scheme.name not in OF_ANY_ORDER:
        settings = f'solver.scheme = "2shoc" and {settings}'
    saving = f"in about {cost(best) / cost(scheme):.1g} of the time"
    return f"{text} Or set {settings}, for which {spacing_for(best):.2g} would do, {saving}."
