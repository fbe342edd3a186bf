"""The columns `error_real` and `error_imag`: how far psi is from the field in output.exact."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..backends.layout import Field
from ..case.case import Output
from ..physics.integrals import Sums
from ..physics.model import Model
from .diagnostic import Columns, Diagnostic, FieldOpener, Row


class ExactError(Diagnostic):
    """The root mean square, over all grid points, of the error in psi's real and imaginary part."""

    def __init__(self, model: Model, output: Output, open_field: FieldOpener) -> None:
        super().__init__(model, output, open_field)
        self._exact = open_field(output.exact, "output.exact")

    @classmethod
    def applies_to(cls, output: Output) -> bool:
        return output.exact is not None

    def compute(self, sums: Sums) -> Columns:
        rows = [self._errors(component) for component in range(self._model.domain.components)]
        return Columns({column: math.hypot(*(row[column] for row in rows)) for column in rows[0]}, rows)

    @functools.cached_property
    def _kernels(self) -> list[Callable[[Field, float], np.ndarray]]:
        """For each component, a function of (psi, t) that sums this rank's squared real and imaginary errors."""
        return list(map(self._model.hamiltonian.kernels.squared_error_function, self._exact))

    def _errors(self, component: int) -> Row:
        """Return the RMS errors of a component's real and imaginary parts. All ranks must call it."""
        model, kernel = self._model, self._kernels[component]
        with model.world.fail_together():
            squares = kernel(model.workspace.psi.component(component), model.time)
            if not np.isfinite(squares).all():
                self._exact[component].require_finite(model.domain.patch.box, model.time)
        real, imaginary = np.sqrt(model.world.gather_arrays(squares).sum(axis=0) / model.grid.points).tolist()
        return {"error_real": real, "error_imag": imaginary}
