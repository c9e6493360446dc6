"""One leader over the followers' equilibria: proved global by enumeration where that can be done, else by search."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.certify.rule import decide
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Settings
from gamec.backends.core.status import Status
from gamec.backends.core.verdict import Certificate
from gamec.backends.driver import Observer, Outcome, drive
from gamec.backends.methods.auto import MAX_ITER
from gamec.backends.stages.descent import reduced_multipliers
from gamec.backends.stages.exact import Enumerated, enumerate_optimum
from gamec.backends.stages.levels import Levels
from gamec.backends.stages.pieces import limit_multipliers
from gamec.backends.stages.responses import FAR, Response, Responses
from gamec.backends.stages.search import FULL_SPACE, LeaderSearch
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_ULPS = 8
_TIES = "Where the followers have several equilibria, they are taken to break ties in the leader's favour"


@dataclass
class _Optimum:
    """What is known of the leader's problem."""

    best: Response | None = None
    floor: float = -np.inf  # no equilibrium of the followers gives the leader a lower loss
    proof: str = ""
    doubt: str = ""
    failure: tuple[Status, str] | None = None  # a status, and the evidence that there is no optimum
    stopped: str | None = None
    interrupted: bool = False
    is_searched: bool = True  # False if no local search ran to its end


def solve_leader(run: Run, observer: Observer | None = None) -> Outcome:
    solver = _Solver(run)
    return drive(run, "auto", solver.iterate(), MAX_ITER, solver.certify, observer)


class _Solver:
    """The certificate would solve the leader's problem once more, so here it is handed the optimum that was found."""

    def __init__(self, run: Run) -> None:
        self._run, self._levels = run, Levels(run.problem)
        self._search = LeaderSearch(self._levels, run)
        self._optimum = _Optimum(is_searched=False)

    def iterate(self) -> Iterator[Iterate]:
        run = self._run
        yield Iterate(run.start, is_step=False)
        self._optimum = optimum = _optimum(self._levels, self._search, run, [])
        run.evaluations["payoff"] = self._search.count
        best = optimum.best or self._search.best
        last = Iterate(best.x, best.duals, is_step=False) if best else Iterate(run.start, is_step=False)
        yield replace(last, check=not optimum.stopped)
        if optimum.interrupted:
            raise KeyboardInterrupt
        if optimum.stopped:
            raise Stop(optimum.stopped)
        if not optimum.failure:
            run.notes.append("--fix on the leader's variables shows the followers' game alone")

    def certify(self, problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
        levels, best = self._levels, self._optimum.best
        best = best if best and np.array_equal(best.x, x) else None
        found = _at_point(levels, x, duals, settings, best.certificate if best else None)
        if found.accepted and best:
            found.duals = _with_own_multipliers(levels, best)
        if found.accepted:
            _judge_leader(levels, found, self._optimum, settings)
        if failure := self._optimum.failure:
            found.evidence, found.fault, found.notes = failure, found.fault or failure[1], []
        return found


def certify_leader(problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
    """The followers must be in equilibrium, and the leader must have nothing better, ties in its favour included."""
    levels = Levels(problem)
    with np.errstate(all="ignore"):
        found = _at_point(levels, x, duals, settings)
        program = levels.followers.program
        has_prices = not levels.is_opaque and (program.is_priced & ~program.is_read).any()
        if not found.accepted and duals is not None and has_prices:
            duals = levels.multipliers(x, levels.for_followers(duals))
            found = min(found, _at_point(levels, x, duals, settings), key=lambda c: not c.accepted)
        if not found.accepted:
            return found
        run = Run(problem, replace(settings, start=None, options={}))
        optimum = _optimum(levels, LeaderSearch(levels, run), run, [np.concatenate([x, found.duals])])
        if optimum.interrupted:
            raise KeyboardInterrupt
        _judge_leader(levels, found, optimum, settings)
        return found


def _optimum(levels: Levels, search: LeaderSearch, run: Run, seeds: list[Floats]) -> _Optimum:
    optimum = _Optimum(floor=levels.floor, proof="its objective cannot be better anywhere")
    try:
        search.check_limits()
        exact = enumerate_optimum(levels.system, run.check_time) if levels.has_slopes else Enumerated()
        if settled := _settled(levels, search, exact):
            return settled
        optimum.doubt = "a follower's first-order conditions mislead" if exact.is_exhaustive else exact.doubt
        search.explore([*seeds, *([] if exact.z is None else [levels.to_followers(exact.z)])])
    except Stop as stop:
        optimum.stopped = str(stop)
    except KeyboardInterrupt:
        optimum.stopped, optimum.interrupted = "it was interrupted", True
    optimum.best = search.best_certified(tries=1 if optimum.stopped else 8)
    optimum.is_searched = search.has_optimum and optimum.best is not None and not optimum.best.excess
    if optimum.best and not optimum.stopped:
        optimum.failure = _runaway(search.responses, optimum.best)
    return optimum


def _runaway(responses: Responses, best: Response) -> tuple[Status, str] | None:
    """Evidence that the leader has no optimum: it gains at each factor of 100 along a side that has no bound."""
    levels, problem, x = responses.levels, responses.levels.problem, best.x
    is_far = np.isinf(np.where(x > 0, problem.upper, problem.lower)) & (np.abs(x) > 1e4)
    move = np.where(is_far & (problem.owner == levels.player), x, 0.0)
    is_at_edge, losses = np.abs(move).max() >= 0.1 * FAR, []
    for factor in () if not move.any() else (1e-6, 1e-4, 1e-2) if is_at_edge else (1e-2, 1e2, 1e4):
        found = responses.quietly(np.concatenate([problem.project(np.where(move, factor * x, x)), best.duals]))
        losses.append(found.loss if found and not found.excess else np.nan)
    gains = -np.diff(np.insert(losses, 3 if is_at_edge else 1, best.loss)) if losses else np.zeros(1)
    if (gains > 0).all() and gains[-1] >= 0.5 * gains[-2]:
        return (
            Status.UNBOUNDED,
            f"{levels.name} gains without limit by {_way(levels, move)}, as far as was tried; add a bound",
        )
    if (gains > 0).all() or (is_at_edge and not abs(gains[-1]) <= 1e-9 * abs(best.loss)):
        return Status.NOT_CONVERGED, f"{levels.name} keeps gaining by {_way(levels, move)}; add a bound"
    if (is_far & (np.abs(x) > 1e3 * FAR)).any():
        return (
            Status.NOT_CONVERGED,
            f"The best choice of {levels.name} sends the followers beyond {1e3 * FAR:g}; add bounds",
        )
    return None


def _settled(levels: Levels, search: LeaderSearch, exact: Enumerated) -> _Optimum | None:
    """The enumeration's answer, if the model itself bears it out."""
    responses = search.responses
    if exact.z is None:
        limits = " that meets the leader's constraints" if len(levels.rows) else ""
        evidence = f"No choice of {levels.name} leaves the followers an equilibrium{limits}: every case was enumerated"
        return _Optimum(failure=(Status.INFEASIBLE, evidence), is_searched=False) if exact.is_exhaustive else None
    best = responses.described(exact.z)
    if best is None or best.excess or not (exact.is_exhaustive or exact.ray is not None) or not responses.passes(best):
        return None
    if exact.ray is None:
        search.accept(best)
        return _Optimum(best, best.loss, "every pattern of the followers' active constraints was enumerated")
    length = 1 + np.abs(exact.z).max()
    path = [responses.described(exact.z + length * factor * exact.ray) for factor in (1e2, 1e4, 1e6)]
    losses = [r.loss if r and not r.excess and responses.passes(r) else np.nan for r in path]
    if not best.loss - 1e3 * levels.scale(best.x, best.duals) > losses[2] < losses[1] < losses[0]:
        return None
    way = _way(levels, exact.ray[: levels.problem.size])
    return _Optimum(best, failure=(Status.UNBOUNDED, f"{levels.name} gains without limit by {way}; add a bound"))


def _way(levels: Levels, move: Floats) -> str:
    own = [j for j in levels.own.tolist() if move[j]]
    steps = [f"{'raising' if move[j] > 0 else 'lowering'} {levels.problem.model.variable_name(j)}" for j in own[:4]]
    return " and ".join(steps) or "picking among the followers' equilibria"


def _at_point(
    levels: Levels, x: Floats, duals: Floats | None, settings: Settings, known: Certificate | None = None
) -> Certificate:
    """The followers' certificate, with the leader's bounds and constraints."""
    problem = levels.problem
    found = replace(known or levels.certify_followers(x, duals, settings))
    found.gains, found.notes = found.gains.copy(), list(found.notes)
    found.gains[levels.player] = np.nan
    state = Feasibility(problem, x, found.duals, settings.tol)
    found.violation = max(found.violation, state.violation)
    found.scales.rows[levels.rows] = state.scales.rows[levels.rows]
    found.scales.players[levels.player] = levels.scale(np.clip(x, problem.lower, problem.upper), found.duals)
    if state.fault:
        found.fault, found.is_feasible = state.fault, False
    elif not np.isfinite(levels.loss(x, found.duals)):
        found.fault, found.is_feasible = f"the payoff of {levels.name} is undefined here", False
    return found


def _judge_leader(levels: Levels, found: Certificate, optimum: _Optimum, settings: Settings) -> None:
    """Adds the leader's gain to those of the followers, who have passed."""
    assert found.measured is not None
    player, best, loss = levels.player, optimum.best, float(levels.loss(found.x, found.duals))
    gains, size = copy.deepcopy(found.measured), found.scales.players[player]
    # A black-box equilibrium is known to about the square root of the tolerance, and the leader's loss with it.
    blur = settings.tol**0.5 * size if levels.followers.program.has_externs else 0.0
    gains.sizes[player], gains.rounding[player] = size, blur + _ULPS * levels.rounding(found.x, found.duals)
    gain = max(0.0, loss - best.loss) if best and not best.excess else 0.0
    gains.is_proved[player] = is_global = loss - optimum.floor <= gains.allowed(settings.tol)[player]
    gains.amounts[player] = max(gain, loss - optimum.floor) if is_global else gain
    is_beaten = gains.exceed(settings.tol)[player]
    if optimum.failure and optimum.failure[0] != Status.INFEASIBLE:
        gains.amounts[player], gains.doubt = np.nan, optimum.failure[1]
    elif best and is_beaten:
        gains.moves = best.x
    elif not (is_global or optimum.is_searched):
        gains.amounts[player] = np.nan
        gains.doubt = f"the followers are in equilibrium, but it is not known whether {levels.name} can do better"
    are_followers_proved = found.proved
    if decide(levels.problem, found, gains, settings).accepted:
        _explain(levels, found, optimum, is_global, are_followers_proved)
    elif optimum.failure and optimum.failure[0] == Status.UNBOUNDED:
        found.gains[player], found.gap, found.is_undecided = np.inf, np.inf, False


def _explain(levels: Levels, found: Certificate, optimum: _Optimum, is_global: bool, is_proved: bool) -> None:
    doubt = f"the search ended early, as {optimum.stopped}" if optimum.stopped else optimum.doubt
    verdict = f"global: {optimum.proof}" if is_global else f"only the best found, without proof: {doubt}"
    how = "each gain is bounded from above" if is_proved else "a search found no move that gains"
    if not found.by_gap:
        found.notes += [f"The followers are in equilibrium: {how}", f"The optimum of {levels.name} is {verdict}"]
    found.notes.append(_TIES)
    summary = {"name": levels.name, "optimum": "global" if is_global else "best_found", "ties": "optimistic"}
    found.extras = {**found.extras, "leader": summary}


def _with_own_multipliers(levels: Levels, best: Response) -> Floats:
    duals = best.duals.copy()
    if len(levels.rows) and not levels.has_slopes:
        duals[levels.rows] = np.nan
    elif len(levels.rows) and levels.system.size <= FULL_SPACE:
        duals[levels.rows] = limit_multipliers(levels.system, levels.from_followers(best.z))
    elif len(levels.rows):
        duals[levels.rows] = reduced_multipliers(levels, best)
    return duals
