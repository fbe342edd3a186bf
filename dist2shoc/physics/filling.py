"""Fills arrays with the values of formulas: in a kernel where the grid is large, and otherwise with NumPy."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..backends.base import Backend
from ..backends.domain import Domain
from ..backends.evaluation import FormulaJob, GridArray
from ..backends.layout import Field
from ..case.sources import Source
from ..discretization.boxes import Box
from ..formulas.expression import Symbol
from ..formulas.pointwise import PointwiseFormula
from ..parallel import watchdog

ProgressReport = Callable[[str, float], None]  # takes what is being set up, and the share of it that is done


def with_progress(pieces: Iterable[Box], name: str, report: ProgressReport) -> Iterator[Box]:
    """Yield the pieces of some slow work on the host, and tell the user and the watchdog how far it has come."""
    listed = list(pieces)
    for number, box in enumerate(listed):
        report(name, number / len(listed))
        yield box
        watchdog.note_progress()


def storing_job(backend_type: type[Backend], domain: Domain, value: Callable[[], Symbol | None]) -> FormulaJob | None:
    """Return the job that stores `value()`; or None if it has no symbol, or the grid is too small to repay a kernel."""
    symbol = value() if domain.grid.points >= backend_type.min_compiled_points else None
    return None if symbol is None else FormulaJob(PointwiseFormula.of(symbol), "store")


def state_job(backend_type: type[Backend], domain: Domain, source: Source, time: float) -> FormulaJob | None:
    """Return the job that stores a source's values in a complex field, if a kernel is to do that."""

    def as_complex() -> Symbol | None:
        symbol = source.symbol(time)
        return None if symbol is None else symbol + 0j

    return storing_job(backend_type, domain, as_complex)


def store_in_kernel(
    backend: Backend,
    job: FormulaJob | None,
    target: GridArray,
    coordinates: Sequence[np.ndarray] = (),
    allows_plus_infinity: bool = False,
) -> float | None:
    """Run a job on these coordinates, by default the patch's, and return its largest value. All ranks must call it.

    Return None if there is no job, or if a value is not finite on any rank. NumPy must then fill the array.
    """
    if job is None:
        return None
    domain = backend.domain
    with watchdog.extended_limit():
        stored = backend.evaluator(job, coordinates or domain.all_coordinates).store([], [target])
    has_fault = stored.has_other_faults or (stored.has_plus_infinity and not allows_plus_infinity)
    overflows = stored.largest > float(np.finfo(domain.real).max)
    return None if backend.world.maximum(has_fault or overflows)[0] else stored.largest


def fill_component(backend: Backend, field: Field, source: Source, time: float, report: ProgressReport) -> float:
    """Fill one component from a source. All ranks must call it.

    Return the largest real or imaginary part on this rank, even if it rounded to 0.
    """
    domain = backend.domain
    largest = store_in_kernel(backend, state_job(type(backend), domain, source, time), field)
    if largest is not None:
        return largest
    largest = 0.0
    with backend.world.fail_together():
        for box in with_progress(source.pieces(domain.box), source.key, report):
            global_box = domain.patch.to_global(box)
            values = source.values(global_box, time, domain.complex)
            backend.write(field, box, values)
            if not largest and not values.any():  # they may have underflowed in single precision
                values = source.values(global_box, time)
            largest = max(largest, float(abs(values.real).max()), float(abs(values.imag).max()))
    return largest
