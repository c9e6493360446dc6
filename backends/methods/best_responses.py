"""Best responses in turn, for games whose first-order conditions mislead.

Each move raises its player's payoff at the point where it is made, so in a potential game the moves cannot cycle.
Newton's method is tried from every round on the side, to finish what the moves only creep towards.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.verdict import Certificate
from gamec.backends.methods.newton import Newton
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import check_time

_LABEL = "best responses"
_MOST_ROUNDS = 1000
_SAME = 1e-9  # of each entry: a point as near as this to an earlier one closes a cycle
_SHARES = np.array([[1.0], [0.5], [0.25]])  # of a move that was best before the others made theirs
_MOST_MOVERS = 2000  # in one round
_MOST_RESTORED = 50  # players who are made feasible one by one


def in_turn(run: Run, newton: Newton, last: Certificate | None, patience: int) -> Iterator[Iterate]:
    """From a refused point. Unless the game has a potential, it ends after `patience` rounds with no smaller gap."""
    if last is not None and not last.is_feasible:
        yield Iterate(_restored(run, last), last.duals, check=True)
        last = run.certificate
    seen: list[Floats] = []
    least, idle = np.inf, 0
    for _ in range(_MOST_ROUNDS):
        if last is None or not last.is_feasible or any(np.allclose(last.x, old, _SAME, 0.0) for old in seen):
            return
        seen.append(last.x)
        least, idle = (last.gap, 0) if last.gap < 0.99 * least else (least, idle + 1)
        if idle >= patience and not _has_potential(run):
            return
        x, duals = _take_turns(run, last), last.duals
        units = np.where(x != 0, np.abs(x), np.where(last.scales.units > 0, last.scales.units, 1.0))
        yield from newton.attempt_from(x, duals, _LABEL, units)
        if np.array_equal(x, last.x):
            return
        run.tried.append(_LABEL)
        yield Iterate(x, duals, check=True)
        last = run.certificate


def _has_potential(run: Run) -> bool:
    from gamec.compiler.classify.classification import classify

    return not run.problem.program.is_price.any() and bool(classify(run.problem).potential)


def _take_turns(run: Run, last: Certificate) -> Floats:
    """Those who gain most go first. Each makes the move that the certificate found, as far as that still gains."""
    problem, x = run.problem, last.x.copy()
    may_move = problem.owners_of(last.deviation != x) & np.isfinite(last.gains) & ~problem.program.is_price
    urgency = last.gains / np.maximum(last.scales.players, 1e-300)
    unpriced = np.zeros(len(problem.program.responses.rows), dtype=bool)
    for player in np.flatnonzero(may_move)[np.argsort(-urgency[may_move], kind="stable")][:_MOST_MOVERS]:
        check_time()
        deviations = Deviations(problem, x, last.duals, last.scales, unpriced)
        move = np.where(problem.owner == player, last.deviation - x, 0.0)
        trials = np.vstack([x, np.where(move == 0, x, last.deviation), x + _SHARES[1:] * move])
        best = np.argmin([deviations.cost(trial) for trial in trials], axis=0)[deviations.owner]
        x = trials[best, np.arange(len(x))]
    return x


def _restored(run: Run, last: Certificate) -> Floats:
    """Each player whose own rows are broken moves to its best response."""
    from gamec.backends.best_response.single import best_response

    problem, x = run.problem, last.x
    owners = problem.program.row_owner[problem.violations(problem.constraints(x, last.duals)) > 0]
    for player in np.unique(owners[owners >= 0])[:_MOST_RESTORED].tolist():
        check_time()
        x = found[0] if (found := best_response(problem, player, x, last.duals, x)) else x
    return x
