"""The leader's optimum over the followers' equilibria: global by enumeration where that can be done, else by search."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gamec.backends.core.run import Run, Stop
from gamec.backends.core.status import Status
from gamec.backends.stages.last_stage import SOLVED
from gamec.backends.stages.mpec.descent import reduced_multipliers
from gamec.backends.stages.mpec.exact import Enumerated, enumerate_optimum
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.mpec.pieces import limit_multipliers
from gamec.backends.stages.mpec.responses import FAR, Care, Response, Responses
from gamec.backends.stages.mpec.search import FULL_SPACE, LeaderSearch
from gamec.backends.stages.order import Mover
from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import OutOfTime, uncut

ENUMERATED = "every pattern of the last stage's active constraints was enumerated"
_DUST = 10 * SOLVED  # in units: what the followers' error leaves of a 0


@dataclass
class Optimum:
    """What is known of the leader's problem."""

    levels: Levels
    run: Run
    best: Response | None = None  # its followers have passed the certificate
    nearest: Response | None = None  # the best that was seen, whether or not they have
    is_over: bool = False  # no search is left to do
    is_global: bool = False
    is_searched: bool = False  # some local search ran to its end
    doubt: str = ""  # why it is not known to be global
    failure: tuple[Status, str] | None = None  # a status, and the evidence that there is no optimum
    stopped: str | None = None
    interrupted: bool = False
    has_cliffs: bool = False  # the joint search may have stopped on an edge that it cannot follow
    care: Care = Care.NEWTON  # that the followers turned out to need
    count: int = 0  # of solves of the followers' game


def enumerated(levels: Levels, run: Run) -> Optimum:
    found, search = Optimum(levels, run), LeaderSearch(levels, run)
    try:
        search.check_limits()
        exact = enumerate_optimum(levels.system, run.check_time) if levels.has_slopes else Enumerated()
        if settled := _settled(found, search, exact):
            return replace(settled, is_over=True, count=search.count)
    except Stop as stop:
        return replace(found, is_over=True, stopped=str(stop))
    found.doubt = "a follower's first-order conditions mislead" if exact.is_exhaustive else exact.doubt
    found.nearest = None if exact.z is None else search.responses.described(levels.to_followers(exact.z))
    return found


def enumerated_at(subgames: Subgames, mover: Mover, z: Floats) -> Optimum:
    """With the other early moves as in z, and in a run of its own, which reports no iterates."""
    run, options = subgames.run, {} if subgames.order.is_lone(mover) else {"starts": 2}
    quiet = Run(run.problem, replace(run.settings, start=subgames.order.split(z)[0], options={}), options)
    return enumerated(Levels(subgames, mover, z), quiet)


def searched(known: Optimum, seeds: Sequence[Floats], *, is_local: bool = False) -> Optimum:
    """`seeds` are paths to look at first."""
    found, search = replace(known, is_over=True), LeaderSearch(known.levels, known.run, known.care)
    starts = [
        np.where(known.levels.order.stage_of < known.levels.order.last, _without_duals(known.levels, z), z)
        for z in seeds
    ]
    try:
        search.check_limits()
        search.explore([*starts, *([known.nearest.z] if known.nearest and not is_local else [])], is_local=is_local)
    except (Stop, OutOfTime) as stop:
        found.stopped = str(stop)
    except KeyboardInterrupt:
        found.stopped, found.interrupted = "it was interrupted", True
    found.best, found.nearest = search.best_certified(0), search.best
    found.count, found.care, found.has_cliffs = (
        search.count,
        search.responses.care,
        search.needs_polls or known.has_cliffs,
    )
    with suppress(OutOfTime), uncut():
        found.best = search.best_certified(1 if found.stopped else 8)
    if is_local and known.best and not (found.best and found.best.rank <= known.best.rank):
        found.best = known.best
    found.is_searched = (
        (search.has_optimum or (is_local and known.is_searched)) and found.best is not None and not found.best.excess
    )
    if found.best and not found.interrupted and (found.is_searched or not found.stopped):
        with suppress(OutOfTime):
            found.failure = _runaway(search.responses, found.best)
    return found


def moved_to(known: Optimum, z: Floats) -> Optimum:
    """With a better path than the best, which the certificate found."""
    responses = Responses(known.levels, known.run, lambda _: None)
    best = responses.described(z)
    if best and (far := responses.beyond_reach(z)).any():
        return replace(known, best=best, failure=_keeps_gaining(known.levels, far), is_over=True)
    is_whole = best is not None and responses.passes(best)
    moved = replace(known, best=best if is_whole else None, is_searched=known.is_searched and is_whole)
    return replace(moved, is_global=False, is_over=bool(known.stopped))


def polished(found: Optimum) -> Optimum:
    """A search by values finds a smooth peak to half the digits, and Newton's method to all of them.

    Both leave dust where 0 is meant, from which any move would be a gain that is large beside the dust.
    """
    levels, best = found.levels, found.best
    if best is None or best.excess or levels.is_opaque:
        return found
    order, problem, responses = levels.order, levels.problem, Responses(levels, found.run, lambda _: None)

    def swept(z: Floats) -> Floats:
        x, duals = order.split(z)
        x = np.where(np.abs(x) <= _DUST * levels.units, 0.0, x)
        return order.path(np.clip(x, problem.lower, problem.upper), duals)

    start = order.path(best.x, best.duals)
    levels.subgames.allow(ALLOWANCE / 4)
    peaks, is_solved = levels.subgames.stationary(0, start[None])
    worst = best.loss + SOLVED * levels.scale(best.x, best.duals)
    for z in [*map(swept, peaks[is_solved]), *peaks[is_solved], swept(start)]:
        if np.array_equal(z, start):
            break
        other = responses.described(z)
        if other and not other.excess and other.loss <= worst and responses.passes(other):
            return replace(found, best=other)
    return found


def _without_duals(levels: Levels, z: Floats) -> Floats:
    return np.where(np.arange(len(z)) < levels.problem.size, z, 0.0)


def _runaway(responses: Responses, best: Response) -> tuple[Status, str] | None:
    """Evidence that the leader has no optimum: it gains at each factor of 100 along a side that has no bound."""
    levels, problem, x, units = responses.levels, responses.levels.problem, best.x, responses.levels.units
    is_far = np.isinf(np.where(x > 0, problem.upper, problem.lower)) & (np.abs(x) > 1e4 * units)
    move = np.where(is_far & levels.order.is_early, x, 0.0)
    is_at_edge, losses = np.abs(move / units).max() >= 0.1 * FAR, []
    for factor in () if not move.any() else (1e-10, 1e-6, 1e-2) if is_at_edge else (1e-2, 1e2, 1e4):
        found = responses.quietly(np.concatenate([problem.project(np.where(move, factor * x, x)), best.duals]))
        losses.append(found.loss if found and not found.excess else np.nan)
    gains = -np.diff(np.insert(losses, 3 if is_at_edge else 1, best.loss)) if losses else np.zeros(1)
    if (gains > 0).all() and gains[-1] >= 0.5 * gains[-2]:
        return (
            Status.UNBOUNDED,
            f"{levels.name} gains without limit by {_way(levels, move)}, as far as was tried; add a bound",
        )
    if (gains > 0).all() or (is_at_edge and not abs(gains.sum()) <= 1e-9 * abs(best.loss)):
        return _keeps_gaining(levels, move)
    if (is_far & (np.abs(x) > 1e3 * FAR * units)).any():
        return (
            Status.NOT_CONVERGED,
            f"The best choice of {levels.name} sends the followers beyond {1e3 * FAR:g}; add bounds",
        )
    return None


def _keeps_gaining(levels: Levels, move: Floats) -> tuple[Status, str]:
    return Status.NOT_CONVERGED, f"{levels.name} keeps gaining by {_way(levels, move)}; add a bound"


def _settled(found: Optimum, search: LeaderSearch, exact: Enumerated) -> Optimum | None:
    """The enumeration's answer, if the model itself bears it out."""
    levels, responses = found.levels, search.responses
    if exact.z is None:
        limits = " that meets the leader's constraints" if len(levels.rows) else ""
        evidence = f"No choice of {levels.name} leaves the followers an equilibrium{limits}: every case was enumerated"
        return replace(found, failure=(Status.INFEASIBLE, evidence)) if exact.is_exhaustive else None
    best = responses.described(exact.z)
    if best is None or best.excess or not (exact.is_exhaustive or exact.ray is not None) or not responses.passes(best):
        return None
    if exact.ray is None:
        search.accept(best)
        return replace(found, best=best, is_global=True, is_searched=True)
    length = 1 + np.abs(exact.z).max()
    path = [responses.described(exact.z + length * factor * exact.ray) for factor in (1e2, 1e4, 1e6)]
    losses = [r.loss if r and not r.excess and responses.passes(r) else np.nan for r in path]
    if not best.loss - 1e3 * levels.scale(best.x, best.duals) > losses[2] < losses[1] < losses[0]:
        return None
    way = _way(levels, exact.ray[: levels.problem.size])
    return replace(
        found, best=best, failure=(Status.UNBOUNDED, f"{levels.name} gains without limit by {way}; add a bound")
    )


def _way(levels: Levels, move: Floats) -> str:
    own = [j for j in levels.own.tolist() if move[j]]
    steps = [f"{'raising' if move[j] > 0 else 'lowering'} {levels.problem.model.variable_name(j)}" for j in own[:4]]
    return " and ".join(steps) or "picking among the followers' equilibria"


def own_multipliers(levels: Levels, best: Response) -> Floats:
    """The leader's gain for one unit of relaxation of each of its rows."""
    if not len(levels.rows) or not levels.has_slopes:
        return np.full(len(levels.rows), np.nan)
    if levels.system.size <= FULL_SPACE:
        return limit_multipliers(levels.system, levels.from_followers(best.z), levels.units)[levels.rows]
    return reduced_multipliers(levels, best)
