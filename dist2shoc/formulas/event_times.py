"""The times at which a formula may do something sudden, however briefly.

Pulses are written with parts that depend on t alone, and happen where one of those crosses zero or starts afresh.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .formula import Node

SECTIONS = 32
IN_A_PERIOD = 4  # landmarks
_PERIODS = {"sin": np.pi / 2, "cos": np.pi / 2, "tan": np.pi / 2, "floor": 1.0, "ceil": 1.0, "rint": 0.5}

Label = Callable[[np.ndarray], np.ndarray]  # of times; it changes at a landmark


def _clocks(node: Node) -> Iterator[Node]:
    if node.variables == {"t"}:
        yield node
    for argument in node.arguments:
        yield from _clocks(argument)


def _label(node: Node) -> Label | None:
    def value(part: Node, times: np.ndarray) -> np.ndarray:
        return np.real(part.evaluate({"t": times}))

    if node.name in _PERIODS:
        return lambda times: np.floor(value(node.arguments[0], times) / _PERIODS[node.name])
    if node.name == "Mod":
        return lambda times: np.floor(value(node.arguments[0], times) / value(node.arguments[1], times))
    if node.name in ("t", "Add", "Sub", "Lt", "LtE", "Gt", "GtE"):
        return lambda times: value(node, times) > 0
    return None


def _first_changes(label: Label, before: np.ndarray, after: np.ndarray, resolution: float) -> list[np.ndarray]:
    """Narrows each of these intervals down to the label's first change within it."""
    rows = np.arange(len(before))
    while (after - before > resolution).any():
        between = np.linspace(before, after, SECTIONS + 1, axis=1)
        labels = label(between)
        first = np.argmax(labels[:, 1:] != labels[:, :1], axis=1)
        before, after = between[rows, first], between[rows, first + 1]
    return [before, after]


def landmarks(terms: Sequence[Node], times: np.ndarray, resolution: float) -> np.ndarray:
    """Just before and just after each that lies between these times, which are in order.

    Where two times are many periods apart, those of the first period stand for the rest.
    """
    found = [np.zeros(0)]
    for label in filter(None, map(_label, dict.fromkeys(clock for term in terms for clock in _clocks(term)))):
        begins, ends = times[:-1], times[1:]
        for _ in range(IN_A_PERIOD):
            with np.errstate(all="ignore"):
                changes = label(begins) != label(ends)
                if not changes.any():
                    break
                found += _first_changes(label, begins[changes], ends := ends[changes], resolution)
            begins = found[-1]
    return np.unique(np.concatenate(found))
