"""An infinite param is fine as a limit, but not where it leaves a payoff or a constraint with no value anywhere."""

from __future__ import annotations

from bisect import bisect_left

import numpy as np
import sympy

from gamec.backends.core.starts import central_point, restart_point
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats
from gamec.dsl.model import Table, reach
from gamec.grammar.errors import GameError

_POINTS = 8  # at all of which a value must be missing, and at one of which a finite param must restore it
_STAND_INS = (1e6, 1.0)  # finite values to try in the place of inf: a large one may overflow


def reject_harmful_infinities(problem: Problem) -> None:
    """Raises an error that names the entry, and its cell if it comes from a file."""
    if problem.program.has_externs or not (entries := _infinite_entries(problem)):
        return
    rng = np.random.default_rng(0)
    points = [central_point(problem), *(restart_point(problem, rng, k) for k in range(_POINTS - 1))]
    if not (lost := _never_defined(problem, points)).any():
        return
    for size in _STAND_INS:
        if (restored := lost & _defined_without(problem, points, entries, size)).any():
            output = int(np.argmax(restored))
            raise _error(problem, *_culprit(problem, points, entries, size, output), output)


def _infinite_entries(problem: Problem) -> list[tuple[Table, int]]:
    """Of the params that payoffs and constraints read, but for those that are computed from an infinite one."""
    model, data = problem.model, problem.binding.data
    infinite = [table for table in model.params.values() if np.isinf(data.values(table)).any()]
    if not infinite:
        return []
    read = reach(sympy.Tuple(*(f.objective for f in model.families), *(c.expr for c in model.constraints)))
    sources = [t for t in infinite if t in read and (t.body is None or (t.mentions - {t}).isdisjoint(infinite))]
    return [(table, k) for table in sources for k in np.flatnonzero(np.isinf(data.values(table))).tolist()]


def _never_defined(problem: Problem, points: list[Floats]) -> Bools:
    """For each payoff, and then each constraint. A constraint that is -inf holds."""
    lost = np.ones(problem.players + problem.rows, dtype=bool)
    with np.errstate(all="ignore"):
        for x in points:
            lost &= ~np.isfinite(np.concatenate([problem.payoffs(x), problem.violations(problem.constraints(x))]))
            if not lost.any():
                break
    return lost


def _defined_without(problem: Problem, points: list[Floats], entries: list[tuple[Table, int]], size: float) -> Bools:
    given = {table: problem.binding.data.values(table).copy() for table in {table for table, _ in entries}}
    for table, position in entries:
        given[table][position] = np.copysign(size, given[table][position])
    try:
        other = problem.with_bounds(problem.lower, problem.upper)
        other.binding = problem.binding.replacing(given)
        return ~_never_defined(other, points)
    except GameError:
        return np.zeros(problem.players + problem.rows, dtype=bool)


def _culprit(
    problem: Problem, points: list[Floats], entries: list[tuple[Table, int]], size: float, output: int
) -> tuple[Table, int]:
    """The last of the fewest leading entries that must be finite."""

    def is_enough(last: int) -> bool:
        return bool(_defined_without(problem, points, entries[: last + 1], size)[output])

    return entries[bisect_left(range(len(entries) - 1), True, key=is_enough)]


def _error(problem: Problem, table: Table, position: int, output: int) -> GameError:
    if output < problem.players:
        victim = f"the payoff of {problem.model.player_name(output)}"
    else:
        victim = f"the constraint {problem.row_name(output - problem.players)}"
    cause = problem.binding.data.describe_infinite(table, position)
    return GameError(f"{cause}, which leaves {victim} undefined; give it a finite value", table.place)
