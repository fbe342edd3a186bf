"""The table [solver]: how the equation is discretized."""

from typing import Annotated, ClassVar, Self

import pydantic
from pydantic import BeforeValidator

from ..discretization.schemes import NAMES, ORDERS, Scheme
from ..errors import InputError
from .section import Count, Section, one_of, setting

TIME_ORDERS = (2, 4, 6)


class Solver(Section):
    """The scheme for the Laplacian, its order, the floating-point precision and the time integrator."""

    table: ClassVar[str] = "solver"

    scheme: Annotated[str, BeforeValidator(one_of(*NAMES))] = setting(
        "`2shoc`, `2shoc-single`, `2shoc-multi`, `wide`, `cd` or `split-step`.", "2shoc"
    )
    precision: Annotated[str, BeforeValidator(one_of("double", "single"))] = setting("`double` or `single`.", "double")
    order: Count = setting("In space: 4, 6 or 8, for `2shoc` and `wide`.", 4)
    # The time steppers lie in a higher layer, which checks the name.
    integrator: Annotated[str, BeforeValidator(lambda word: str(word).strip().lower())] = setting(
        "The time stepper: `rk4`, `leapfrog`, or `auto` for the faster. `split-step` ignores `rk4` and `auto`.", "rk4"
    )
    time_order: Count | None = setting(
        "In time, for `split-step`: 2, 4 or 6. Default: 2 with a given `dt`, else the fastest for the tolerance.", None
    )

    @property
    def laplacian(self) -> Scheme:
        """The scheme of this name and order."""
        return Scheme.named(self.scheme, self.order)

    @pydantic.model_validator(mode="after")
    def _refuse_missing_order(self) -> Self:
        """Refuse an order of accuracy that the chosen scheme does not offer."""
        if self.order not in ORDERS:
            advice = '. For second order, use scheme = "cd"' if self.order == 2 else ""
            raise InputError(f"should be 4, 6 or 8; got {self.order}{advice}", "solver.order")
        if not self.laplacian.accepts_order(self.order):
            raise InputError(f"{self.scheme} has no order {self.order}; use 2shoc or wide", "solver.order")
        if self.time_order not in (None, *TIME_ORDERS):
            raise InputError(f"should be 2, 4 or 6; got {self.time_order}", "solver.time_order")
        return self
