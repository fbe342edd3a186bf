"""Counts how often the checks warn, and how often the error bars of converge are right. scripts/trust-study runs it."""

import logging
import sys

from support.seeded_problems import FAR_OFF, NEARLY_RIGHT, SeededProblem

import dist2shoc as ds


def study(seeds):
    """Print a line for each problem, and then the counts."""
    far_off, nearly_right, bars, refused = [], [], [], 0
    for seed in seeds:
        problem = SeededProblem(seed)
        try:
            simulation = problem.simulation().run(problem.physics.end)
        except ds.BlowUp:
            refused += 1
            continue
        error, result = problem.error(simulation.psi, problem.answer()), ds.converge(simulation)
        names = [warning.name for warning in simulation.warnings]
        far_off += [bool(names)] * bool(error > FAR_OFF)
        nearly_right += [bool(names)] * bool(error < NEARLY_RIGHT)
        bars.append(sum(result.psi.values()) / error if result.status == "converged" else None)
        print(seed, problem.label, f"error {error:.2g}", names, result.status, bars[-1], flush=True)
    given = [ratio for ratio in bars if ratio is not None]
    print(f"{len(bars)} problems ran, and {refused} more ended with status 3")
    print(f"more than {FAR_OFF:.0%} off: {sum(far_off)} of {len(far_off)} warn")
    print(f"within {NEARLY_RIGHT:.1%}: {sum(nearly_right)} of {len(nearly_right)} warn")
    print(f"{len(given)} get an error bar; {sum(0.5 <= ratio <= 5 for ratio in given)} are 0.5 to 5 times the error")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    first, count = map(int, [*sys.argv[1:], *("1000", "216")[len(sys.argv) - 1 :]])
    study(range(first, first + count))
