"""A case fixes the discrete variables and the side of each threshold. Within one, Newton's method finds the rest."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.backends.best_response.enumeration import combinations, value_counts
from gamec.backends.core.lengths import scales_at
from gamec.backends.core.run import Iterate, Run
from gamec.backends.mcp.complementarity import Complementarity
from gamec.backends.mcp.local import solve_within
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_AT_THRESHOLD = 1e-12  # relative: a best response lands as near to a threshold as this
_STEPS = 60  # a case that takes Newton's method longer most likely has no feasible point


def solved_case(problem: Problem, x: Floats, duals: Floats, units: Floats | None = None) -> Iterate | None:
    """The stationary point of x's case, in which a player who stands at a threshold stays there."""
    held = problem.holding(x, problem.is_discrete | at_thresholds(problem, x, duals))
    if not (held.lower < held.upper).any():
        return None
    system = Complementarity.of_game(held)
    if units is not None:
        system.least_units = units
    if problem.model.is_system:
        system.pull_to_nearest(x)
    if not (start := system.start_at(x, duals)):
        return None
    point, is_solved = solve_within(system, start, _STEPS, rounds=2)
    return Iterate(*system.split(point), check=True) if is_solved else None


def at_thresholds(problem: Problem, x: Floats, duals: Floats) -> Bools:
    if not problem.program.has_jumps:
        return np.zeros(problem.size, dtype=bool)
    unpriced = np.zeros(len(problem.program.responses.rows), dtype=bool)
    deviations = Deviations(problem, x, duals, scales_at(problem, x, duals), unpriced)
    return deviations.moves_a_threshold(_AT_THRESHOLD)


class CaseNewton:
    """Offers each stationary point once."""

    def __init__(self, run: Run) -> None:
        self._run, self._offered = run, set[bytes]()

    def __call__(self, x: Floats, duals: Floats, units: Floats | None = None) -> Iterator[Iterate]:
        found = solved_case(self._run.problem, x, duals, units)
        if found is not None and (key := found.x.astype(np.float32).tobytes()) not in self._offered:
            self._offered.add(key)
            yield found


def case_starts(problem: Problem, x: Floats, most: int) -> Iterator[Floats]:
    """x with each choice of the discrete variables and, if there are jumps, of bounds for the real ones; if few."""
    is_free = problem.lower < problem.upper
    chosen = is_free & problem.is_discrete
    count = np.prod(value_counts(problem, chosen))
    if count > most:
        return
    reals = np.flatnonzero(is_free & ~problem.is_discrete & ~problem.program.is_price[problem.owner])
    options: list[list[float]] = []
    for ends in ([problem.lower, problem.upper], [problem.lower]) if problem.program.has_jumps else ():
        options = [list(dict.fromkeys(v[j] for v in (x, *ends) if np.isfinite(v[j]))) for j in reals]
        if count * np.prod([float(len(values)) for values in options]) <= most:
            break
        options = []
    for rows in combinations(problem, x, np.zeros(problem.size, dtype=np.intp), chosen, most):
        for row, values in itertools.product(rows, itertools.product(*options)):
            row[reals[: len(values)]] = values
            yield row.copy()
