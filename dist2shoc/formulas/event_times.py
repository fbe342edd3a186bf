"""Finds the event times of a formula: those at which it may jump, or have a pulse, however brief.

Pulses are written with subexpressions of t alone, and happen where one of those crosses zero or begins a new period.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .formula import Node

SUBINTERVALS = 32  # into which each round of the search divides an interval
EVENTS_PER_PERIOD = 4  # a sine has two zeros and two extrema
# How far the argument of each function moves from one event to the next.
_EVENT_SPACING = {"sin": np.pi / 2, "cos": np.pi / 2, "tan": np.pi / 2, "floor": 1.0, "ceil": 1.0, "rint": 0.5}

Indicator = Callable[[np.ndarray], np.ndarray]  # a piecewise constant function of time, which changes at each event


def _functions_of_time(node: Node) -> Iterator[Node]:
    """Yield every node of a formula that depends on t and on nothing else."""
    if node.variables == {"t"}:
        yield node
    for argument in node.arguments:
        yield from _functions_of_time(argument)


def _indicator(node: Node) -> Indicator | None:
    """Return a function of time that changes value at each event of this node, or None if it has no events."""

    def value(operand: Node, times: np.ndarray) -> np.ndarray:
        return np.real(operand.evaluate({"t": times}))

    if node.name in _EVENT_SPACING:
        return lambda times: np.floor(value(node.arguments[0], times) / _EVENT_SPACING[node.name])
    if node.name == "Mod":
        return lambda times: np.floor(value(node.arguments[0], times) / value(node.arguments[1], times))
    if node.name in ("t", "Add", "Sub", "Lt", "LtE", "Gt", "GtE"):
        return lambda times: value(node, times) > 0
    return None


def _bracket_first_change(
    indicator: Indicator, before: np.ndarray, after: np.ndarray, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow each interval (before, after) down to `resolution`, around the indicator's first change within it."""
    rows = np.arange(len(before))
    while (after - before > resolution).any():
        between = np.linspace(before, after, SUBINTERVALS + 1, axis=1)
        values = indicator(between)
        first = np.argmax(values[:, 1:] != values[:, :1], axis=1)
        before, after = between[rows, first], between[rows, first + 1]
    return before, after


def event_times(terms: Sequence[Node], times: np.ndarray, resolution: float) -> np.ndarray:
    """Return, sorted, a time just before and just after each event of the terms between the increasing `times`.

    Each pair is at most `resolution` apart. Where two times are many periods apart, only the first period is searched.
    """
    events = [np.zeros(0)]
    nodes = dict.fromkeys(node for term in terms for node in _functions_of_time(term))
    for indicator in filter(None, map(_indicator, nodes)):
        begins, ends = times[:-1], times[1:]
        for _ in range(EVENTS_PER_PERIOD):
            with np.errstate(all="ignore"):
                changes = indicator(begins) != indicator(ends)
                if not changes.any():
                    break
                ends = ends[changes]
                before, after = _bracket_first_change(indicator, begins[changes], ends, resolution)
            events += [before, after]
            begins = after
    return np.unique(np.concatenate(events))


def divides_by_time(term: Node) -> bool:
    """Return whether a formula divides by something that depends on t, and so may be infinite at some time."""
    for node in term.walk():
        first, last = (node.arguments[end] if node.arguments else node for end in (0, -1))
        is_negative_power = node.name in ("Pow", "pow") and not last.name and last.value.real < 0
        if "t" in (last if node.name == "Div" else first).variables and (
            is_negative_power or node.name in ("Div", "tan")
        ):
            return True
    return False
