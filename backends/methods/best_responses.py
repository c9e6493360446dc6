"""Best responses in turn, for games whose first-order conditions mislead.

Each move raises its player's payoff at the point where it is made, so in a potential game the moves cannot cycle.
Newton's method is tried from every round on the side, to finish what the moves only creep towards.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from enum import Enum, auto

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.backends.methods.faces import on_faces
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import check_time

_LABEL = "best responses"
_MOST_ROUNDS = 1000
_OPEN_PATIENCE = 16
_SAME = 1e-9  # of each entry: a point as near as this to an earlier one closes a cycle
_SHARES = np.array([[1.0], [0.5], [0.25]])  # of a move that was best before the others made theirs
_TREND = 3  # rounds from which the length of the moves still to come is guessed
_CREEP = 1e-2  # of each entry
_HEDGES = np.geomspace(1e-13, 10, 140)[:, None]  # units
_MOST_MOVERS = 2000  # in one round
_MOST_ALONE = 50  # players whose best responses are found one by one
_SHORT = 0.1  # units


Finish = Callable[[Floats, Floats, Floats], Iterator[Iterate]]  # Newton's method from x and duals, in given units


class Manner(Enum):
    PLAIN = auto()
    WITH_NEWTON = auto()  # the next round starts from Newton's point, which is quicker but may cycle
    HEDGED = auto()  # a move that would end just short of a rival goes on until half its gain is left


def in_turn(
    run: Run, finish: Finish, last: Certificate | None, patience: int, manner: Manner = Manner.PLAIN
) -> Iterator[Iterate]:
    """From a refused point. Unless the game has a potential, it ends after `patience` rounds with no smaller gap."""
    seen: list[Floats] = []
    yield from _rounds(run, finish, last, patience, manner, seen)
    if run.problem.program.is_plain and len(seen) > 2:
        yield from on_faces(run, np.array(seen))


def _rounds(
    run: Run, finish: Finish, last: Certificate | None, patience: int, manner: Manner, seen: list[Floats]
) -> Iterator[Iterate]:
    least, idle = np.inf, 0
    for _ in range(_MOST_ROUNDS):
        if last is not None and not last.is_feasible:
            yield Iterate(_restored(run, last), last.duals, check=True)
            last = run.certificate
        if last is None or not last.is_feasible or any(np.allclose(last.x, old, _SAME, 0.0) for old in seen):
            return
        seen.append(last.x)
        least, idle = (last.gap, 0) if last.gap < 0.99 * least else (least, idle + 1)
        if idle >= patience and (manner is not Manner.PLAIN or idle >= _patience_by_potential(run)):
            return
        x = _take_turns(run, last, is_hedged=manner is Manner.HEDGED, is_stalled=idle > 0)
        duals, before = last.duals, run.certificate
        run.tried.append(_LABEL)
        if manner is Manner.HEDGED and (limit := _round_limit(seen[-_TREND:], x)) is not None:
            yield Iterate(limit, duals, check=True)
        hints = find_multipliers(run.problem, x, duals) if run.problem.program.is_plain else duals
        yield from finish(
            x, hints, np.where(x != 0, np.abs(x), np.where(last.scales.units > 0, last.scales.units, 1.0))
        )
        found = run.certificate
        if not (manner is Manner.WITH_NEWTON and found and found is not before and found.is_feasible):
            if np.array_equal(x, last.x):
                return
            yield Iterate(x, duals, check=True)
        last = run.certificate


def _round_limit(earlier: list[Floats], x: Floats) -> Floats | None:
    """The point with the fewest digits that moves which shrink may be heading for, once they are short."""
    reach = 2 * np.abs(np.array(earlier) - x).max(axis=0)
    if len(earlier) < _TREND or not (reach <= _CREEP * np.abs(x))[reach > 0].all():
        return None
    digit = 10.0 ** np.ceil(np.log10(np.where(reach > 0, reach, 1.0)))
    rounded = np.array([float(f"{value:.12g}") for value in np.round(x / digit) * digit])
    return np.where(reach > 0, rounded, x)


def _patience_by_potential(run: Run) -> float:
    """A potential rises with each move, and so must settle, unless it can rise for ever along an open side."""
    from gamec.compiler.classify.classification import classify

    problem = run.problem
    if problem.program.is_price.any() or not classify(problem).potential:
        return 0
    return np.inf if np.isfinite(problem.upper - problem.lower).all() else _OPEN_PATIENCE


def _take_turns(run: Run, last: Certificate, *, is_hedged: bool, is_stalled: bool) -> Floats:
    """Those who gain most go first. Each makes the move that the certificate found, as far as that still gains.

    The certificate stops at any move that gains. Where short ones lead nowhere, the best ones are worth their cost.
    """
    problem, x = run.problem, last.x.copy()
    may_move = problem.owners_of(last.deviation != x) & np.isfinite(last.gains) & ~problem.program.is_price
    urgency = last.gains / np.maximum(last.scales.players, 1e-300)
    unpriced = np.zeros(len(problem.program.responses.rows), dtype=bool)
    creeps = may_move & ~problem.owners_of(np.abs(last.deviation - x) > _SHORT * last.scales.units)
    if not is_stalled or problem.program.has_jumps or creeps.sum() > _MOST_ALONE:
        creeps[:] = False
    for player in np.flatnonzero(may_move)[np.argsort(-urgency[may_move], kind="stable")][:_MOST_MOVERS]:
        check_time()
        if creeps[player] and not convex_players(problem)[player]:
            x = _responded(problem, player, x, last.duals)
            continue
        deviations = Deviations(problem, x, last.duals, last.scales, unpriced)
        move = np.where(problem.owner == player, last.deviation - x, 0.0)
        trials = np.vstack([x, np.where(move == 0, x, last.deviation), problem.rounded(x + _SHARES[1:] * move)])
        best = np.argmin([deviations.cost(trial) for trial in trials], axis=0)[deviations.owner]
        x = trials[best, np.arange(len(x))]
        x = _hedged(deviations, x) if is_hedged else x
    return x


def _hedged(deviations: Deviations, w: Floats) -> Floats:
    """Undercutting by the last digit would take for ever. This way the gap shrinks by a share in each round."""
    owner, problem = deviations.owner, deviations.problem
    is_just_short = deviations.is_at_threshold(w, _SAME) & ~deviations.is_at_threshold(w, 0.0)
    is_moved = (w != deviations.x) & ~problem.is_discrete & is_just_short[owner]
    enough, hedged = deviations.cost(w) / 2, w
    for sign in (1.0, -1.0) if is_moved.any() else ():
        line = deviations.project(w + sign * _HEDGES * deviations.units * is_moved)
        kept = np.cumprod(deviations.cost(line) <= enough, axis=0).sum(axis=0)[owner]
        hedged = np.where(is_moved & (kept > 0), line[kept - 1, np.arange(len(w))], hedged)
    return hedged


def _restored(run: Run, last: Certificate) -> Floats:
    """Each player whose own rows are broken moves to its best response."""
    problem, x = run.problem, last.x
    owners = problem.program.row_owner[problem.violations(problem.constraints(x, last.duals)) > 0]
    for player in np.unique(owners[owners >= 0])[:_MOST_ALONE].tolist():
        check_time()
        x = _responded(problem, player, x, last.duals)
    return x


def _responded(problem: Problem, player: int, x: Floats, duals: Floats) -> Floats:
    from gamec.backends.best_response.single import best_response

    return found[0] if (found := best_response(problem, int(player), x, duals, x)) else x
