"""Tries every move of the blocks whose variables are all discrete, where those are few."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

_WORK = 30_000_000  # entries of the graph that an enumeration may compute
_BATCH = 2_000_000


def value_counts(problem: Problem, free: Bools) -> Floats:
    """How many values each variable can take: 1 if it is not free, and infinitely many if it is real."""
    counts = np.where(free, np.where(problem.is_discrete, problem.upper - problem.lower + 1, np.inf), 1.0)
    for j in np.flatnonzero(free & problem.is_discrete).tolist():
        if (listed := problem.values_of(j)) is not None:
            counts[j] = len(listed)
    return counts


def combinations(problem: Problem, x: Floats, groups: Ints, free: Bools, batch: int) -> Iterator[Floats]:
    """Rows in which each group's free variables run through all their values; a smaller group's come round again."""
    counts, positions = value_counts(problem, free), np.flatnonzero(free)
    totals, strides = np.ones(groups.max() + 1, dtype=np.int64), np.ones(len(positions), dtype=np.int64)
    for k, j in enumerate(positions.tolist()):
        strides[k] = totals[groups[j]]
        totals[groups[j]] *= int(counts[j])
    lists = [(k, listed) for k, j in enumerate(positions.tolist()) if (listed := problem.values_of(j)) is not None]
    for first in range(0, int(totals.max()), batch):
        digits = (
            np.arange(first, min(first + batch, totals.max()))[:, None] // strides % counts[positions].astype(np.int64)
        )
        rows = np.tile(x, (len(digits), 1))
        rows[:, positions] = problem.lower[positions] + digits
        for k, listed in lists:
            rows[:, positions[k]] = listed[digits[:, k]]
        yield rows


def enumerate_moves(deviations: Deviations, blocks: Bools) -> tuple[Bools, Floats]:
    """Which of these blocks were few enough, and x with the best move of each."""
    problem, owner, size = deviations.problem, deviations.owner, deviations.blocks.work
    logs = deviations.by_block(np.log(value_counts(problem, deviations.free & blocks[owner])))
    chosen, best = blocks & (logs <= np.log(max(_WORK / size, 4))), deviations.x.copy()
    if not chosen.any():
        return chosen, best
    least = deviations.cost(best)
    for moves in combinations(problem, deviations.x, owner, deviations.free & chosen[owner], max(2, _BATCH // size)):
        costs = deviations.cost(moves)
        is_better = (costs.min(axis=0) < least)[owner]
        best = np.where(is_better, moves[costs.argmin(axis=0)[owner], np.arange(len(best))], best)
        least = np.minimum(least, costs.min(axis=0))
    return chosen, best
